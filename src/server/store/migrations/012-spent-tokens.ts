import type { Dialect } from '../sql/dialect.js'
import { int } from './ddl.js'

export default function spentTokens({ ddl: { text, clustered } }: Dialect): string[] {
  return [
    `create table spent_token (issued_at ${int}, id ${text} not null,
      primary key (issued_at, id)) ${clustered}`,
  ]
}
