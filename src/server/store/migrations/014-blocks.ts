import type { Dialect } from '../sql/dialect.js'
import { index, int } from './ddl.js'

export default function blocks(dialect: Dialect): string[] {
  const { text, clustered } = dialect.ddl
  const required = `${text} not null`
  return [
    `create table block (owner ${required}, did ${required}, since ${int}, stamp ${required},
      primary key (owner, did)) ${clustered}`,
    `create table former_clique (owner ${required}, clique ${required}, name ${text}, at ${int},
      primary key (owner, clique)) ${clustered}`,
    index(dialect, 'deletion_by_time', 'version (owner, collection, at, rkey)', "cid = ''"),
  ]
}
