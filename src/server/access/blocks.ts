import { sql } from 'kysely'
import type { Reader } from '../store/sql/database.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { isBlocked } from './rule.js'

const selectBlockedAmong = statement(
  (p: Slots<{ owner: string; dids: string[] }>, _, dialect) => sql<{ did: string }>`
    select d.value as did from ${dialect.itemsOf(p.dids)} d where ${isBlocked(p.owner, sql`d.value`, dialect)}`,
)

/** For what is not about a record: cliques, invites and notices. */
export async function blockedAmong(db: Reader, owner: string, dids: string[]): Promise<string[]> {
  return (await db.all(selectBlockedAmong, { owner, dids })).map(({ did }) => did)
}

export async function hasBlocked(db: Reader, owner: string, ...dids: string[]): Promise<boolean> {
  return (await blockedAmong(db, owner, dids)).length > 0
}
