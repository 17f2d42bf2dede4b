import type { Viewpoint } from '../../access/rule.js'
import type { Outlook } from '../../access/viewpoints.js'
import type { Reader } from '../../store/sql/database.js'
import { ChangePage } from './change.js'
import { selectWasReadable, spanOf } from './differences.js'
import { readStandings } from './moments.js'
import { type LocalPosition, OwnerFeed } from './owner-feed.js'

// The feed of an owner whom the reader last read through a clique whose host is now down. Nobody
// knows if they are still in it. So they get nothing new, and lose only what they would as a member.

/** Those of the unanswered cliques through which the replica may hold records of this owner. */
export function cliquesInDoubt(
  { unanswered }: Outlook,
  owner: string,
  position?: LocalPosition,
): string[] {
  const held = [position?.base, position?.round?.target].flatMap((moment) => moment?.cliques ?? [])
  return unanswered.flatMap((grant) =>
    grant.owner === owner && held.includes(grant.grantee) ? grant.grantee : [],
  )
}

/** The position itself stays, so that all that is held back follows once the host answers. */
export async function advanceInDoubt(
  tx: Reader,
  viewpoint: Viewpoint,
  key: { owner: string; collection: string },
  { position, cliques }: { position: LocalPosition; cliques: string[] },
  page: ChangePage,
): Promise<LocalPosition | undefined> {
  const { owner, collection } = key
  const asMember = {
    ...viewpoint,
    vouchedCliques: [...viewpoint.vouchedCliques, ...cliques.map((clique) => `${owner} ${clique}`)],
  }
  const standing = (await readStandings(tx, asMember, [owner], collection)).get(owner)!
  let inDoubt: LocalPosition | undefined = position.inDoubt ?? position
  for (let isFull = true; inDoubt && isFull && page.room > 0;) {
    const trial = new ChangePage(page.room)
    inDoubt = await new OwnerFeed(tx, asMember, key, standing, trial).advance(inDoubt)
    if (trial.changes.some(({ action }) => action === 'reset')) inDoubt = undefined
    const removed = trial.changes.flatMap((change) =>
      change.action === 'remove' ? change.rkey : [],
    )
    // Records from after the doubt began were never sent, so their names are not either.
    const held = inDoubt
      ? await readableAt(tx, { ...key, reader: viewpoint.reader }, position, removed)
      : []
    for (const rkey of held) page.add({ action: 'remove', ...key, rkey })
    isFull = trial.room === 0
  }
  if (!inDoubt) return void page.add({ action: 'reset', owner })
  const passing = [
    ...new Set(
      [...position.passing, ...standing.grantees.keys()].filter(
        (grantee) => grantee !== viewpoint.reader,
      ),
    ),
  ]
  return { ...position, passing, inDoubt: { ...inDoubt, inDoubt: undefined } }
}

async function readableAt(
  tx: Reader,
  key: { owner: string; collection: string; reader: string },
  { base, round }: LocalPosition,
  rkeys: string[],
): Promise<Set<string>> {
  const readable = new Set<string>()
  for (const moment of rkeys.length > 0 ? [base, round?.target] : []) {
    if (!moment) continue
    for (const { rkey } of await tx.all(selectWasReadable, {
      ...spanOf(key, moment, moment, []),
      rkeys,
    }))
      readable.add(rkey)
  }
  return readable
}
