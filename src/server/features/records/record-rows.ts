// The only writer of records. It keeps blob references, byte counts and the history in step.
import type { RecordKey } from '../../../protocol/ids.js'
import { mayByOwnership } from '../../access/policy.js'
import type { RecordHead } from '../../store/lookups.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { bufferedInsert } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { setReferences } from '../blobs/blob-rows.js'
import { detachDocument } from '../documents/document-rows.js'
import { deleteEntry } from '../grants/entries.js'
import { receivedAtOf } from '../indexes/queried.js'
import { updateTerms } from '../indexes/term-rows.js'
import { setVersionsTakedown } from './version-rows.js'

/** Who made a record and who changed it last, each empty for the owner, and where and when it was made. */
export type Origins = Pick<Schema['record'], 'created_by' | 'updated_by' | 'clique' | 'received_at'>

export interface RecordContent extends Partial<Origins> {
  collection: string
  rkey: string
  cid: string
  json: string
  blobCids: string[]
  /** Microseconds. Only an import sets this and the stamp. */
  updatedAt?: number
  stamp?: Stamp
}

const updateRecord = statement((p: Slots<Omit<Schema['record'], 'taken_down'>>, db) => {
  const content = pick(
    p,
    'cid',
    'size',
    'updated_at',
    'seq',
    'json',
    'stamp',
    'created_by',
    'updated_by',
    'clique',
    'received_at',
  )
  return db
    .updateTable('record')
    .set(content)
    .where(matches(p, 'owner', 'collection', 'rkey'))
})

const insertRecord = bufferedInsert('record')

const updateTakedown = statement((p: Slots<RecordHead & { stamp: Stamp }>, db) =>
  db
    .updateTable('record')
    .set(pick(p, 'taken_down', 'seq', 'stamp'))
    .where(matches(p, 'owner', 'collection', 'rkey')),
)
export const deleteRecordRow = statement((p: Slots<RecordKey>, db) =>
  db.deleteFrom('record').where(matches(p, 'owner', 'collection', 'rkey')),
)

export async function storeRecord(
  ctx: WriteContext,
  content: RecordContent,
  old?: RecordHead,
): Promise<void> {
  const { collection, rkey, cid, json, blobCids, stamp = ctx.stamp } = content
  const key = { owner: ctx.owner, collection, rkey }
  const seq = await logRecordChange(ctx, old ? 'update' : 'create', key, old)
  const touchedAt = await touch(ctx, collection, old ? 0 : 1, content.updatedAt)
  // An import has brought another record for this key, whose readers were never given this one's document.
  if (old && content.received_at && content.received_at !== receivedAtOf(old))
    await detachDocument(ctx, key, touchedAt, false)
  const size = Buffer.byteLength(json)
  const updated_at = content.updatedAt ?? touchedAt
  const {
    created_by = old?.created_by ?? ctx.author,
    updated_by = ctx.author,
    clique = old?.clique ?? '',
    received_at = old ? receivedAtOf(old) : ctx.nextReceivedAt(),
  } = content
  const row = {
    ...key,
    cid,
    json: ctx.encrypted('record', key, json),
    size,
    seq,
    updated_at,
    stamp,
    created_by,
    updated_by,
    clique,
    received_at,
    taken_down: 0 as const,
  }
  await updateTerms(ctx, key, old, { ...row, json })
  await (old ? ctx.tx.pipeline(updateRecord, row) : ctx.tx.buffer(insertRecord, row))
  if (old) ctx.count(old.updated_by, -old.size)
  ctx.count(updated_by, size)
  if (old || blobCids.length > 0) await setReferences(ctx, key, blobCids)
}

/** `isRestorable` keeps its document, and its denies, so that a restore opens it to nobody who was shut out. */
export async function removeRecord(
  ctx: WriteContext,
  old: RecordHead,
  isRestorable = false,
): Promise<void> {
  await logRecordChange(ctx, 'delete', old, old)
  await detachDocument(ctx, old, await touch(ctx, old.collection, -1), isRestorable)
  await updateTerms(ctx, old, old)
  await ctx.tx.run(deleteRecordRow, old)
  ctx.count(old.updated_by, -old.size)
  await setReferences(ctx, old, [])
  const liftsDenies = mayByOwnership(ctx, 'liftDeny') && !isRestorable
  const pause = pacer()
  for (const entry of await ctx.entries(old)) {
    if (entry.effect === 'allow' || liftsDenies) await deleteEntry(ctx, entry)
    await pause()
  }
}

export async function setRecordTakedown(
  ctx: WriteContext,
  old: RecordHead,
  applied: boolean,
): Promise<void> {
  const seq = await logRecordChange(ctx, 'takedown', old, old)
  // Exports leave out a record that is taken down. A new stamp keeps a later merge from taking that for a deletion.
  const { stamp } = ctx
  await ctx.tx.run(updateTakedown, { ...old, seq, stamp, taken_down: applied ? 1 : 0 })
  await setVersionsTakedown(ctx, old, applied)
}

function logRecordChange(
  ctx: WriteContext,
  action: 'create' | 'update' | 'delete' | 'takedown',
  { collection, rkey }: RecordKey,
  old?: RecordHead,
): Promise<number> {
  ctx.events.push({ kind: 'record', action, collection, rkey })
  const born_seq = old && !old.taken_down ? old.seq : null
  return ctx.logChange({ collection, rkey, grantee: '', born_seq })
}

/** Times rise strictly within a collection, so that `since` can resume from one and miss nothing. */
async function touch(ctx: WriteContext, nsid: string, added: number, atLeast = 0): Promise<number> {
  const collection = await ctx.collection(nsid)
  collection.record_count += added
  return (collection.touched_at = Math.max(ctx.now * 1000, collection.touched_at + 1, atLeast))
}
