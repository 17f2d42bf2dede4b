import { XRPCError } from '@atproto/xrpc-server'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import type { BlobReference } from '../../formats/data-model.js'
import { concreteMimeType, isVague, sniff } from '../../formats/media-types.js'
import type { Host } from '../../host/host.js'
import type { StockBlob } from '../../host/stock-blobs.js'
import { type Ledger, type OwnerWrite, quotaExceeded } from '../../store/ledger.js'
import type { Reader } from '../../store/sql/database.js'
import { counted } from '../../util/bytes.js'
import { type BlobRow, isReferencedWithin, selectBlob, upsertBlob } from './blob-rows.js'
import {
  type LooseObjects,
  type StagedBlob,
  blobStoreFailure,
  claimStaged,
  disown,
} from './loose-objects.js'

/**
 * Gives staged bytes a blob row, or restarts the grace period of the row that they already have.
 * `lostKey` names stored bytes that have gone missing, which the staged ones then replace.
 */
export async function adoptBlob(
  write: OwnerWrite,
  staged: StagedBlob,
  mimeType: string,
  lostKey?: string,
): Promise<BlobRow> {
  const { tx, owner, now } = write
  const { cid, size } = staged
  const old = await tx.first(selectBlob, { owner, cid })
  if (old?.taken_down) throw invalid('This blob has been taken down', 'BlobTakendown')
  const keepsOldBytes = old !== undefined && old.storage_key !== lostKey
  if (!keepsOldBytes) await claimStaged(tx, staged)
  if (!old) write.addedBytes += size
  else if (!keepsOldBytes) await disown(tx, owner, old.storage_key)
  const isReferenced = await isReferencedWithin(tx, { owner, cid })
  const blob: BlobRow = {
    owner,
    cid,
    size,
    storage_key: keepsOldBytes ? old.storage_key : staged.storageKey,
    mime_type: old && isReferenced ? old.mime_type : mimeType,
    unreferenced_since: isReferenced ? null : now,
    last_collection: null,
    taken_down: 0,
  }
  await tx.run(upsertBlob, blob)
  return blob
}

export class BlobWriter {
  constructor(
    private readonly db: Reader,
    private readonly ledger: Ledger,
    private readonly loose: LooseObjects,
    private readonly host: Pick<Host, 'blobUploadLimit' | 'blobStorage' | 'stockBlobs' | 'log'>,
  ) {}

  async upload(
    caller: Caller,
    body: AsyncIterable<Uint8Array>,
    declared: { type: string; size: number },
  ): Promise<BlobRow> {
    const limit = this.host.blobUploadLimit
    const { bytes, quota = Infinity } = await this.ledger.usage(caller.did)
    const assertFits = (size: number): void => {
      if (size > limit) {
        throw new XRPCError(
          413,
          `A blob holds at most ${limit} bytes (PDS_BLOB_UPLOAD_LIMIT)`,
          'BlobTooLarge',
        )
      }
      // Only to refuse early. The ledger decides, in the transaction.
      if (bytes + size > quota) throw quotaExceeded(quota)
    }
    assertFits(declared.size)
    const content = isVague(declared.type) ? await sniff(body) : { bytes: body }
    const mimeType = content.type ?? concreteMimeType(declared.type)
    caller.scopes.assertUpload(mimeType, concreteMimeType(declared.type))
    return this.#store(caller.did, counted(content.bytes, assertFits), mimeType)
  }

  /**
   * Copies in the referenced blobs that came through the stock uploadBlob, then runs `commit`.
   * Only after that does the PDS forget its pending uploads, so a refused write loses nothing.
   */
  async withStockUploads<T>(
    owner: string,
    references: BlobReference[],
    commit: () => Promise<T>,
  ): Promise<T> {
    if (references.length === 0) return commit()
    const { stockBlobs, log } = this.host
    const found: StockBlob[] = []
    for (const cid of new Set(references.map((reference) => reference.cid))) {
      const own = await this.db.first(selectBlob, { owner, cid })
      if (own?.unreferenced_since === null) continue
      const stock = await stockBlobs.find(owner, cid)
      if (stock) found.push(stock)
      if (own) continue
      // The commit will name the missing blob.
      if (!stock) break
      const bytes = await stockBlobs
        .read(stock)
        .catch((error) => Promise.reject(blobStoreFailure(error)))
      await this.#store(owner, bytes, concreteMimeType(stock.mimeType)).finally(() =>
        bytes.destroy(),
      )
    }
    const result = await commit()
    for (const stock of found) {
      await stockBlobs
        .release(stock)
        .catch((err) => log.warn({ err }, 'cannot release a stock upload'))
    }
    return result
  }

  async #store(
    owner: string,
    bytes: AsyncIterable<Uint8Array>,
    mimeType: string,
  ): Promise<BlobRow> {
    const staged = await this.loose.stage(owner, bytes)
    let blob: BlobRow | undefined
    try {
      const oldKey = (await this.db.first(selectBlob, staged))?.storage_key
      const lostKey =
        oldKey && !(await this.host.blobStorage.has(owner, oldKey)) ? oldKey : undefined
      blob = await this.ledger.write(owner, (write) => adoptBlob(write, staged, mimeType, lostKey))
      return blob
    } finally {
      if (blob?.storage_key !== staged.storageKey) await this.loose.discard(staged)
    }
  }
}
