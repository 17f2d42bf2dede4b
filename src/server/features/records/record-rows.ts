// The only writer of records. It keeps blob references, byte counts and the history in step.
import type { RecordKey } from '../../../protocol/ids.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { insertBatch } from '../../store/sql/tables.js'
import { setReferences } from '../blobs/blob-rows.js'
import { deleteEntry } from '../grants/entries.js'
import { updateTerms } from '../indexes/term-rows.js'
import { setVersionsTakedown } from './version-rows.js'

export type RecordHead = Omit<Schema['record'], 'json' | 'stamp'>

/** Who made a record and who changed it last, each empty for the owner, and the clique that it was made in. */
export type Origins = Pick<Schema['record'], 'created_by' | 'updated_by' | 'clique'>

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

export const selectHead = statement((p: Slots<RecordKey>, db) =>
  db
    .selectFrom('record')
    .select([
      'owner',
      'collection',
      'rkey',
      'cid',
      'size',
      'updated_at',
      'seq',
      'taken_down',
      'created_by',
      'updated_by',
      'clique',
    ])
    .where(matches(p, 'owner', 'collection', 'rkey')),
)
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
  )
  return db
    .updateTable('record')
    .set(content)
    .where(matches(p, 'owner', 'collection', 'rkey'))
})

const insertRecord = insertBatch('record', [
  'owner',
  'collection',
  'rkey',
  'cid',
  'size',
  'updated_at',
  'seq',
  'taken_down',
  'json',
  'stamp',
  'created_by',
  'updated_by',
  'clique',
])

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
  write: OwnerWrite,
  content: RecordContent,
  old?: RecordHead,
): Promise<void> {
  const { collection, rkey, cid, json, blobCids, stamp = write.stamp } = content
  const key = { owner: write.owner, collection, rkey }
  const seq = await logEnd(write, old ? 'update' : 'create', key, old)
  const touchedAt = await touch(write, collection, old ? 0 : 1, content.updatedAt)
  await updateTerms(write, key, old !== undefined, json)
  const size = Buffer.byteLength(json)
  const updated_at = content.updatedAt ?? touchedAt
  const {
    created_by = old?.created_by ?? write.author,
    updated_by = write.author,
    clique = old?.clique ?? '',
  } = content
  const row = {
    ...key,
    cid,
    json: write.sealed('record', key, json),
    size,
    seq,
    updated_at,
    stamp,
    created_by,
    updated_by,
    clique,
    taken_down: 0 as const,
  }
  await (old ? write.tx.post(updateRecord, row) : write.tx.gather(insertRecord, row))
  if (old) write.count(old.updated_by, -old.size)
  write.count(updated_by, size)
  if (old || blobCids.length > 0) await setReferences(write, key, blobCids)
}

export async function removeRecord(write: OwnerWrite, old: RecordHead): Promise<void> {
  await logEnd(write, 'delete', old, old)
  await touch(write, old.collection, -1)
  await updateTerms(write, old, true)
  await write.tx.run(deleteRecordRow, old)
  write.count(old.updated_by, -old.size)
  await setReferences(write, old, [])
  for (const entry of await write.turn.entries(old)) {
    // Only the owner lifts a deny.
    if (entry.effect === 'allow' || !write.author) await deleteEntry(write, entry)
  }
}

export async function setRecordTakedown(
  write: OwnerWrite,
  old: RecordHead,
  applied: boolean,
): Promise<void> {
  const seq = await logEnd(write, 'takedown', old, old)
  // Exports have left it out, so to other copies of the account it must be new.
  const { stamp } = write
  await write.tx.run(updateTakedown, { ...old, seq, stamp, taken_down: applied ? 1 : 0 })
  await setVersionsTakedown(write, old, applied)
}

function logEnd(
  write: OwnerWrite,
  action: 'create' | 'update' | 'delete' | 'takedown',
  { collection, rkey }: RecordKey,
  old?: RecordHead,
): Promise<number> {
  write.turn.forgetHead({ collection, rkey })
  write.events.push({ kind: 'record', action, collection, rkey })
  const born_seq = old && !old.taken_down ? old.seq : null
  return write.logChange({ collection, rkey, grantee: '', born_seq })
}

/** Times rise strictly within a collection, so that `since` can resume from one and miss nothing. */
async function touch(write: OwnerWrite, nsid: string, added: number, atLeast = 0): Promise<number> {
  const collection = await write.collection(nsid)
  collection.record_count += added
  return (collection.touched_at = Math.max(write.now * 1000, collection.touched_at + 1, atLeast))
}
