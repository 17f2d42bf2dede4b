import { createHash } from 'node:crypto'
import { decode, encode } from '@atproto/lex-cbor'
import { type Cid, type LexValue, cidForRawHash } from '@atproto/lex-data'
import { writeCarStream } from '@atproto/repo'
import type { Caller } from '../auth/caller.js'
import { selectBlob } from '../blobs/blob-rows.js'
import { blobStoreFailure } from '../blobs/loose-objects.js'
import { readVerified } from '../blobs/verified.js'
import type { Database } from '../db/database.js'
import type { BlobStorage } from '../host/blob-storage.js'
import type { InboxReader } from '../inbox/inbox-reader.js'
import { BATCH_ROWS } from '../limits.js'
import { cidOfCbor, jsonToCbor } from '../records/data-model.js'
import { chunked, pacer } from '../util/async.js'
import { ExportPages, type PageWithValues, pageOf } from './export-pages.js'
import {
  BLOB_CHUNK_BYTES,
  type Block,
  FORMAT_VERSION,
  type ItemOf,
  MANIFEST_TYPE,
} from './format.js'
import { type Spool, coalesce } from './spool.js'

const EXPORTED_SHARES = 1000

export class Exporter {
  constructor(
    private readonly db: Database,
    private readonly storage: BlobStorage,
    private readonly inbox: InboxReader,
  ) {}

  /** Copies the account to the spool first, so that a slow download holds no snapshot open. */
  async export(
    caller: Caller,
    spool: Spool,
    aborted: AbortSignal,
  ): Promise<AsyncIterable<Uint8Array>> {
    const owner = caller.did
    const { items } = await this.inbox.list(caller, { limit: EXPORTED_SHARES })
    const shares = chunked(
      items.map(({ did, collection }) => ({ did, collection })),
      BATCH_ROWS,
    )
    const pages: Cid[] = []
    const blobPages = new Set<string>()
    const pause = pacer()
    async function* toBlocks(source: AsyncIterable<PageWithValues>): AsyncGenerator<Block> {
      for await (const { page, records = [] } of source) {
        aborted.throwIfAborted()
        if (page.items.length === 0) continue
        await pause()
        const block = cborBlock(page)
        pages.push(block.cid)
        if (page.kind === 'blobs') blobPages.add(block.cid.toString())
        yield block
        for (const [index, { json }] of records.entries()) {
          await pause()
          const { cid } = page.items[index] as ItemOf<'records'>
          yield { cid, bytes: jsonToCbor(JSON.parse(json)) }
        }
      }
    }
    await this.db.snapshot((tx) => {
      async function* everything(): AsyncGenerator<PageWithValues> {
        yield* new ExportPages(tx, owner, caller.scopes.collections).read()
        yield* shares.map((batch) => pageOf('shares', batch))
      }
      return spool.fill(toBlocks(everything()))
    })
    const manifest = cborBlock({ $type: MANIFEST_TYPE, version: FORMAT_VERSION, did: owner, pages })
    return coalesce(
      writeCarStream(manifest.cid, this.#withBlobs(owner, manifest, spool, blobPages)),
    )
  }

  async *#withBlobs(
    owner: string,
    manifest: Block,
    spool: Spool,
    blobPages: Set<string>,
  ): AsyncGenerator<Block> {
    yield manifest
    for await (const block of await spool.read()) {
      yield block
      if (blobPages.size === 0 || !blobPages.delete(block.cid.toString())) continue
      const { items } = decode(block.bytes) as { items: ItemOf<'blobs'>[] }
      for (const { cid } of items) yield* this.#chunksOf(owner, cid.toString())
    }
  }

  async *#chunksOf(owner: string, cid: string): AsyncGenerator<Block> {
    const blob = await this.db.first(selectBlob, { owner, cid })
    if (!blob) throw blobStoreFailure(new Error(`The blob ${cid} was deleted during the export`))
    for await (const part of await readVerified(this.storage, blob)) {
      for (let start = 0; start < part.length; start += BLOB_CHUNK_BYTES) {
        yield rawBlock(part.subarray(start, start + BLOB_CHUNK_BYTES))
      }
    }
  }
}

function cborBlock(value: object): Block {
  const bytes = encode(value as LexValue)
  return { cid: cidOfCbor(bytes), bytes }
}

function rawBlock(bytes: Uint8Array): Block {
  return { cid: cidForRawHash(createHash('sha256').update(bytes).digest()), bytes }
}
