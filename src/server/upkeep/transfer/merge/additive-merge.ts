import { rankOf } from '../../../../protocol/roles.js'
import { insertClique, selectClique } from '../../../features/cliques/clique-rows.js'
import { addMembers, selectAmong } from '../../../features/cliques/member-rows.js'
import { importBlock } from '../../../features/grants/blocks.js'
import { isInForce, putEntry } from '../../../features/grants/entries.js'
import { setMute } from '../../../features/inbox/inbox-writer.js'
import { storeRecord } from '../../../features/records/record-rows.js'
import { WriteContext } from '../../../store/write-context.js'
import type { Block, ItemOf } from '../file/format.js'
import type { ImportWrites, IncomingRecord } from './import-writes.js'

/** Merges an export that has no lineage. It cannot tell what was removed, so it only adds. */
export class AdditiveMerge {
  /** Records that are newer here. The export's allows were not meant for them. */
  readonly #newerHere = new Set<string>()

  constructor(private readonly writes: ImportWrites) {}

  async apply(blocks: AsyncGenerator<Block, void>): Promise<void> {
    const { writes } = this
    await writes.write(async ({ account, clock }) => void (account.untraced_until = clock))
    await writes.pages(blocks, {
      record: (ctx, record) => this.#record(ctx, record),
      other: (page) => {
        if (page.kind === 'cliques') return writes.each(page.items, addClique)
        if (page.kind === 'blocks')
          return writes.each(page.items, (ctx, { did, since }) => importBlock(ctx, { did, since }))
        if (page.kind === 'mutes')
          return writes.each(page.items, (ctx, { did }) => setMute(ctx, did, true))
        if (page.kind === 'permissions')
          return writes.each(page.items, (ctx, item) => this.#entry(ctx, item))
        // Only a file with a lineage has nestings and invites.
        if (page.kind !== 'members') return Promise.resolve()
        return writes.each([...Map.groupBy(page.items, ({ clique }) => clique)], addToClique)
      },
    })
  }

  async #record(ctx: WriteContext, record: IncomingRecord): Promise<void> {
    const { collection, rkey } = record
    const old = await ctx.head(record)
    if (old?.cid === record.cid) return
    if (old && old.updated_at >= record.updatedAt) this.#newerHere.add(`${collection}/${rkey}`)
    else await storeRecord(ctx, await record.content(), old)
  }

  async #entry(ctx: WriteContext, item: ItemOf<'permissions'>): Promise<void> {
    const { collection, rkey, effect, expiresAt = null } = item
    if (!isInForce({ expires_at: expiresAt }, ctx.now)) return
    if (effect === 'allow' && this.#newerHere.has(`${collection}/${rkey}`)) return
    const old = await ctx.entry(item)
    // An entry that is here already stays, unless the export's is the stricter.
    if (old && isInForce(old, ctx.now) && (old.effect === 'deny' || effect === 'allow')) return
    await putEntry(ctx, item, effect, { expiresAt, role: rankOf(item.role) })
  }
}

async function addClique(
  ctx: WriteContext,
  { clique, name, madeBy, collections }: ItemOf<'cliques'>,
): Promise<void> {
  if (!(await ctx.tx.first(selectClique, { clique })))
    await insertClique(ctx, { clique, name, madeBy, collections })
}

async function addToClique(
  ctx: WriteContext,
  [clique, members]: [string, ItemOf<'members'>[]],
): Promise<void> {
  const row = await ctx.tx.first(selectClique, { clique })
  if (row?.deleted !== 0) return
  const present = await ctx.tx.all(selectAmong, { clique, dids: members.map(({ did }) => did) })
  const added = members.filter(({ did }) => !present.some((one) => one.did === did))
  await addMembers(
    ctx,
    clique,
    added.map(({ did, role }) => ({ did, role: rankOf(role) })),
  )
}
