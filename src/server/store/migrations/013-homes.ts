import type { Dialect } from '../sql/dialect.js'
import { index, int } from './ddl.js'

export default function homes(dialect: Dialect): string[] {
  const { text, clustered } = dialect.ddl
  const required = `${text} not null`
  return [
    `alter table account add column is_home ${int} default 0`,
    `alter table account add column item_count ${int} default 0`,
    `create table home (owner ${required}, state ${required}, since ${int}, created_at ${int},
      revision ${int}, founder ${required}, request ${required}, is_own ${int},
      collections ${required}, signing_key ${required}, secrets ${text}, taken_down ${int},
      frozen_until ${int}, destination ${required}, pending ${required}, is_unpublished ${int},
      primary key (owner)) ${clustered}`,
    index(dialect, 'home_by_founder', 'home (founder)'),
    index(dialect, 'home_by_state', 'home (state, created_at)'),
    `create table steward (owner ${required}, did ${required}, rotation_key ${required},
      checked_at ${int}, gone_since ${int}, primary key (owner, did)) ${clustered}`,
    index(dialect, 'steward_by_did', 'steward (did, owner)'),
    `create table joined (did ${required}, seen_at ${int}, lists ${required}, primary key (did))`,
  ]
}
