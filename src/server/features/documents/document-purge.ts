// Removes what compactions have replaced, and the documents of records that can no longer be restored.
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { TransactOptions, Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { type Document, dropSome, lookupDocument, purgeSome, snapshotsOf } from './document-rows.js'

type Key = RecordKey & { deleted_at: number }

/** A snapshot can be undone for this long. */
export const KEPT_MS = 30 * 86_400_000

const selectNext = statement(
  (p: Slots<Key>) => sql<Document>`
    select * from document
    where owner = ${p.owner} and (collection, rkey, deleted_at) > (${p.collection}, ${p.rkey}, ${p.deleted_at})
    order by collection, rkey, deleted_at limit ${sql.lit(BATCH_ROWS)}`,
)
const selectDeletion = statement(
  (p: Slots<Key>) => sql<{ taken_down: number }>`
    select taken_down from version where owner = ${p.owner} and collection = ${p.collection}
      and rkey = ${p.rkey} and at = ${p.deleted_at} and cid = ''`,
)
const selectReplaced = statement(
  (p: Slots<Document>) => sql`
    select 1 as one from document_update
    where owner = ${p.owner} and document = ${p.id} and is_snapshot = 0 and seq <= ${p.purged_seq} limit 1`,
)

/** The owner's, or those of one collection or key. */
export async function* documentsOf(
  db: Reader,
  { owner, collection, rkey }: Partial<RecordKey> & { owner: string },
): AsyncGenerator<Document> {
  const pause = pacer()
  let after: Key | undefined = {
    owner,
    collection: collection ?? '',
    rkey: rkey ?? '',
    deleted_at: -1,
  }
  while (after) {
    const rows: Document[] = await db.all(selectNext, after)
    for (const row of rows) {
      if (row.collection !== (collection ?? row.collection) || row.rkey !== (rkey ?? row.rkey))
        return
      yield row
      await pause()
    }
    after = rows[BATCH_ROWS - 1]
  }
}

/** For the document of a deleted record: the version that lets it come back. */
export function deletionOf(db: Reader, key: Key): Promise<{ taken_down: number } | undefined> {
  return db.first(selectDeletion, key)
}

/** Drops what was replaced up to the time `before`. Each step is small, and can be repeated. */
export async function purgeDocuments(
  db: Reader,
  transactor: Transactor,
  where: Partial<RecordKey> & { owner: string },
  before: number,
  options: TransactOptions = {},
): Promise<void> {
  for await (const found of documentsOf(db, where)) {
    if ((await dueIn(db, found, before)) === undefined) continue
    const step = async (ctx: WriteContext): Promise<boolean> => {
      const document = await ctx.tx.first(lookupDocument.one, found)
      const due = document && (await dueIn(ctx.tx, document, before))
      if (!document || due === undefined) return false
      return due === 'all' ? dropSome(ctx, document) : purgeSome(ctx, document, due)
    }
    while (await transactor.transact(where.owner, step, { ...options, isBulk: true }));
  }
}

/** All of it, or what the snapshot with this number has replaced. */
async function dueIn(
  db: Reader,
  document: Document,
  before: number,
): Promise<'all' | number | undefined> {
  const { deleted_at, snapshot_seq, purged_seq } = document
  if (deleted_at !== 0 && !(await deletionOf(db, document))) return 'all'
  const snapshots = snapshot_seq > purged_seq ? await snapshotsOf(db, document) : []
  const settled = snapshots.findLast(({ at, seq }) => at <= before && seq > purged_seq)
  if (settled) return settled.seq
  return purged_seq > 0 && (await db.first(selectReplaced, document)) ? purged_seq : undefined
}
