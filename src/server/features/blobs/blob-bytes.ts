import type { KeyObject } from 'node:crypto'
import { Readable } from 'node:stream'
import { BlobStorage, type ByteRange } from '../../host/blob-storage.js'
import { KEY_ID_LENGTH } from '../../store/encryption/account-key.js'
import { damaged } from '../../store/encryption/cipher.js'
import { type Store, isAllEncrypted } from '../../store/encryption/store.js'
import {
  decryptStream,
  ENCRYPTED_SEGMENT_BYTES,
  encryptedRange,
} from '../../store/encryption/stream.js'
import type { BlobRow } from './blob-rows.js'
import { verified } from './verified.js'

export type StoredBlob = Pick<BlobRow, 'owner' | 'cid' | 'storage_key' | 'seal'>

/** Reads blobs' bytes, and decrypts those that are encrypted. */
export class BlobBytes {
  constructor(
    private readonly db: Store,
    private readonly storage: BlobStorage,
  ) {}

  async read(blob: StoredBlob, range?: ByteRange): Promise<Readable> {
    const key = await this.#keyOf(blob)
    const stored = await this.storage.read(
      blob.owner,
      blob.storage_key,
      key && range ? encryptedRange(range) : range,
      key && ENCRYPTED_SEGMENT_BYTES,
    )
    if (!key) return stored
    return Readable.from(decryptStream(key, stored, range), { highWaterMark: 1 })
      .on('error', () => undefined)
      .on('close', () => stored.destroy())
  }

  /** For a copy that must be whole, such as an export. */
  async readVerified(blob: StoredBlob): Promise<AsyncIterable<Buffer>> {
    return verified(await this.read(blob), blob.cid, () => mismatch(blob))
  }

  /** Throws unless these are the blob's bytes as they are stored, encrypted or not. */
  async assertWhole(blob: StoredBlob, stored: AsyncIterable<Buffer>): Promise<void> {
    const key = await this.#keyOf(blob)
    for await (const _ of verified(key ? decryptStream(key, stored) : stored, blob.cid, () =>
      mismatch(blob),
    ));
  }

  async #keyOf({ owner, cid, storage_key, seal }: StoredBlob): Promise<KeyObject | undefined> {
    if (!seal) {
      if (await isAllEncrypted(this.db, this.db.vault, 'blobs'))
        throw damaged(`blob ${owner} ${cid}`)
      return undefined
    }
    const key = await this.db.vault.keyNamed(this.db, owner, seal.slice(0, KEY_ID_LENGTH))
    if (seal !== key.blobTag(cid, storage_key)) throw damaged(`blob ${owner} ${cid}`)
    return key.forBlob(storage_key)
  }
}

function mismatch({ owner, storage_key }: StoredBlob): Error {
  return new Error(`The object ${owner}/${storage_key} does not match its hash`)
}
