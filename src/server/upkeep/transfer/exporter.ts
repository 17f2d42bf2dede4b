import { hash } from 'node:crypto'
import { Readable } from 'node:stream'
import { encode } from '@atproto/lex-cbor'
import { type Cid, type LexValue, cidForRawHash } from '@atproto/lex-data'
import { writeCarStream } from '@atproto/repo'
import type { Caller } from '../../access/callers/caller.js'
import type { ReadLog } from '../../features/audit/read-log.js'
import { BlobBytes } from '../../features/blobs/blob-bytes.js'
import { selectBlob } from '../../features/blobs/blob-rows.js'
import { blobStoreFailure } from '../../features/blobs/loose-objects.js'
import { selectUsedKeys } from '../../features/cliques/chosen-keys.js'
import { MOST_CLIQUE_SHARERS, selectCliqueSharers } from '../../features/cliques/joined-cliques.js'
import { viewOf } from '../../features/homes/home-reader.js'
import { exportedCollections } from '../../features/homes/whole-home.js'
import type { InboxReader } from '../../features/inbox/inbox-reader.js'
import { cidOfCbor, jsonToCbor } from '../../formats/data-model.js'
import { BATCH_ROWS, LARGE_BYTES } from '../../limits.js'
import { selectHome } from '../../store/homes.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { selectAccount } from '../../store/transactor.js'
import { beforeLongStep, type AccountLimiter } from '../../util/account-limiter.js'
import { chunked, pacer } from '../../util/async.js'
import { ByteReader } from '../../util/bytes.js'
import type { Clock } from '../../util/clock.js'
import { ExportPages, type PageWithValues, pageOf } from './export-pages.js'
import { framedSize } from './file/car.js'
import { decodeCbor } from './file/cbor.js'
import {
  BLOB_CHUNK_BYTES,
  type Block,
  FORMAT_VERSION,
  type FileLineage,
  type ItemOf,
  MANIFEST_TYPE,
  type Manifest,
  wrapped,
} from './file/format.js'
import { type Spool, coalesce } from './file/spool.js'

const EXPORTED_SHARES = 1000

export interface Download {
  /** Sent ahead, so that a download that breaks off shows as one, even through an HTTP/1.0 proxy. */
  size: number
  bytes: AsyncIterable<Uint8Array>
}

export class Exporter {
  constructor(
    private readonly db: Database,
    private readonly bytes: BlobBytes,
    private readonly inbox: InboxReader,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
    private readonly clock: Clock,
  ) {}

  /** Copies the account to the spool first, so that a slow download holds no snapshot open. */
  async export(caller: Caller, spool: Spool, aborted: AbortSignal): Promise<Download> {
    const owner = caller.did
    const { items } = await this.inbox.list(caller, { limit: EXPORTED_SHARES })
    const shares = chunked(
      items.map(({ did, collection }) => ({ did, collection })),
      BATCH_ROWS,
    )
    const pages: Cid[] = []
    const blobPages = new Set<string>()
    const pause = pacer()
    let size = 0
    async function* toBlocks(source: AsyncIterable<PageWithValues>): AsyncGenerator<Block> {
      for await (const { page, records = [] } of source) {
        aborted.throwIfAborted()
        if (page.items.length === 0) continue
        await pause()
        const block = cborBlock(wrapped(page))
        pages.push(block.cid)
        size += framedSize(block.bytes.length)
        if (page.kind === 'blobs') {
          blobPages.add(block.cid.toString())
          for (const blob of page.items) size += framedBlobSize(blob.size)
        }
        yield block
        for (const [index, { json }] of records.entries()) {
          await (json.length < LARGE_BYTES ? pause() : beforeLongStep(owner))
          const { cid } = page.items[index] as ItemOf<'records'>
          const value: unknown = JSON.parse(json)
          await pause()
          const bytes = jsonToCbor(value)
          size += framedSize(bytes.length)
          yield { cid, bytes }
        }
      }
    }
    const copy = async (tx: Reader): Promise<FileLineage | undefined> => {
      const account = await tx.first(selectAccount, { owner })
      const collections = await exportedCollections(tx, caller)
      const own = account && new ExportPages(tx, account, this.clock.now(), collections)
      async function* everything(): AsyncGenerator<PageWithValues> {
        if (own) yield* own.read()
        yield* shares.map((batch) => pageOf('shares', batch))
      }
      await spool.fill(toBlocks(everything()))
      return own?.lineage()
    }
    const lineage = await this.limiter.run(owner, () => this.db.snapshot(copy))
    const sharers = caller.scopes.collections
      ? []
      : await this.db.all(selectCliqueSharers, { member: owner })
    const used = caller.scopes.collections ? [] : await this.db.all(selectUsedKeys, { owner })
    const manifest = cborBlock({
      $type: MANIFEST_TYPE,
      version: FORMAT_VERSION,
      did: owner,
      pages,
      home: caller.steward && (await this.#home(owner)),
      lineage,
      cliqueOwners: sharers.slice(0, MOST_CLIQUE_SHARERS).map((row) => row.owner),
      usedCliqueKeys: used.length > 0 ? used.map(({ key }) => key) : undefined,
    })
    for await (const start of writeCarStream(manifest.cid, Readable.from([manifest])))
      size += start.length
    if (caller.steward) this.readLog.noteExport(caller.steward.did, owner)
    const blocks = this.#withBlobs(owner, manifest, spool, blobPages)
    return { size, bytes: coalesce(writeCarStream(manifest.cid, blocks)) }
  }

  async #home(owner: string): Promise<Manifest['home']> {
    const row = await this.db.first(selectHome, { owner })
    const { name, collections, stewards, isOwn, rotationKeys } = await viewOf(
      this.db,
      row!,
      this.clock.now(),
    )
    return { name, collections, stewards, isOwn, rotationKeys } as Manifest['home']
  }

  async *#withBlobs(
    owner: string,
    manifest: Block,
    spool: Spool,
    blobPages: Set<string>,
  ): AsyncGenerator<Block> {
    yield manifest
    for await (const block of spool.read()) {
      yield block
      if (blobPages.size === 0 || !blobPages.delete(block.cid.toString())) continue
      const { items } = decodeCbor(block.bytes) as { items: ItemOf<'blobs'>[] }
      for (const { cid } of items) yield* this.#chunksOf(owner, cid.toString())
    }
  }

  async *#chunksOf(owner: string, cid: string): AsyncGenerator<Block> {
    const blob = await this.db.first(selectBlob, { owner, cid })
    if (!blob) throw blobStoreFailure(new Error(`The blob ${cid} was deleted during the export`))
    if (blob.size === 0) return
    const reader = new ByteReader(await this.bytes.readVerified(blob))
    try {
      for (let left = blob.size; left > 0; left -= BLOB_CHUNK_BYTES) {
        // Asking for more than is left makes the last part wait for the check of the hash.
        const part = await reader.read(left > BLOB_CHUNK_BYTES ? BLOB_CHUNK_BYTES : left + 1)
        if (part.length > left)
          throw new Error(`The object ${owner}/${blob.storage_key} is too long`)
        yield rawBlock(part)
      }
    } finally {
      await reader.close()
    }
  }
}

function framedBlobSize(size: number): number {
  const rest = size % BLOB_CHUNK_BYTES
  const whole = (size - rest) / BLOB_CHUNK_BYTES
  return whole * framedSize(BLOB_CHUNK_BYTES) + (rest > 0 ? framedSize(rest) : 0)
}

function cborBlock(value: object): Block {
  const bytes = encode(value as LexValue)
  return { cid: cidOfCbor(bytes), bytes }
}

function rawBlock(bytes: Uint8Array): Block {
  return { cid: cidForRawHash(hash('sha256', bytes, 'buffer')), bytes }
}
