// A quota counts the bytes of records and blobs. A home is a stranger's, so the rows that those leave out are
// bounded too: its records, blobs, entries, cliques, members and invites are its items.

import { sql } from 'kysely'
import { type Slots, statement } from './sql/statement.js'
import type { WriteEvent } from './write-events.js'

/** An invite can come to name a thousand people whom it bars. */
const PER_INVITE = 50

export const countItems = statement(
  (p: Slots<{ owner: string }>, _, dialect) => sql<{ count: number }>`
    select cast(
      (select coalesce(sum(record_count + 1), 0) from collection where owner = ${p.owner})
      + (select coalesce(sum(entry_count), 0) from share where owner = ${p.owner})
      + (select coalesce(sum(member_count + 1), 0) from clique c
        where owner = ${p.owner} and ${dialect.via('clique_by_owner', 'c')})
      + (select count(*) from blob where owner = ${p.owner})
      + (select ${sql.lit(PER_INVITE)} * count(*) from invite where owner = ${p.owner})
    as bigint) as count`,
)

export function itemsAdded(events: WriteEvent[]): number {
  return events.reduce((sum, event) => sum + itemsOf(event), 0)
}

function itemsOf(event: WriteEvent): number {
  switch (event.kind) {
    case 'record':
      return event.action === 'create' ? 1 : event.action === 'delete' ? -1 : 0
    case 'entry':
      return event.action !== 'put' ? -1 : event.replaced ? 0 : 1
    case 'members':
      return event.dids.length * { add: 1, remove: -1, setRole: 0 }[event.action]
    case 'clique':
      return event.action === 'create' ? 2 : 0
    case 'invite':
      return event.action === 'create' ? PER_INVITE : -PER_INVITE
    case 'collection':
      return event.action === 'configure' ? 1 : 0
    case 'blob':
      return 1
    default:
      return 0
  }
}
