import { dirname } from 'node:path'
import { XRPCError } from '@atproto/xrpc-server'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import { selectBlob } from '../../features/blobs/blob-rows.js'
import type { LooseObjects, StagedBlob } from '../../features/blobs/loose-objects.js'
import { UploadPolicy } from '../../features/blobs/upload-policy.js'
import { retireKey } from '../../features/cliques/chosen-keys.js'
import { noteCliqueSharer } from '../../features/cliques/joined-cliques.js'
import { lookupDocument, sizeOf } from '../../features/documents/document-rows.js'
import { assertSharesWhole } from '../../features/homes/whole-home.js'
import { HookRunner } from '../../features/hooks/hook-runner.js'
import { selectVersionHead } from '../../features/records/version-rows.js'
import { parseDid } from '../../formats/identifiers.js'
import { concreteMimeType } from '../../formats/media-types.js'
import type { PendingWrite } from '../../hook-types.js'
import type { Host } from '../../host/host.js'
import { LARGE_BYTES } from '../../limits.js'
import type { Settings } from '../../settings.js'
import { selectHome } from '../../store/homes.js'
import { lookupHead } from '../../store/lookups.js'
import { ScratchTable } from '../../store/scratch-table.js'
import type { Reader } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { beforeLongStep } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { counted } from '../../util/bytes.js'
import { scratchPath } from '../../util/nameless-file.js'
import type { CliquePurger } from '../clique-purger.js'
import { ExportFile, InvalidExport } from './file/export-file.js'
import type { Block, ExportPage, ItemOf, Manifest } from './file/format.js'
import { checkRecord, decodeRecord, PageChecker } from './file/import-checks.js'
import type { Spool } from './file/spool.js'
import { AdditiveMerge } from './merge/additive-merge.js'
import { FileIndex } from './merge/file-index.js'
import { ImportWrites } from './merge/import-writes.js'
import { TracedMerge } from './merge/traced-merge.js'

type Counts = Record<'records' | 'blobs' | 'permissions' | 'cliques', number>

/** `removed` and `conflicts` are left out if they are 0. */
export type ImportResult = Counts & { removed?: number; conflicts?: number }

export interface Upload {
  bytes: AsyncIterable<Uint8Array>
  /** 0 if the sender does not say. */
  size: number
  keepDeleted: boolean
}

interface Progress {
  caller: Caller
  file: ExportFile
  counts: Counts
  staged: Map<string, StagedBlob>
  index?: FileIndex
}

export class Importer {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly loose: LooseObjects,
    private readonly cliques: CliquePurger,
    private readonly policy: UploadPolicy,
    private readonly hooks: HookRunner,
    private readonly host: Pick<
      Host,
      'blobUploadLimit' | 'imports' | 'accountDbLocation' | 'sqliteDriverPath'
    >,
    private readonly settings: Pick<Settings, 'acceptImports' | 'maxImportBytes'>,
  ) {}

  /** Verifies the whole file into the spool and the staging area, and only then applies it. */
  async import(caller: Caller, upload: Upload, spool: Spool): Promise<ImportResult> {
    await this.#assertMayImport(caller)
    const [file, manifest] = await ExportFile.open(
      this.#admit(upload),
      caller.did,
      caller.steward?.did,
    )
    const { lineage } = manifest
    const cliqueOwners = (manifest.cliqueOwners ?? []).map(parseDid)
    const counts = { records: 0, blobs: 0, permissions: 0, cliques: 0 }
    const staged = new Map<string, StagedBlob>()
    const { sqliteDriverPath, accountDbLocation } = this.host
    const table =
      lineage && new ScratchTable(sqliteDriverPath(), scratchPath(dirname(accountDbLocation)))
    try {
      const index = table && new FileIndex(table, this.transactor.clock.now())
      await spool.fill(this.#verify(manifest, { caller, file, counts, staged, index }))
      const writes = new ImportWrites(this.transactor, caller, staged)
      if (caller.steward) await this.transactor.transact(caller.did, logImport, { caller })
      await writes.each(cliqueOwners, ({ tx, owner: member }, owner) =>
        noteCliqueSharer(tx, { member, owner }),
      )
      await writes.each(manifest.usedCliqueKeys ?? [], retireKey)
      if (!lineage || !index) {
        await new AdditiveMerge(writes).apply(spool.read())
        return counts
      }
      index.addWithheld(lineage)
      const merge = new TracedMerge(this.db, this.cliques, writes)
      const { removed, conflicts } = await merge.apply(
        caller,
        { lineage, index, blocks: spool.read() },
        upload.keepDeleted,
      )
      return { ...counts, removed: removed || undefined, conflicts: conflicts || undefined }
    } finally {
      table?.close()
      for (const blob of staged.values()) await this.loose.discard(blob)
    }
  }

  /** An export holds cliques, and those can open any collection. */
  async #assertMayImport({ did: owner, scopes, steward }: Caller): Promise<void> {
    if (steward)
      return assertSharesWhole(this.db, (await this.db.first(selectHome, { owner }))!, steward)
    scopes.assertWrite('*', 'create')
    scopes.assertShare('*')
  }

  #admit({ bytes, size }: Upload): AsyncIterable<Uint8Array> {
    const { imports } = this.host
    const { acceptImports = imports.isAccepted, maxImportBytes = imports.maxBytes } = this.settings
    if (!acceptImports)
      throw invalid('This host takes no imports (PEAR_ACCEPT_IMPORTS)', 'ImportsDisabled')
    const assertFits = (received: number): void => {
      if (maxImportBytes === undefined || received <= maxImportBytes) return
      const message = `This host takes imports of at most ${maxImportBytes} bytes (PEAR_MAX_IMPORT_BYTES)`
      throw new XRPCError(413, message, 'ImportTooLarge')
    }
    assertFits(size)
    return counted(bytes, assertFits)
  }

  async *#verify({ pages, lineage }: Manifest, progress: Progress): AsyncGenerator<Block> {
    const { caller, file, counts, index } = progress
    const owner = caller.did
    const { bytes: used, limits } = await this.transactor.usage(owner)
    let inFile = 0
    let added = 0
    const reserve = (size: number, replaced = 0): void => {
      inFile += size
      added += size - replaced
      if (added > 0) limits.assertAccountFits(Math.max(inFile, used + added))
    }
    const checker = new PageChecker(owner, lineage !== undefined)
    const pause = pacer()
    for (const cid of pages) {
      const pageBlock = await file.next(cid)
      const page = checker.parse(pageBlock)
      await pause()
      if (caller.steward) for (const nsid of collectionsIn(page)) caller.scopes.assertShare(nsid)
      if (page.kind in counts) counts[page.kind as keyof Counts] += page.items.length
      index?.add(page)
      yield pageBlock
      const records = page.kind === 'records' ? page.items : []
      const sizes = await this.#storedSizes(owner, records)
      for (const item of records) {
        const block = await file.next(item.cid)
        if (block.bytes.length >= LARGE_BYTES) await beforeLongStep(owner)
        reserve(await checkRecord(item, block), sizes.get(`${item.collection}/${item.rkey}`))
        if (this.hooks.has('beforeWrite'))
          await this.#review(
            caller,
            { ...item, owner },
            { action: 'import', value: JSON.parse((await decodeRecord(block)).json) },
          )
        yield block
        await pause()
      }
      for (const item of page.kind === 'versions' ? page.items : [])
        reserve(
          Buffer.byteLength(item.json ?? ''),
          (await this.db.first(selectVersionHead, { ...item, owner }))?.size,
        )
      for (const item of page.kind === 'documents' ? page.items : []) {
        // One that is here may have these updates already. The quota is checked again as they are written.
        const size = sizeOf(item.data)
        const key = { ...item, owner, deleted_at: item.deletedAt ?? 0 }
        reserve(size, (await this.db.first(lookupDocument.one, key)) ? size : 0)
        if (this.hooks.has('beforeWrite'))
          await this.#review(caller, key, {
            action: 'append',
            updates: [Buffer.from(item.data, 'base64')],
          })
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

  async #storedSizes(owner: string, records: ItemOf<'records'>[]): Promise<Map<string, number>> {
    const keys = JSON.stringify(
      records.map(({ collection, rkey }, index) => [index, owner, collection, rkey]),
    )
    const heads = records.length > 0 ? await this.db.all(lookupHead.many, { keys }) : []
    return new Map(heads.map(({ collection, rkey, size }) => [`${collection}/${rkey}`, size]))
  }

  async #review(
    caller: Caller,
    { owner, collection, rkey }: RecordKey,
    content: Pick<PendingWrite, 'action' | 'value' | 'updates'>,
  ): Promise<void> {
    const uri = recordUri({ owner, collection, rkey })
    const refusal = await this.hooks.ask('beforeWrite', {
      owner,
      actor: personOf(caller).did,
      collection,
      uri,
      ...content,
    })
    if (refusal) throw new InvalidExport(`this host refuses ${uri}: ${refusal.message}`)
  }

  async #stageBlob(item: ItemOf<'blobs'>, { caller, file, staged }: Progress): Promise<void> {
    const cid = item.cid.toString()
    const limit = this.host.blobUploadLimit
    caller.scopes.assertUpload(concreteMimeType(item.mimeType))
    if (item.size > limit)
      throw new InvalidExport(`the blob ${cid} is over this host's limit of ${limit} bytes`)
    if (staged.has(cid)) throw new InvalidExport(`the blob ${cid} is listed twice`)
    const { bytes, mimeType } = await this.policy.admit(file.blob(item), item.mimeType)
    const blob = await this.loose.stage(caller.did, bytes, { isBulk: true })
    staged.set(cid, blob)
    await this.policy.review(blob, mimeType, personOf(caller).did)
  }
}

async function logImport({ events }: WriteContext): Promise<void> {
  events.push({ kind: 'home', action: 'importRepo' })
}

/** Those that a page would write in, or open a clique for. */
function collectionsIn(page: ExportPage): Set<string> {
  if (page.kind === 'cliques') return new Set(page.items.flatMap((one) => one.collections ?? []))
  // These tell of other people's collections.
  if (page.kind === 'shares') return new Set()
  return new Set(page.items.flatMap((item) => ('collection' in item ? item.collection : [])))
}
