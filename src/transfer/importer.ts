import type { Readable } from 'node:stream'
import { type Cid, isRawCid } from '@atproto/lex-data'
import { type Ledger, quotaExceeded } from '../accounts/ledger.js'
import type { Caller } from '../auth/caller.js'
import { selectBlob } from '../blobs/blob-rows.js'
import { concreteMimeType } from '../blobs/blob-writer.js'
import type { LooseObjects, StagedBlob } from '../blobs/loose-objects.js'
import type { Reader } from '../db/database.js'
import { selectHead } from '../records/record-rows.js'
import { pacer } from '../util/async.js'
import { ExportFile, invalidExport } from './export-file.js'
import type { Block, ItemOf } from './format.js'
import { ImportApplier } from './import-applier.js'
import { PageChecker, checkRecord } from './import-checks.js'
import type { Spool } from './spool.js'

export type ImportCounts = Record<'records' | 'blobs' | 'permissions' | 'cliques', number>

interface Progress {
  caller: Caller
  file: ExportFile
  counts: ImportCounts
  staged: Map<string, StagedBlob>
}

export class Importer {
  constructor(
    private readonly db: Reader,
    private readonly ledger: Ledger,
    private readonly loose: LooseObjects,
    private readonly blobLimit: number,
  ) {}

  /** Verifies the whole file into the spool and the staging area, and only then applies it. */
  async import(caller: Caller, body: Readable, spool: Spool): Promise<ImportCounts> {
    // An export holds cliques, and those can open any collection.
    caller.scopes.assertWrite('*', 'create')
    caller.scopes.assertWrite('*', 'update')
    const [file, pages] = await ExportFile.open(body, caller.did)
    const counts = { records: 0, blobs: 0, permissions: 0, cliques: 0 }
    const staged = new Map<string, StagedBlob>()
    try {
      await spool.fill(this.#verify(pages, { caller, file, counts, staged }))
      await new ImportApplier(this.ledger, caller.did, staged).apply(await spool.read())
      return counts
    } finally {
      await file.close()
      for (const blob of staged.values()) await this.loose.discard(blob)
    }
  }

  async *#verify(pages: Cid[], progress: Progress): AsyncGenerator<Block> {
    const { caller, file, counts } = progress
    const owner = caller.did
    const { bytes: used, quota = Infinity } = await this.ledger.usage(owner)
    let inFile = 0
    let added = 0
    const reserve = (size: number, replaced = 0): void => {
      inFile += size
      added += size - replaced
      if (added > 0 && Math.max(inFile, used + added) > quota) throw quotaExceeded(quota)
    }
    const checker = new PageChecker(owner)
    const pause = pacer()
    for (const cid of pages) {
      const pageBlock = await file.next(cid)
      const page = checker.parse(pageBlock)
      if (page.kind in counts) counts[page.kind as keyof ImportCounts] += page.items.length
      yield pageBlock
      for (const item of page.kind === 'records' ? page.items : []) {
        const block = await file.next(item.cid)
        reserve(
          checkRecord(item, block),
          (await this.db.first(selectHead, { ...item, owner }))?.size,
        )
        yield block
        await pause()
      }
      for (const item of page.kind === 'blobs' ? page.items : []) {
        reserve(
          item.size,
          (await this.db.first(selectBlob, { owner, cid: item.cid.toString() }))?.size,
        )
        await this.#stageBlob(item, progress)
      }
      await pause()
    }
    await file.end()
  }

  async #stageBlob(
    { cid, mimeType, size }: ItemOf<'blobs'>,
    { caller, file, staged }: Progress,
  ): Promise<void> {
    caller.scopes.assertUpload(concreteMimeType(mimeType))
    if (size > this.blobLimit) {
      throw invalidExport(`the blob ${cid} is over this host's limit of ${this.blobLimit} bytes`)
    }
    if (staged.has(cid.toString())) throw invalidExport(`the blob ${cid} is listed twice`)
    async function* chunks(): AsyncGenerator<Uint8Array> {
      for (let left = size; left > 0;) {
        const { cid: chunkCid, bytes } = await file.next()
        if (!isRawCid(chunkCid) || bytes.length === 0)
          throw invalidExport(`a part of the blob ${cid} is missing`)
        left -= bytes.length
        yield bytes
      }
    }
    const blob = await this.loose.stage(caller.did, chunks())
    staged.set(cid.toString(), blob)
    if (blob.cid !== cid.toString() || blob.size !== size) {
      throw invalidExport(`the blob ${cid} does not match its hash`)
    }
  }
}
