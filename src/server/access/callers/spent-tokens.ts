// A marker token serves once. The store remembers it, so that all of a host's processes know.
import { sql } from 'kysely'
import { unauthorized } from '../../errors.js'
import type { Database } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import { deleteBatch } from '../../store/sql/tables.js'
import { yieldToEventLoop } from '../../util/async.js'
import type { MarkerToken } from './service-tokens.js'

// Twice as long as a token serves, since the processes' clocks may differ.
const REMEMBERED_MS = 600_000

const insertSpent = statement((p: Slots<Schema['spent_token']>, db) =>
  db
    .insertInto('spent_token')
    .values(pick(p, 'issued_at', 'id'))
    .onConflict((conflict) => conflict.doNothing()),
)
const deleteOld = deleteBatch(
  'spent_token',
  (p: Slots<{ before: number }>) => sql`issued_at < ${p.before}`,
)

export function spendTokens(db: Database, tokens: MarkerToken[]): Promise<void> {
  // In one order, so that two requests with the same tokens cannot deadlock.
  const sorted = tokens.toSorted((a, b) => (a.id < b.id ? -1 : 1))
  return db.write(
    async (tx) => {
      for (const { issuedAt, id } of sorted) {
        const isNew = (await tx.run(insertSpent, { issued_at: issuedAt, id })) > 0
        if (!isNew) throw unauthorized('This token has been exchanged before', 'TokenSpent')
      }
    },
    { durable: false },
  )
}

export async function pruneSpentTokens(db: Database): Promise<void> {
  const before = Date.now() - REMEMBERED_MS
  while (await db.write((tx) => tx.run(deleteOld, { before }), { durable: false }))
    await yieldToEventLoop()
}
