import type { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { isInScope } from '../../access/callers/scopes.js'
import { invalid } from '../../errors.js'
import type { BlobReference } from '../../formats/data-model.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'

export type BlobRow = Schema['blob']
export type BlobKey = Pick<BlobRow, 'owner' | 'cid'>

export const selectBlob = statement((p: Slots<BlobKey>, db) =>
  db
    .selectFrom('blob')
    .selectAll()
    .where(matches(p, 'owner', 'cid')),
)
export const upsertBlob = statement((p: Slots<BlobRow>, db) => {
  const state = pick(
    p,
    'storage_key',
    'seal',
    'mime_type',
    'unreferenced_since',
    'last_collection',
    'taken_down',
  )
  return db
    .insertInto('blob')
    .values({ ...pick(p, 'owner', 'cid', 'size', 'stored_by'), ...state })
    .onConflict((conflict) => conflict.columns(['owner', 'cid']).doUpdateSet(state))
})
export const deleteBlobRow = deleteByKey('blob')
export const selectUpload = selectByKey('blob_upload')
export const insertUpload = upsertRow('blob_upload')
export const deleteUploads = statement((p: Slots<BlobKey>, db) =>
  db.deleteFrom('blob_upload').where(matches(p, 'owner', 'cid')),
)
const selectReference = statement((p: Slots<BlobKey & Confinement>, db, dialect) =>
  db
    .selectFrom('blob_ref')
    .select('rkey')
    .where(matches(p, 'owner', 'cid'))
    .where(confinedTo(p, sql`collection`, dialect))
    .limit(sql.lit(1)),
)
const selectReferenced = statement((p: Slots<RecordKey>, db, dialect) =>
  db
    .selectFrom('blob_ref')
    .select('cid')
    .where(matches(p, 'owner', 'collection', 'rkey'))
    .where(dialect.via('blob_ref_by_record', 'blob_ref')),
)

const deleteReference = deleteByKey('blob_ref')

const insertReference = statement((p: Slots<Schema['blob_ref']>, db) =>
  db.insertInto('blob_ref').values(pick(p, 'owner', 'cid', 'collection', 'rkey')),
)
const updateUse = statement(
  (p: Slots<BlobKey & Pick<BlobRow, 'unreferenced_since' | 'last_collection'>>, db) =>
    db
      .updateTable('blob')
      .set(pick(p, 'unreferenced_since', 'last_collection'))
      .where(matches(p, 'owner', 'cid')),
)

export function blobNotFound(cid: string): XRPCError {
  return invalid(`The account holds no blob ${cid}`, 'BlobNotFound')
}

/** The owner's blob, unless it is taken down or belongs to collections outside the app's scopes. */
export async function findOwnBlob(
  db: Reader,
  key: BlobKey,
  collections?: string[],
): Promise<BlobRow | undefined> {
  const blob = await db.first(selectBlob, key)
  if (!blob || blob.taken_down) return undefined
  if (blob.last_collection === null || isInScope(collections, blob.last_collection)) return blob
  return (await isReferencedWithin(db, key, collections)) ? blob : undefined
}

/** Whether a record references the blob: one in these collections, if any are given. */
export async function isReferencedWithin(
  db: Reader,
  key: BlobKey,
  collections?: string[],
): Promise<boolean> {
  return (await db.first(selectReference, { ...key, ...confinement(collections) })) !== undefined
}

export async function assertReferable(
  { tx, owner }: WriteContext,
  { cid, mimeType, size }: BlobReference,
  collections?: string[],
): Promise<void> {
  const blob = await findOwnBlob(tx, { owner, cid }, collections)
  if (!blob) throw blobNotFound(cid)
  if (blob.mime_type !== mimeType) {
    throw invalid(`The blob ${cid} has the type ${blob.mime_type}`, 'InvalidMimeType')
  }
  if (blob.size !== size) throw invalid(`The blob ${cid} has ${blob.size} bytes`, 'InvalidSize')
}

export async function referencedBy(db: Reader, key: RecordKey): Promise<string[]> {
  return (await db.all(selectReferenced, key)).map(({ cid }) => cid)
}

/** Touches only those that differ. A blob that loses its last reference starts its grace period. */
export async function setReferences(
  { tx, now }: WriteContext,
  key: RecordKey,
  cids: string[],
): Promise<void> {
  const { owner, collection, rkey } = key
  const [before, after] = [new Set(await referencedBy(tx, key)), new Set(cids)]
  const pause = pacer()
  for (const cid of after) {
    if (before.has(cid)) continue
    await tx.pipeline(insertReference, { owner, cid, collection, rkey })
    await tx.pipeline(updateUse, {
      owner,
      cid,
      unreferenced_since: null,
      last_collection: collection,
    })
    await pause()
  }
  for (const cid of before) {
    if (after.has(cid)) continue
    await tx.pipeline(deleteReference, { owner, cid, collection, rkey })
    if (!(await isReferencedWithin(tx, { owner, cid })))
      await tx.pipeline(updateUse, {
        owner,
        cid,
        unreferenced_since: now,
        last_collection: collection,
      })
    await pause()
  }
}
