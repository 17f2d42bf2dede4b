import { sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import { configOf } from '../indexes/config.js'

type Key = { owner: string; collection: string }

const CHANGES_PER_COLLECTION = 100_000

const selectOldest = statement((p: Slots<Key & { after: number; limit: number }>, db) =>
  db
    .selectFrom('history')
    .select(['seq', 'at'])
    .where(matches(p, 'owner', 'collection'))
    .where('seq', '>', p.after)
    .orderBy('seq')
    .limit(int(p.limit)),
)

// Versions need the entries that have ended, to tell who could read them.
const deleteSpan = statement(
  (p: Slots<Key & { after: number; seq: number; keepsEntries: number }>, _, dialect) => {
    const isAt = (table: string) =>
      dialect.hasRow(
        sql`${sql.table(table)} x where x.owner = history.owner and x.collection = history.collection and x.rkey = history.rkey`,
      )
    return sql`
    delete from history where ${matches(p, 'owner', 'collection')} and seq > ${p.after} and seq <= ${p.seq}
      and not (${int(p.keepsEntries)} = 1 and grantee <> '' and born_seq is not null
        and (rkey || '' = '' or ${isAt('record')} or ${isAt('version')}))`
  },
)

/** Drops changes from before `before`, and all but the newest. A cursor that needed them gets a reset. */
export async function pruneHistory(
  db: Reader,
  transactor: Transactor,
  head: Schema['collection'],
  before: number,
): Promise<void> {
  const { owner, collection } = head
  let after = head.pruned_seq
  const lastToDrop = async (reader: Reader, limit: number): Promise<number | undefined> => {
    const rows = await reader.all(selectOldest, { owner, collection, after, limit })
    return rows.findLast(({ seq, at }) => at < before || seq <= head.seq - CHANGES_PER_COLLECTION)
      ?.seq
  }
  while ((await lastToDrop(db, 1)) !== undefined) {
    await transactor.transact(
      owner,
      async (ctx) => {
        const seq = await lastToDrop(ctx.tx, BATCH_ROWS)
        if (seq === undefined) return
        const counters = await ctx.collection(collection)
        const keepsEntries = configOf(counters).keepVersions > 0 ? 1 : 0
        await ctx.tx.run(deleteSpan, {
          owner,
          collection,
          after: keepsEntries ? after : 0,
          seq,
          keepsEntries,
        })
        after = counters.pruned_seq = Math.max(seq, counters.pruned_seq)
        if (!keepsEntries) counters.traced_seq = after
      },
      { isBulk: true },
    )
  }
}
