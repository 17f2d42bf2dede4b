import { RANK } from '../../../protocol/roles.js'
import type { Dialect } from '../sql/dialect.js'
import { int } from './ddl.js'

export default function roles({ ddl }: Dialect): string[] {
  const { clustered } = ddl
  const text = `${ddl.text} not null`
  const add = (table: string, ...columns: string[]): string[] =>
    columns.map((column) => `alter table ${table} add column ${column}`)
  return [
    ...add(
      'record',
      ...['created_by', 'updated_by', 'clique'].map((name) => `${name} ${text} default ''`),
    ),
    ...add('entry', `role ${int} default 0`),
    ...add('clique', `collections ${text} default '[]'`, `revision ${int} default 0`),
    ...add('member', `role ${int} default 0`, 'direct_role bigint default 0'),
    ...add('blob', `stored_by ${text} default ''`),
    ...add('access_event', 'role bigint'),
    `update member set role = ${RANK.manager}, direct_role = ${RANK.manager}
      where (clique, did) in (select clique, owner from clique)`,
    `create index entry_by_role on entry (owner, grantee, collection)
      where ${['role > 0', ...ddl.indexConditions('entry_by_role')].join(' and ')}`,
    `create table nesting (owner ${text}, clique ${text}, inner_clique ${text}, role ${int},
      stamp ${text}, primary key (owner, clique, inner_clique)) ${clustered}`,
    `create table invite (owner ${text}, clique ${text}, id ${text}, role ${int}, created_by ${text},
      uses ${int}, max_uses ${int}, expires_at ${int}, barred ${text}, stamp ${text},
      primary key (owner, clique, id))`,
    `create table blob_upload (owner ${text}, cid ${text}, did ${text},
      primary key (owner, cid, did)) ${clustered}`,
    `create table writer (owner ${text}, did ${text}, bytes ${int}, primary key (owner, did)) ${clustered}`,
  ]
}
