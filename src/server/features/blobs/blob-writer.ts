import { XRPCError } from '@atproto/xrpc-server'
import { type Caller, personOf } from '../../access/callers/caller.js'
import type { PrincipalResolver } from '../../access/principals.js'
import { routeWrite } from '../../access/routing.js'
import { assertAllowed, mayUpload, selectForeignRoles } from '../../access/write-access.js'
import { invalid } from '../../errors.js'
import type { BlobReference } from '../../formats/data-model.js'
import { concreteMimeType, isVague } from '../../formats/media-types.js'
import type { Host } from '../../host/host.js'
import type { StockBlob } from '../../host/stock-blobs.js'
import type { Directory } from '../../peers/directory.js'
import type { Reader } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import { counted } from '../../util/bytes.js'
import {
  type BlobRow,
  insertUpload,
  isReferencedWithin,
  selectBlob,
  upsertBlob,
} from './blob-rows.js'
import {
  type LooseObjects,
  type StagedBlob,
  blobStoreFailure,
  claimStaged,
  disown,
} from './loose-objects.js'
import type { RemoteBlobs } from './remote-blobs.js'
import { UploadPolicy } from './upload-policy.js'

/**
 * Gives staged bytes a blob row, or restarts the grace period of the row that they already have.
 * `lostKey` names stored bytes that have gone missing, which the staged ones then replace.
 */
export async function adoptBlob(
  ctx: WriteContext,
  staged: StagedBlob,
  mimeType: string,
  { lostKey, storedBy = ctx.author }: { lostKey?: string; storedBy?: string } = {},
): Promise<BlobRow> {
  const { tx, owner, now } = ctx
  const { cid, size } = staged
  const old = await tx.first(selectBlob, { owner, cid })
  if (old?.taken_down) throw invalid('This blob has been taken down', 'BlobTakendown')
  const keepsOldBytes = old !== undefined && old.storage_key !== lostKey
  if (!keepsOldBytes) await claimStaged(ctx, staged)
  if (!old) ctx.count(storedBy, size)
  else if (!keepsOldBytes) await disown(tx, owner, old.storage_key)
  const isReferenced = await isReferencedWithin(tx, { owner, cid })
  // When a member uploads bytes that are already here, the type stays, since a record may be about to reference it.
  const kept = ctx.isByOwner ? undefined : old
  const blob: BlobRow = {
    owner,
    cid,
    size,
    storage_key: keepsOldBytes ? old.storage_key : staged.storageKey,
    seal: keepsOldBytes ? old.seal : staged.seal,
    mime_type: old && isReferenced ? old.mime_type : (kept?.mime_type ?? mimeType),
    unreferenced_since: isReferenced ? null : now,
    last_collection: kept?.last_collection ?? null,
    stored_by: old?.stored_by ?? storedBy,
    taken_down: 0,
  }
  await tx.run(upsertBlob, blob)
  if (ctx.author) await tx.run(insertUpload, { owner, cid, did: ctx.author })
  ctx.events.push({ kind: 'blob', cid })
  return blob
}

interface Uploader {
  caller: Caller
  assertMayUpload(tx: Reader): Promise<void>
}

export class BlobWriter {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly loose: LooseObjects,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly remote: RemoteBlobs,
    private readonly policy: UploadPolicy,
    private readonly host: Pick<Host, 'blobUploadLimit' | 'blobStorage' | 'stockBlobs' | 'log'>,
  ) {}

  async upload(
    caller: Caller,
    owner: string,
    body: AsyncIterable<Uint8Array>,
    declared: { type: string; size: number },
  ): Promise<BlobReference> {
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere')
      return this.remote.upload(caller, owner, body, declared)
    const assertMayUpload = await this.#uploadGuard(caller, owner)
    await assertMayUpload(this.db)
    const limit = this.host.blobUploadLimit
    const { bytes, writerBytes, limits } = await this.transactor.usage(owner, caller.did)
    const assertFits = (size: number): void => {
      if (size > limit) {
        throw new XRPCError(
          413,
          `A blob holds at most ${limit} bytes (PDS_BLOB_UPLOAD_LIMIT)`,
          'BlobTooLarge',
        )
      }
      // Only to refuse early. The transactor decides, in the transaction.
      if (caller.did !== owner) limits.assertWriterFits(writerBytes + size)
      limits.assertAccountFits(bytes + size)
    }
    assertFits(declared.size)
    const { bytes: content, mimeType } = await this.policy.admit(
      body,
      declared.type,
      isVague(declared.type),
    )
    caller.scopes.assertUpload(mimeType, concreteMimeType(declared.type))
    const blob = await this.#store(owner, counted(content, assertFits), mimeType, {
      caller,
      assertMayUpload,
    })
    return { cid: blob.cid, mimeType: blob.mime_type, size: blob.size }
  }

  /** A check to make before the first byte, and again under the owner's lock after the last. */
  async #uploadGuard({ did, scopes }: Caller, owner: string): Promise<Uploader['assertMayUpload']> {
    if (did === owner) return async () => undefined
    const resolved = await this.principals.resolve(
      did,
      await this.db.all(selectForeignRoles, { owner }),
    )
    return (tx) =>
      assertAllowed(resolved, this.principals.clock.now(), (principal) =>
        mayUpload(tx, principal, owner, scopes.writeCollections),
      )
  }

  /** Whether Pear has each of them already, so that none would be copied in. */
  async holdsAll(owner: string, references: BlobReference[]): Promise<boolean> {
    for (const cid of new Set(references.map((reference) => reference.cid)))
      if (!(await this.db.first(selectBlob, { owner, cid }))) return false
    return true
  }

  /** Copies in the referenced blobs that came through the stock uploadBlob. Resolves to those that the PDS holds. */
  async copyStockUploads(owner: string, references: BlobReference[]): Promise<StockBlob[]> {
    const { stockBlobs } = this.host
    const found: StockBlob[] = []
    for (const cid of new Set(references.map((reference) => reference.cid))) {
      const own = await this.db.first(selectBlob, { owner, cid })
      if (own?.unreferenced_since === null) continue
      const stock = await stockBlobs.find(owner, cid)
      if (stock) found.push(stock)
      if (own) continue
      // The commit will name the missing blob.
      if (!stock) break
      this.policy.assertAllowed(concreteMimeType(stock.mimeType))
      const bytes = await stockBlobs
        .read(stock)
        .catch((error) => Promise.reject(blobStoreFailure(error)))
      await this.#store(owner, bytes, concreteMimeType(stock.mimeType)).finally(() =>
        bytes.destroy(),
      )
    }
    return found
  }

  /** Only after the write has committed, so that a refused one loses nothing. */
  async releaseStockUploads(found: StockBlob[]): Promise<void> {
    const { stockBlobs, log } = this.host
    for (const stock of found) {
      await stockBlobs
        .release(stock)
        .catch((err) => log.warn({ err }, 'cannot release a stock upload'))
    }
  }

  async #store(
    owner: string,
    bytes: AsyncIterable<Uint8Array>,
    mimeType: string,
    uploader?: Uploader,
  ): Promise<BlobRow> {
    const staged = await this.loose.stage(owner, bytes)
    let blob: BlobRow | undefined
    try {
      await this.policy.review(staged, mimeType, uploader ? personOf(uploader.caller).did : owner)
      const oldKey = (await this.db.first(selectBlob, staged))?.storage_key
      const lostKey =
        oldKey && !(await this.host.blobStorage.has(owner, oldKey)) ? oldKey : undefined
      const adopt = async (ctx: WriteContext): Promise<BlobRow> => {
        await uploader?.assertMayUpload(ctx.tx)
        return adoptBlob(ctx, staged, mimeType, { lostKey })
      }
      blob = await this.transactor.transact(owner, adopt, { caller: uploader?.caller })
      return blob
    } finally {
      if (blob?.storage_key !== staged.storageKey) await this.loose.discard(staged)
    }
  }
}
