import { BATCH_ROWS } from '../../limits.js'
import type { Ledger } from '../../store/ledger.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'

type Key = { owner: string; collection: string }

const CHANGES_PER_COLLECTION = 100_000

const selectOldest = statement((p: Slots<Key & { limit: number }>, db) =>
  db
    .selectFrom('history')
    .select(['seq', 'at'])
    .where(matches(p, 'owner', 'collection'))
    .orderBy('seq')
    .limit(int(p.limit)),
)
const deleteUpTo = statement((p: Slots<Key & { seq: number }>, db) =>
  db
    .deleteFrom('history')
    .where(matches(p, 'owner', 'collection'))
    .where('seq', '<=', p.seq),
)

/** Drops changes from before `before`, and all but the newest. A cursor that needed them gets a reset. */
export async function pruneHistory(
  db: Reader,
  ledger: Ledger,
  head: Schema['collection'],
  before: number,
): Promise<void> {
  const { owner, collection } = head
  const lastToDrop = async (reader: Reader, limit: number): Promise<number | undefined> => {
    const rows = await reader.all(selectOldest, { owner, collection, limit })
    return rows.findLast(({ seq, at }) => at < before || seq <= head.seq - CHANGES_PER_COLLECTION)
      ?.seq
  }
  while ((await lastToDrop(db, 1)) !== undefined) {
    await ledger.write(owner, async (write) => {
      const seq = await lastToDrop(write.tx, BATCH_ROWS)
      if (seq === undefined) return
      await write.tx.run(deleteUpTo, { owner, collection, seq })
      const counters = await write.collection(collection)
      counters.pruned_seq = seq
    })
  }
}
