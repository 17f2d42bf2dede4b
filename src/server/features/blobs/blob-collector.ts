import { sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import { type BlobKey, deleteBlobRow, deleteUploads, selectBlob } from './blob-rows.js'
import { disown } from './loose-objects.js'

// A taken-down blob keeps its row, which is what refuses the same bytes again.
const selectUnreferenced = statement(
  (p: Slots<{ before: number }>) => sql<BlobKey>`
    select b.owner, b.cid from blob b cross join account a
    where b.unreferenced_since < ${p.before} and b.taken_down = 0 and a.owner = b.owner and a.erasing = 0
    order by b.unreferenced_since limit ${sql.lit(BATCH_ROWS)}`,
)

/** Deletes the rows of blobs that have had no reference since `before`, and queues their bytes for deletion. */
export async function collectBlobs(
  db: Reader,
  transactor: Transactor,
  before: number,
  stopped: AbortSignal,
): Promise<void> {
  while (!stopped.aborted) {
    const candidates = await db.all(selectUnreferenced, { before })
    if (candidates.length === 0) return
    for (const [owner, keys] of Map.groupBy(candidates, (key) => key.owner)) {
      await transactor.transact(owner, async (ctx) => {
        for (const key of keys) {
          // Read again under the owner's lock: a record may have claimed it meanwhile.
          const blob = await ctx.tx.first(selectBlob, key)
          if (!blob || (blob.unreferenced_since ?? Infinity) >= before) continue
          await ctx.tx.run(deleteBlobRow, blob)
          await disown(ctx.tx, owner, blob.storage_key)
          await ctx.tx.run(deleteUploads, blob)
          ctx.count(blob.stored_by, -blob.size)
        }
      })
    }
  }
}
