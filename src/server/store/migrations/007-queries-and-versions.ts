import type { Dialect } from '../sql/dialect.js'
import { int } from './ddl.js'

export default function queriesAndVersions({ ddl }: Dialect): string[] {
  const text = `${ddl.text} not null`
  return [
    `alter table collection add column config text not null default ''`,
    `alter table collection add column traced_seq ${int} default 0`,
    'update collection set traced_seq = pruned_seq',
    `alter table member add column since ${int} default ${Date.now() * 1000}`,
    `create table term (owner ${text}, field ${text}, term ${text}, rkey ${text}, primary key (owner, field, term, rkey)) ${ddl.clustered}`,
    `create index term_by_record on term (owner, field, rkey, term) where ${["field < 'a'", ...ddl.indexConditions('term_by_record')].join(' and ')}`,
    `create table version (owner ${text}, collection ${text}, rkey ${text}, at ${int}, until ${int}, seq ${int}, cid ${text}, size ${int},
      created_by ${text}, updated_by ${text}, taken_down ${int}, stamp ${text}, json ${text}, primary key (owner, collection, rkey, at))`,
    ...ddl.plannerHints('version'),
  ]
}
