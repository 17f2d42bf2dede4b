// The only writer of documents. It keeps their bytes counted.
import { randomBytes } from 'node:crypto'
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { BATCH_BYTES, BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import type { Flag, Schema } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { bufferedInsert, deleteByKey, lookupBy, upsertRow } from '../../store/sql/tables.js'
import type { WriteContext } from '../../store/write-context.js'
import { chunkedBySize } from '../../util/async.js'
import { receivedAtOf } from '../indexes/queried.js'

export type Document = Schema['document']
export type UpdateHead = Omit<Schema['document_update'], 'data'>

/** Only an import sets more than `data`. */
export type NewUpdate = Pick<Schema['document_update'], 'data'> &
  Partial<Pick<UpdateHead, 'author' | 'at' | 'stamp'>>

type Range = Pick<UpdateHead, 'owner' | 'document' | 'is_snapshot'> & { low: number; high: number }

/** A keystroke is a few bytes, and its row takes far more. */
const ROW_BYTES = 100
const DAY_MS = 86_400_000

const UPDATE_HEAD = sql`owner, document, is_snapshot, seq, size, total, author, at, stamp`

export const lookupDocument = lookupBy('document', ['owner', 'collection', 'rkey', 'deleted_at'])
const upsertDocument = upsertRow('document')
const deleteDocument = deleteByKey('document')
const insertUpdate = bufferedInsert('document_update')

const isInRange = (p: Slots<Range>) =>
  sql`${matches(p, 'owner', 'document', 'is_snapshot')} and seq between ${p.low} and ${p.high}`
const selectHeads = statement(
  (p: Slots<Range>) => sql<UpdateHead>`
    select ${UPDATE_HEAD} from document_update where ${isInRange(p)} order by seq limit ${sql.lit(BATCH_ROWS)}`,
)
const deleteRange = statement(
  (p: Slots<Range>) => sql`delete from document_update where ${isInRange(p)}`,
)

const markDeleted = statement(
  (p: Slots<RecordKey & { at: number }>) => sql<Document>`
    update document set deleted_at = ${p.at}
    where ${matches(p, 'owner', 'collection', 'rkey')} and deleted_at = 0 returning *`,
)
const markRestored = statement((p: Slots<RecordKey & { at: number }>) => {
  const isAtKey = matches(p, 'owner', 'collection', 'rkey')
  return sql`update document set deleted_at = 0 where ${isAtKey} and deleted_at = (
    select at from version where ${isAtKey} and at > ${p.at} and cid = '' order by at limit 1)`
})

const markReturned = statement((p: Slots<RecordKey & { received_at: number }>) => {
  const isAtKey = matches(p, 'owner', 'collection', 'rkey')
  return sql`update document set deleted_at = 0 where ${isAtKey} and received_at = ${p.received_at}
    and not exists (select 1 from document where ${isAtKey} and deleted_at = 0)
    and deleted_at = (select max(at) from version where ${isAtKey} and cid = '')`
})

export function sizeOf(data: string): number {
  return data.length + ROW_BYTES
}

export function liveKey({
  owner,
  collection,
  rkey,
}: RecordKey): RecordKey & { deleted_at: number } {
  return { owner, collection, rkey, deleted_at: 0 }
}

/** The stored one, or else a new one, which is saved with its first update. */
export async function documentAt(
  ctx: WriteContext,
  key: ReturnType<typeof liveKey>,
): Promise<Document> {
  const [stored] = await ctx.tx.find(lookupDocument, key)
  if (stored) return stored
  const id = randomBytes(9).toString('base64url')
  const head = key.deleted_at ? undefined : await ctx.head(key)
  const received_at = head ? receivedAtOf(head) : 0
  return { ...key, id, received_at, rewinds: 0, seq: 0, snapshot_seq: 0, purged_seq: 0, total: 0 }
}

/** Oldest first. There is at most one for each day that is kept, and a few more. */
export function snapshotsOf(db: Reader, { owner, id, seq }: Document): Promise<UpdateHead[]> {
  return db.all(selectHeads, { owner, document: id, is_snapshot: 1, low: 0, high: seq })
}

export async function appendUpdates(
  ctx: WriteContext,
  document: Document,
  updates: NewUpdate[],
): Promise<void> {
  let { seq, total } = document
  for (const update of updates) {
    total += sizeOf(update.data)
    await addRow(ctx, document, { ...update, is_snapshot: 0, seq: ++seq, total })
  }
  await save(ctx, { ...document, seq, total }, 'append')
}

/** `through` is the last update that the snapshot stands for. */
export async function addSnapshot(
  ctx: WriteContext,
  document: Document,
  data: string,
  through: number,
): Promise<void> {
  const range = { owner: ctx.owner, document: document.id, low: through, high: through }
  const { total } = (await ctx.tx.first(selectHeads, { ...range, is_snapshot: 0 }))!
  // Going back loses no update however far it goes, so one snapshot for each day is enough.
  const last = (await snapshotsOf(ctx.tx, document)).at(-1)
  const isOfToday = last && Math.floor(last.at / DAY_MS) === Math.floor(ctx.now / DAY_MS)
  if (isOfToday && last.seq > document.purged_seq) await removeRows(ctx, [last])
  await addRow(ctx, document, { data, is_snapshot: 1, seq: through, total })
  await save(ctx, { ...document, snapshot_seq: through }, 'compact')
}

/** Drops the snapshots from `before` on, so that the updates which they replaced count again. */
export async function rewind(ctx: WriteContext, document: Document, before: number): Promise<void> {
  const snapshots = await snapshotsOf(ctx.tx, document)
  await removeRows(
    ctx,
    snapshots.filter(({ seq }) => seq >= before),
  )
  const snapshot_seq = snapshots.findLast(({ seq }) => seq < before)?.seq ?? 0
  await save(ctx, { ...document, snapshot_seq, rewinds: document.rewinds + 1 }, 'rewind')
}

/** Removes a part of what the snapshot at `through` has replaced. Resolves to whether any may be left. */
export async function purgeSome(
  ctx: WriteContext,
  document: Document,
  through: number,
): Promise<boolean> {
  if (through > document.purged_seq)
    await ctx.tx.run(upsertDocument, { ...document, purged_seq: through })
  return (await removeSome(ctx, document, 1, through - 1)) || removeSome(ctx, document, 0, through)
}

/** Removes a part of a document whose record is gone for good. Resolves to whether any may be left. */
export async function dropSome(ctx: WriteContext, document: Document): Promise<boolean> {
  const found = [
    await removeSome(ctx, document, 1, document.seq),
    await removeSome(ctx, document, 0, document.seq),
  ]
  if (found.includes(true)) return true
  await ctx.tx.run(deleteDocument, document)
  return false
}

/**
 * For a record that is deleted at `at`. From then on no read finds its document. Unless the record
 * can be restored, the first rows go now, and the sweep takes the rest.
 */
export async function detachDocument(
  ctx: WriteContext,
  { owner, collection, rkey }: RecordKey,
  at: number,
  isRestorable: boolean,
): Promise<void> {
  const document = await ctx.tx.first(markDeleted, { owner, collection, rkey, at })
  if (document && !isRestorable) await dropSome(ctx, document)
}

/** For a deleted record whose version of the time `at` comes back. An earlier or later record at that key has another document. */
export async function restoreDocument(
  { tx }: WriteContext,
  key: RecordKey,
  at: number,
): Promise<void> {
  await tx.run(markRestored, { ...key, at })
}

/** For a deleted record that an import has brought back, whose document here may be ahead of the file's. */
export async function reattachDocument(
  { tx }: WriteContext,
  { owner, collection, rkey }: RecordKey,
  received_at: number,
): Promise<void> {
  await tx.run(markReturned, { owner, collection, rkey, received_at })
}

async function save(
  ctx: WriteContext,
  document: Document,
  action: 'append' | 'compact' | 'rewind',
): Promise<void> {
  const { collection, rkey } = document
  await ctx.tx.pipeline(upsertDocument, document)
  ctx.events.push({ kind: 'document', action, collection, rkey })
}

async function addRow(
  ctx: WriteContext,
  { owner, id }: Document,
  given: NewUpdate & Pick<UpdateHead, 'is_snapshot' | 'seq' | 'total'>,
): Promise<void> {
  const { data, author = ctx.author, at = ctx.now, stamp = ctx.stamp } = given
  const row = { ...given, owner, document: id, author, at, stamp, size: sizeOf(data) }
  await ctx.tx.buffer(insertUpdate, { ...row, data: ctx.encrypted('document_update', row, data) })
  ctx.count(author, row.size)
}

async function removeSome(
  ctx: WriteContext,
  { owner, id }: Document,
  is_snapshot: Flag,
  high: number,
): Promise<boolean> {
  const heads = await ctx.tx.all(selectHeads, { owner, document: id, is_snapshot, low: 0, high })
  const [some = []] = chunkedBySize(heads, BATCH_ROWS, BATCH_BYTES, ({ size }) => size)
  await removeRows(ctx, some)
  return some.length > 0
}

/** They must be of one kind, and next to each other. */
async function removeRows(ctx: WriteContext, heads: UpdateHead[]): Promise<void> {
  if (!heads[0]) return
  await ctx.tx.run(deleteRange, { ...heads[0], low: heads[0].seq, high: heads.at(-1)!.seq })
  for (const { author, size } of heads) ctx.count(author, -size)
}
