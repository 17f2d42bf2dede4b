import { selectBlob } from '../../../features/blobs/blob-rows.js'
import { adoptBlob } from '../../../features/blobs/blob-writer.js'
import type { StagedBlob } from '../../../features/blobs/loose-objects.js'
import { noteSharer } from '../../../features/inbox/inbox-writer.js'
import type { RecordContent } from '../../../features/records/record-rows.js'
import { saveClient, selectClient } from '../../../features/sync/write-clients.js'
import { concreteMimeType } from '../../../formats/media-types.js'
import { BATCH_BYTES } from '../../../limits.js'
import type { Transactor } from '../../../store/transactor.js'
import type { Requester, WriteContext } from '../../../store/write-context.js'
import { chunked } from '../../../util/async.js'
import { decodeBlock } from '../file/export-file.js'
import { type Block, type ExportPage, type ItemOf, unwrapped } from '../file/format.js'
import { decodeRecord } from '../file/import-checks.js'
import { DocumentAdditions } from './document-additions.js'
import { addFileSettings, addFileVersion } from './history-additions.js'
import { Sides } from './sides.js'

// Each item takes several statements, so a page is too much for one turn of the event loop.
const ITEMS_PER_WRITE = 50

/** A record of the file. Its value is decoded only if it is wanted. */
export interface IncomingRecord extends Omit<ItemOf<'records'>, 'cid'> {
  cid: string
  content(): Promise<RecordContent>
}

/** The pages that each merge applies in its own way. `pages` must handle every other kind. */
type MergedKind =
  'cliques' | 'members' | 'nestings' | 'invites' | 'permissions' | 'mutes' | 'blocks'

export interface PageHandlers {
  record(ctx: WriteContext, record: IncomingRecord): Promise<void>
  sides?: Sides
  other?(page: Extract<ExportPage, { kind: MergedKind }>): Promise<void>
}

function isAtRecordKey<T>(item: T): item is T & { collection: string; rkey: string } {
  return typeof item === 'object' && item !== null && 'rkey' in item
}

function prefetchAt(
  ctx: WriteContext,
  item: { collection: string; rkey: string; grantee?: string },
): Promise<unknown>[] {
  const { grantee } = item
  return [ctx.head(item), grantee ? ctx.entry({ ...item, grantee }) : ctx.entries(item)]
}

/** Writes a verified export to an account, in small transactions. A merge says what to write. */
export class ImportWrites {
  readonly owner: string

  /** Staged blobs are taken out of `staged` as they are claimed. */
  constructor(
    private readonly transactor: Transactor,
    private readonly caller: Requester,
    private readonly staged: Map<string, StagedBlob>,
  ) {
    this.owner = caller.did
  }

  write<T>(change: (ctx: WriteContext) => Promise<T>): Promise<T> {
    const { owner, caller } = this
    return this.transactor.transact(owner, change, { caller, isUnattributed: true, isBulk: true })
  }

  async each<T>(
    items: T[],
    apply: (ctx: WriteContext, item: T) => Promise<unknown>,
  ): Promise<void> {
    for (const batch of chunked(items, ITEMS_PER_WRITE)) {
      await this.write(async (ctx) => {
        await Promise.all(batch.filter(isAtRecordKey).flatMap((item) => prefetchAt(ctx, item)))
        for (const item of batch) await apply(ctx, item)
      })
    }
  }

  /** Blobs, documents, sharers and clients are only ever added, so they need no handler. */
  async pages(blocks: AsyncGenerator<Block, void>, handlers: PageHandlers): Promise<void> {
    const documents = new DocumentAdditions()
    for await (const block of blocks) {
      const page = unwrapped(decodeBlock(block)) as ExportPage
      if (page.kind === 'records') await this.#records(page.items, blocks, handlers)
      else if (page.kind === 'blobs') await this.#blobs(page.items)
      else if (page.kind === 'versions')
        await this.each(page.items, (ctx, item) => addFileVersion(ctx, item, handlers.sides))
      else if (page.kind === 'documents') {
        const byDocument = Map.groupBy(
          page.items,
          (one) => `${one.collection} ${one.rkey} ${one.deletedAt}`,
        )
        await this.each([...byDocument.values()], (ctx, items) => documents.add(ctx, items))
      } else if (page.kind === 'settings')
        await this.each(page.items, (ctx, item) => addFileSettings(ctx, item, handlers.sides))
      else if (page.kind === 'clients') await this.each(page.items, addClient)
      else if (page.kind === 'shares') {
        await this.each(page.items, ({ tx, owner, now }, { did, collection }) =>
          noteSharer(tx, { recipient: owner, collection, sender: did }, now),
        )
      } else await handlers.other?.(page)
    }
  }

  #author(did?: string): string {
    return did && did !== this.owner ? did : ''
  }

  async #blobs(items: ItemOf<'blobs'>[]): Promise<void> {
    const claimed: string[] = []
    await this.each(items, async (ctx, { cid, mimeType, storedBy }) => {
      const staged = this.staged.get(cid.toString())
      if (!staged || (await ctx.tx.first(selectBlob, staged))?.taken_down) return
      const blob = await adoptBlob(ctx, staged, concreteMimeType(mimeType), {
        storedBy: this.#author(storedBy),
      })
      if (blob.storage_key === staged.storageKey) claimed.push(blob.cid)
    })
    for (const cid of claimed) this.staged.delete(cid)
  }

  async #records(
    items: ItemOf<'records'>[],
    blocks: AsyncGenerator<Block, void>,
    handlers: PageHandlers,
  ): Promise<void> {
    const batch: IncomingRecord[] = []
    let bytes = 0
    for (const item of items) {
      const block = (await blocks.next()).value!
      const { collection, rkey } = item
      const cid = item.cid.toString()
      const now = this.transactor.clock.now() * 1000
      const updatedAt = Math.min(item.updatedAt, now)
      const content = async (): Promise<RecordContent> => ({
        collection,
        rkey,
        cid,
        updatedAt,
        created_by: this.#author(item.createdBy),
        updated_by: this.#author(item.updatedBy),
        clique: item.clique ?? '',
        received_at: Math.min(item.receivedAt ?? 0, now),
        ...(await decodeRecord(block)),
      })
      batch.push({ ...item, cid, updatedAt, content })
      if ((bytes += block.bytes.length) < BATCH_BYTES && item !== items.at(-1)) continue
      await this.each(batch.splice(0), handlers.record)
      bytes = 0
    }
  }
}

async function addClient(
  { tx, owner, now }: WriteContext,
  { id, did, last, at, refused }: ItemOf<'clients'>,
): Promise<void> {
  const old = await tx.first(selectClient, { owner, id })
  if (old && old.last_number >= last) return
  const refusals = refused.map(({ n, error }) => ({ n, error }))
  await saveClient(
    tx,
    {
      owner,
      id,
      did,
      last_number: last,
      at: Math.min(at, now),
      refused: JSON.stringify(refusals),
      forgotten_through: old?.forgotten_through ?? 0,
    },
    old,
  )
}
