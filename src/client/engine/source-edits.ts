// Turns what a source has read into an edit of its feed.
import { ownerIn } from '../keys.js'
import type { Change } from '../types.js'
import { type Cursors, OWN_SOURCE, cursorsText, ownersIn, parseCursors } from './format.js'
import type { Edit, Partition } from './partition.js'
import type { Pages } from './whole-reads.js'

/** The owners whose records, as the device has them, came from this source. */
export function heldOwners(feed: Partition, source: string): string[] {
  const others = parseCursors(feed.cursor)
  const owners = new Set([...feed.records.keys()].map(ownerIn))
  return [...owners].filter((did) => (source === OWN_SOURCE ? !(did in others) : did === source))
}

/**
 * The user's own host also says which owners are left to their own hosts. That changes in one commit
 * with its cursor, so each owner's records always come from exactly one source.
 */
export function editOf(feed: Partition, source: string, pages: Pages, before: Cursors): Edit {
  const cursors = { ...before, [source]: pages.cursor }
  const relisted = new Set(pages.isFromStart ? heldOwners(feed, source) : [])
  const excepted = source === OWN_SOURCE ? (pages.excepted ?? []) : undefined
  for (const owner of excepted ?? []) cursors[owner] ??= ''
  for (const owner of excepted ? ownersIn(before) : []) {
    if (excepted!.includes(owner)) continue
    delete cursors[owner]
    relisted.add(owner)
  }
  const changes = [...removals(feed, relisted, pages.changes), ...pages.changes]
  return {
    changes: changes.filter(({ did }) => !excepted?.includes(did)),
    cursor: cursorsText(cursors),
  }
}

/** A host of an earlier release sends the records of all cliques. */
export function toStore(changes: Change[], cliques?: string[]): Change[] {
  return changes.map(({ transaction: _, ...change }) => {
    const { action, did, uri, clique = '' } = change
    return action === 'put' && cliques?.includes(clique) === false
      ? { action: 'remove', did, uri }
      : change
  })
}

/** For owners who are listed anew. A change of route is no news, so the records that stay are not reset. */
function removals(feed: Partition, owners: Set<string>, listed: Change[]): Change[] {
  if (owners.size === 0) return []
  const [uris, present] = [
    new Set(listed.map(({ uri }) => uri)),
    new Set(listed.map(({ did }) => did)),
  ]
  const resets = [...owners].flatMap((did) => (present.has(did) ? [] : { action: 'reset', did }))
  const removed = [...feed.records.keys()].flatMap((uri) => {
    const did = ownerIn(uri)
    return owners.has(did) && present.has(did) && !uris.has(uri)
      ? { action: 'remove', did, uri }
      : []
  })
  return [...resets, ...removed]
}
