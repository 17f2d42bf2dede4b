import type { Dialect } from '../sql/dialect.js'
import { int } from './ddl.js'

export default function cliqueUnits({ ddl: { text, clustered } }: Dialect): string[] {
  return [
    `alter table record add column received_at ${int} default 0`,
    `alter table clique add column deletes_records ${int} default 0`,
    'alter table history add column transaction_id bigint',
    `create table used_clique_key (owner ${text} not null, key ${text} not null,
      primary key (owner, key)) ${clustered}`,
  ]
}
