import type { Ledger, OwnerWrite } from '../accounts/ledger.js'
import { selectBlob } from '../blobs/blob-rows.js'
import { adoptBlob, concreteMimeType } from '../blobs/blob-writer.js'
import type { StagedBlob } from '../blobs/loose-objects.js'
import { addMembers, insertClique, selectClique } from '../cliques/clique-rows.js'
import { isInForce, putEntry, selectEntry } from '../grants/entries.js'
import { noteSharer, setMute } from '../inbox/inbox-writer.js'
import { BATCH_BYTES } from '../limits.js'
import { selectHead, storeRecord } from '../records/record-rows.js'
import { chunked } from '../util/async.js'
import { decodeBlock } from './export-file.js'
import type { Block, ExportPage, ItemOf } from './format.js'
import { decodeRecord } from './import-checks.js'

// Each item takes several statements, so a page is too much for one turn of the event loop.
const ITEMS_PER_WRITE = 50

/** Merges a verified export into an account. It only adds, so doing it twice changes nothing more. */
export class ImportApplier {
  /** Records that are newer here. The export's allows were not meant for them. */
  readonly #newerHere = new Set<string>()

  /** Staged blobs are taken out of `staged` as they are claimed. */
  constructor(
    private readonly ledger: Ledger,
    private readonly owner: string,
    private readonly staged: Map<string, StagedBlob>,
  ) {}

  async apply(blocks: AsyncGenerator<Block>): Promise<void> {
    for await (const block of blocks) {
      const page = decodeBlock(block) as ExportPage
      if (page.kind === 'records') await this.#records(page.items, blocks)
      else if (page.kind === 'cliques') await this.#each(page.items, addClique)
      else if (page.kind === 'members') await this.#members(page.items)
      else if (page.kind === 'blobs') await this.#blobs(page.items)
      else if (page.kind === 'permissions')
        await this.#each(page.items, (write, item) => this.#entry(write, item))
      else if (page.kind === 'shares') {
        await this.#each(page.items, ({ tx, owner }, { did, collection }) =>
          noteSharer(tx, { recipient: owner, collection, sender: did }),
        )
      } else
        await this.#each(page.items, ({ tx, owner }, { did }) => setMute(tx, { owner, did }, true))
    }
  }

  async #each<T>(
    items: T[],
    apply: (write: OwnerWrite, item: T) => Promise<unknown>,
  ): Promise<void> {
    for (const batch of chunked(items, ITEMS_PER_WRITE)) {
      await this.ledger.write(this.owner, async (write) => {
        for (const item of batch) await apply(write, item)
      })
    }
  }

  #members(items: ItemOf<'members'>[]): Promise<void> {
    return this.#each(
      [...Map.groupBy(items, ({ clique }) => clique)],
      async (write, [clique, members]) => {
        const row = await write.tx.first(selectClique, { clique })
        if (row?.deleted === 0)
          await addMembers(
            write,
            row,
            members.map(({ did }) => did),
          )
      },
    )
  }

  async #blobs(items: ItemOf<'blobs'>[]): Promise<void> {
    const claimed: string[] = []
    await this.#each(items, async (write, { cid, mimeType }) => {
      const staged = this.staged.get(cid.toString())
      if (!staged || (await write.tx.first(selectBlob, staged))?.taken_down) return
      const blob = await adoptBlob(write, staged, concreteMimeType(mimeType))
      if (blob.storage_key === staged.storageKey) claimed.push(blob.cid)
    })
    for (const cid of claimed) this.staged.delete(cid)
  }

  async #records(items: ItemOf<'records'>[], blocks: AsyncGenerator<Block>): Promise<void> {
    const batch: [ItemOf<'records'>, Block][] = []
    let bytes = 0
    for (const item of items) {
      const block: Block = (await blocks.next()).value
      batch.push([item, block])
      if ((bytes += block.bytes.length) < BATCH_BYTES && item !== items.at(-1)) continue
      await this.#each(batch.splice(0), (write, pair) => this.#record(write, ...pair))
      bytes = 0
    }
  }

  async #record(write: OwnerWrite, item: ItemOf<'records'>, block: Block): Promise<void> {
    const { collection, rkey } = item
    const cid = item.cid.toString()
    const updatedAt = Math.min(item.updatedAt, write.now * 1000)
    const old = await write.tx.first(selectHead, { owner: this.owner, collection, rkey })
    if (old?.cid === cid) return
    if (old && old.updated_at >= updatedAt) this.#newerHere.add(`${collection}/${rkey}`)
    else await storeRecord(write, { collection, rkey, cid, updatedAt, ...decodeRecord(block) }, old)
  }

  async #entry(write: OwnerWrite, item: ItemOf<'permissions'>): Promise<void> {
    const { collection, rkey, effect, expiresAt = null } = item
    if (!isInForce({ expires_at: expiresAt }, write.now)) return
    if (effect === 'allow' && this.#newerHere.has(`${collection}/${rkey}`)) return
    const old = await write.tx.first(selectEntry, { ...item, owner: this.owner })
    // An entry that is here already stays, unless the export's is the stricter.
    if (old && isInForce(old, write.now) && (old.effect === 'deny' || effect === 'allow')) return
    await putEntry(write, item, effect, expiresAt)
  }
}

async function addClique(write: OwnerWrite, { clique, name }: ItemOf<'cliques'>): Promise<void> {
  if (!(await write.tx.first(selectClique, { clique }))) await insertClique(write, clique, name)
}
