import type { Dialect } from '../sql/dialect.js'
import { int } from './ddl.js'

export default function documents({ ddl }: Dialect): string[] {
  const text = `${ddl.text} not null`
  return [
    `create table document (owner ${text}, collection ${text}, rkey ${text}, deleted_at ${int},
      id ${text}, received_at ${int}, rewinds ${int}, seq ${int}, snapshot_seq ${int}, purged_seq ${int}, total ${int},
      primary key (owner, collection, rkey, deleted_at)) ${ddl.clustered}`,
    `create table document_update (owner ${text}, document ${text}, is_snapshot ${int}, seq ${int},
      size ${int}, total ${int}, author ${text}, at ${int}, stamp ${text}, data ${text},
      primary key (owner, document, is_snapshot, seq))`,
  ]
}
