// What an app must hold to act on a home as a whole: to hand it over, move it, delete it or import into it.

import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { actingFor } from '../../access/callers/stewardships.js'
import { isNamed } from '../../errors.js'
import { type Home, selectHome } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'

const selectUsed = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ collection: string }>`select collection from collection where owner = ${p.owner}`,
)
const selectCliqueKinds = statement((p: Slots<{ owner: string; app: string }>, _, dialect) => {
  const grant = sql`share s where s.grantee = c.clique and s.owner = c.owner and ${dialect.via('share_by_grantee', 's')}`
  return sql<{ collections: string }>`
      select distinct c.collections from clique c
      where c.owner = ${p.owner} and c.deleted = 0 and ${dialect.via('clique_by_owner', 'c')}
        and (c.collections <> '[]' or (c.made_by <> ${p.app} and not ${dialect.hasRow(grant)}))`
})

/** Share in all of its collections. An own home has no list, so those are all that any app has used in it. */
export async function assertSharesWhole(tx: Reader, home: Home, person: Caller): Promise<void> {
  if (!home.is_own) return actingFor(home, person).scopes.assertShare('*')
  const { owner } = home
  const { scopes } = person
  for (const { collection } of await tx.all(selectUsed, { owner })) scopes.assertShare(collection)
  for (const row of await tx.all(selectCliqueKinds, { owner, app: scopes.app ?? '' })) {
    const collections: string[] = JSON.parse(row.collections)
    // Another app's clique that is for no collection is covered by nothing less.
    for (const nsid of collections.length > 0 ? collections : ['*']) scopes.assertShare(nsid)
  }
}

/** For a say over the DID. That of an own home also reaches what other apps will put there later. */
export function assertMayControlDid({ scopes }: Caller, isOwn: boolean): void {
  if (isOwn) scopes.assertShare('*')
}

/** The collections to which an export is confined. Undefined if it is whole. */
export async function exportedCollections(
  tx: Reader,
  caller: Caller,
): Promise<string[] | undefined> {
  const { steward, scopes } = caller
  const home = steward && (await tx.first(selectHome, { owner: caller.did }))
  if (!steward || !home?.is_own) return scopes.collections
  return assertSharesWhole(tx, home, steward).then(
    () => undefined,
    (error) => (isNamed(error, 'ScopeMissing') ? scopes.collections : Promise.reject(error)),
  )
}
