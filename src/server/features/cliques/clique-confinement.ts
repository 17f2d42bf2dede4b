import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Clique } from './clique-rows.js'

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
  return isGrantedIn(db, row.clique, collections)
}
