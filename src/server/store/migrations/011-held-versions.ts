import type { Dialect } from '../sql/dialect.js'
import { index, int } from './ddl.js'

export default function heldVersions(dialect: Dialect): string[] {
  return [
    `alter table version add column clique ${dialect.ddl.text} not null default ''`,
    `alter table version add column held_until ${int} default 0`,
    index(dialect, 'version_by_hold', 'version (owner, held_until, collection, rkey, at)'),
    index(dialect, 'deletion_by_clique', 'version (owner, collection, clique)', "cid = ''"),
    `alter table write_client add column forgotten_through ${int} default 0`,
    index(dialect, 'access_event_by_actor', 'access_event (owner, actor, at, id)'),
  ]
}
