import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createReadStream } from 'node:fs'
import { open, readdir, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { Readable } from 'node:stream'
import { cidForRawHash, parseCid } from '@atproto/lex-data'
import type { AppContext } from '@atproto/pds'
import { chunksOfFile, openNamelessFile } from '../util/nameless-file.js'

/** Both ends count, as in a Range header. */
export interface ByteRange {
  start: number
  end: number
}

// What the stock disk and S3 stores have beyond their common interface.
interface StoreInternals {
  getStoredPath(key: string): string
  getTmpPath(key: string): string
  bucket: string
  client: {
    getObject(input: object): Promise<{ Body: Readable }>
    deleteObject(input: object): Promise<unknown>
    listObjectsV2(input: object): Promise<{
      Contents?: { Key: string }[]
      NextContinuationToken?: string
    }>
  }
}

type Store = ReturnType<AppContext['blobstore']> & StoreInternals

/** Random, so that no public upload can claim it and no stock route can guess it. */
export function newStorageKey(): string {
  return cidForRawHash(randomBytes(32)).toString()
}

/** The PDS's blob store, on disk or S3. */
export class BlobStorage {
  readonly #isDisk: boolean

  constructor(private readonly ctx: AppContext) {
    this.#isDisk = ctx.cfg.blobstore.provider === 'disk'
  }

  /** Resolves once the bytes are durable. */
  async put(owner: string, key: string, bytes: AsyncIterable<Uint8Array>): Promise<void> {
    const store = this.#store(owner)
    if (this.#isDisk) {
      await putStream(store, key, bytes)
      const file = store.getStoredPath(key)
      await Promise.all([file, dirname(file), dirname(dirname(file))].map(flushToDisk))
      return
    }
    // The PDS gives an upload to S3 only seconds, so a slow sender's bytes wait here until all have come.
    const parked = await openNamelessFile(dirname(this.ctx.cfg.db.accountDbLoc))
    try {
      for await (const chunk of bytes) await parked.appendFile(chunk)
      await putStream(store, key, chunksOfFile(parked))
    } finally {
      await parked.close()
    }
  }

  read(owner: string, key: string, range?: ByteRange, chunkBytes?: number): Promise<Readable> {
    const store = this.#store(owner)
    return this.#read(store, store.getStoredPath(key), range, chunkBytes)
  }

  has(owner: string, key: string): Promise<boolean> {
    return this.#store(owner).hasStored(parseCid(key))
  }

  delete(owner: string, key: string): Promise<void> {
    return this.#store(owner).delete(parseCid(key)).catch(unlessAbsent)
  }

  readTemporary(owner: string, tempKey: string): Promise<Readable> {
    const store = this.#store(owner)
    return this.#read(store, store.getTmpPath(tempKey))
  }

  async deleteTemporary(owner: string, tempKey: string): Promise<void> {
    const store = this.#store(owner)
    const path = store.getTmpPath(tempKey)
    if (this.#isDisk) await rm(path, { force: true })
    else await store.client.deleteObject({ Bucket: store.bucket, Key: path }).catch(unlessAbsent)
  }

  /** The keys of all of an account's objects, public ones too. */
  async list(owner: string): Promise<string[]> {
    const store = this.#store(owner)
    const folder = dirname(store.getStoredPath('key'))
    if (this.#isDisk) {
      return readdir(folder).catch((error) =>
        error.code === 'ENOENT' ? [] : Promise.reject(error),
      )
    }
    const keys: string[] = []
    let token: string | undefined
    do {
      const input = { Bucket: store.bucket, Prefix: `${folder}/`, ContinuationToken: token }
      const page = await store.client.listObjectsV2(input)
      keys.push(...(page.Contents ?? []).map(({ Key }) => Key.slice(folder.length + 1)))
      token = page.NextContinuationToken
    } while (token)
    return keys
  }

  // The stores' own getStream takes no range.
  async #read(
    store: Store,
    path: string,
    range?: ByteRange,
    chunkBytes = 256 * 1024,
  ): Promise<Readable> {
    if (this.#isDisk) {
      const stream = createReadStream(path, { ...range, highWaterMark: chunkBytes })
      await once(stream, 'open')
      return heard(stream)
    }
    const Range = range && `bytes=${range.start}-${range.end}`
    return heard((await store.client.getObject({ Bucket: store.bucket, Key: path, Range })).Body)
  }

  #store(owner: string): Store {
    return this.ctx.blobstore(owner) as Store
  }
}

/** A stream can fail before its reader has begun, or after it has left. The reader still finds out. */
function heard(stream: Readable): Readable {
  return stream.on('error', () => undefined)
}

async function putStream(
  store: Store,
  key: string,
  bytes: AsyncIterable<Uint8Array>,
): Promise<void> {
  const stream = heard(Readable.from(bytes, { objectMode: false }))
  await store.putPermanent(parseCid(key), stream).finally(() => stream.destroy())
}

// S3 itself reports success for a key that it lacks, but some stores that speak its protocol do not.
function unlessAbsent(error: Error): void {
  if (error.name !== 'NoSuchKey' && error.name !== 'NotFound') throw error
}

async function flushToDisk(path: string): Promise<void> {
  const handle = await open(path, 'r')
  await handle.sync().finally(() => handle.close())
}
