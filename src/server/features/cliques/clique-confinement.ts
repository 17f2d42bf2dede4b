import { sql } from 'kysely'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { EVERYTHING } from '../../access/callers/scopes.js'
import { noSuchClique } from '../../access/clique-access.js'
import { forbidden } from '../../errors.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { type Clique, openCollections, selectClique } from './clique-rows.js'
import { NestingGraph } from './nesting-graph.js'

export const selectGrantedCollections = statement(
  (p: Slots<{ grantee: string; owner: string }>, db, dialect) =>
    db
      .selectFrom('share')
      .select('collection')
      .where(matches(p, 'grantee', 'owner'))
      .where(dialect.via('share_by_grantee', 'share')),
)
export const selectShares = statement(
  (p: Slots<{ grantee: string }>, _, dialect) => sql<{ owner: string; collection: string }>`
    select s.owner, s.collection from share s ${dialect.lookUp('account a', sql`a.owner = s.owner`)}
    where s.grantee = ${p.grantee} and ${dialect.via('share_by_grantee', 's')} and a.erasing = 0`,
)
const selectGrantedIn = statement(
  (p: Slots<{ clique: string; collections: string[] }>, _, dialect) => {
    const grant = sql`share s where s.grantee = ${p.clique} and s.collection = c.value
    and ${dialect.via('share_by_grantee', 's')}`
    return sql`select 1 as one from ${dialect.itemsOf(p.collections)} c where ${dialect.hasRow(grant)} limit 1`
  },
)

/** Whether anyone on this host has an entry for the clique in one of these collections. */
export async function isGrantedIn(
  db: Reader,
  clique: string,
  collections: string[],
): Promise<boolean> {
  return (await db.first(selectGrantedIn, { clique, collections })) !== undefined
}

/** Whether an app that is confined to `collections` may know of the clique. */
export async function concernsApp(
  db: Reader,
  { did, scopes }: Caller,
  row: Clique,
  collections = scopes.cliqueCollections,
): Promise<boolean> {
  if (!collections || (row.owner === did && row.made_by === scopes.app)) return true
  if (openCollections(row).some((nsid) => collections.includes(nsid))) return true
  return isGrantedIn(db, row.clique, collections)
}

/** For a change of who is in the clique. Otherwise an app could open a collection outside its scopes. */
export async function assertAppMayShare(db: Reader, caller: Caller, row: Clique): Promise<void> {
  const { scopes } = caller
  if (scopes === EVERYTHING) return
  if (!(await concernsApp(db, caller, row))) throw noSuchClique(row.clique, caller.did)
  const reached: string[] = []
  for (const clique of (await NestingGraph.of(db, row.owner)).reachOf(row.clique)) {
    const granted = scopes.app
      ? await db.all(selectShares, { grantee: clique })
      : await db.all(selectGrantedCollections, { grantee: clique, owner: row.owner })
    reached.push(
      ...granted.map(({ collection }) => collection),
      ...openCollections((await db.first(selectClique, { clique }))!),
    )
  }
  // Members may grant to a home's clique in collections that are not the home's.
  for (const collection of reached) personOf(caller).scopes.assertShare(collection)
  // An app that may read everything sees every clique. It may change one that has no grant only if it made it.
  if (scopes.app && reached.length === 0 && row.made_by !== scopes.app) scopes.assertShare('*')
}

/** The same for a clique elsewhere, as far as this host knows. Its own host checks the rest. */
export async function assertAppMayShareHere(
  db: Reader,
  { scopes }: Caller,
  clique: string,
): Promise<void> {
  for (const { collection } of await db.all(selectShares, { grantee: clique }))
    scopes.assertShare(collection)
}

/** For joining and leaving: the clique must be for a collection in which the app may write. */
export async function assertAppMayJoin(db: Reader, caller: Caller, row: Clique): Promise<void> {
  const { writeCollections } = caller.scopes
  if (!writeCollections || (await concernsApp(db, caller, row, writeCollections))) return
  throw forbidden('This clique is for no collection in which the app may write', 'ScopeMissing')
}
