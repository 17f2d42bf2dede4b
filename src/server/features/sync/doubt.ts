import type { ResolvedPrincipal } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import type { Reader } from '../../store/sql/database.js'
import { ChangePage } from './change.js'
import { selectWasReadable, spanOf } from './differences.js'
import {
  type LocalPosition,
  OwnerFeed,
  type OwnerFeedKey,
  eitherOnly,
  union,
} from './owner-feed.js'
import { readCollectionHeads } from './watermarks.js'

// The feed of an owner who shares through a clique whose host is down. The reader may or may not still be a
// member. So they are sent nothing new, and lose only the records that a member would lose too.

/** Those of the unanswered cliques through which the replica may hold records of this owner. */
export function cliquesInDoubt(
  { unanswered }: ResolvedPrincipal,
  owner: string,
  position?: LocalPosition,
): string[] {
  const held = [position?.base, position?.round?.target].flatMap(
    (watermark) => watermark?.cliques ?? [],
  )
  return unanswered.flatMap((grant) =>
    grant.owner === owner && held.includes(grant.grantee) ? grant.grantee : [],
  )
}

/** Sends only removals. The replica's position does not move, so it gets the withheld changes once the host answers. */
export async function advanceInDoubt(
  tx: Reader,
  principal: Principal,
  key: OwnerFeedKey,
  { position, cliques }: { position: LocalPosition; cliques: string[] },
  page: ChangePage,
): Promise<LocalPosition | undefined> {
  const { owner, collection } = key
  const asMember = {
    ...principal,
    vouchedCliques: [...principal.vouchedCliques, ...cliques.map((clique) => `${owner} ${clique}`)],
  }
  const head = (await readCollectionHeads(tx, asMember, [owner], collection)).get(owner)!
  let inDoubt: LocalPosition | undefined = position.inDoubt ?? position
  for (let isFull = true; inDoubt && isFull && page.room > 0;) {
    const trial = new ChangePage(page.room)
    inDoubt = await new OwnerFeed(tx, asMember, key, head, trial).advance(inDoubt)
    if (trial.changes.some(({ action }) => action === 'reset')) inDoubt = undefined
    const removed = trial.changes.flatMap((change) =>
      change.action === 'remove' ? change.rkey : [],
    )
    // A record that was created during the outage was never sent, so its removal must not reveal its key.
    const held = inDoubt
      ? await readableAt(tx, { owner, collection, reader: principal.reader }, position, removed)
      : []
    for (const rkey of held) page.add({ action: 'remove', owner, collection, rkey })
    isFull = trial.room === 0
  }
  if (!inDoubt) return void page.add({ action: 'reset', owner })
  const current = [...head.grantees.keys()].filter((grantee) => grantee !== principal.reader)
  const last = position.round?.target ?? position.base!
  const passing = union(position.passing, current)
  const changed = union(position.changed ?? [], eitherOnly(current, last.cliques))
  return { ...position, passing, changed, inDoubt: { ...inDoubt, inDoubt: undefined } }
}

async function readableAt(
  tx: Reader,
  key: { owner: string; collection: string; reader: string },
  { base, round }: LocalPosition,
  rkeys: string[],
): Promise<Set<string>> {
  const readable = new Set<string>()
  for (const watermark of rkeys.length > 0 ? [base, round?.target] : []) {
    if (!watermark) continue
    for (const { rkey } of await tx.all(selectWasReadable, {
      ...spanOf(key, watermark, watermark, []),
      rkeys,
    }))
      readable.add(rkey)
  }
  return readable
}
