import type { Dialect } from '../sql/dialect.js'
import { index, int } from './ddl.js'

export default function pushes(dialect: Dialect): string[] {
  const text = `${dialect.ddl.text} not null`
  return [
    `create table write_client (owner ${text}, id ${text}, did ${text}, last_number ${int},
      at ${int}, refused ${text}, primary key (owner, id))`,
    index(dialect, 'write_client_by_writer', 'write_client (owner, did, at)'),
  ]
}
