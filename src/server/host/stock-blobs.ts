import type { Readable } from 'node:stream'
import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'
import type { BlobStorage } from './blob-storage.js'

export interface StockBlob {
  owner: string
  cid: string
  mimeType: string
  size: number
  /** Set until a public record references the blob. */
  tempKey: string | null
}

/** Blobs that came through com.atproto.repo.uploadBlob. */
export class StockBlobs {
  constructor(
    private readonly ctx: AppContext,
    private readonly storage: BlobStorage,
  ) {}

  /** A pending upload, or a blob of a public record. The table's other rows may be private to something else. */
  async find(owner: string, cid: string): Promise<StockBlob | undefined> {
    const row = await this.ctx.actorStore.read(owner as DidString, ({ repo }) =>
      repo.blob.db.db
        .selectFrom('blob')
        .select(['mimeType', 'size', 'tempKey'])
        .where('cid', '=', cid)
        .where('takedownRef', 'is', null)
        .where(({ eb, or, exists, selectFrom }) => {
          const publicUses = selectFrom('record_blob')
            .innerJoin('record', 'record.uri', 'record_blob.recordUri')
            .select('record.uri')
            .where('record_blob.blobCid', '=', cid)
          return or([eb('tempKey', 'is not', null), exists(publicUses)])
        })
        .executeTakeFirst(),
    )
    return row && { ...row, owner, cid }
  }

  async read({ owner, cid, tempKey }: StockBlob): Promise<Readable> {
    if (!tempKey) return this.storage.read(owner, cid)
    try {
      return await this.storage.readTemporary(owner, tempKey)
    } catch (error) {
      // It may have been made permanent since it was found, and not only by a public record.
      const isPublic = (await this.find(owner, cid))?.tempKey === null
      if (!isPublic) throw error
      return this.storage.read(owner, cid)
    }
  }

  /** Makes the PDS forget an upload that only private records use. A public blob stays. */
  async release({ owner, cid, tempKey }: StockBlob): Promise<void> {
    if (!tempKey) return
    const { numDeletedRows } = await this.ctx.actorStore.transact(owner as DidString, ({ repo }) =>
      repo.blob.db.db
        .deleteFrom('blob')
        .where('cid', '=', cid)
        .where('tempKey', '=', tempKey)
        .executeTakeFirstOrThrow(),
    )
    if (numDeletedRows > 0) await this.storage.deleteTemporary(owner, tempKey)
  }

  async listCids(owner: string): Promise<string[]> {
    const rows = await this.ctx.actorStore.read(owner as DidString, ({ repo }) =>
      repo.blob.db.db.selectFrom('blob').select('cid').execute(),
    )
    return rows.map(({ cid }) => cid)
  }
}
