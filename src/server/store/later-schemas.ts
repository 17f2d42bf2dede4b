import type { Dialect } from './sql/dialect.js'
import type { IndexName } from './sql/indexes.js'

const int = 'bigint not null'

function index({ ddl }: Dialect, name: IndexName, columns: string): string {
  const conditions = ddl.indexConditions(name)
  return `create index ${name} on ${columns} ${conditions.length > 0 ? `where ${conditions.join(' and ')}` : ''}`
}

export function pushesSchema(dialect: Dialect): string[] {
  const text = `${dialect.ddl.text} not null`
  return [
    `create table write_client (owner ${text}, id ${text}, did ${text}, last_number ${int},
      at ${int}, refused ${text}, primary key (owner, id))`,
    index(dialect, 'write_client_by_writer', 'write_client (owner, did, at)'),
  ]
}
