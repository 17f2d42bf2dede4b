// What one write or one atomic batch may cost. On SQLite, every account's writes wait for it.

import { invalid } from '../../errors.js'
import { itemsAdded } from '../../store/home-items.js'
import { selectWriter } from '../../store/storage-limits.js'
import type { WriteContext } from '../../store/write-context.js'
import { referencedBy } from '../blobs/blob-rows.js'
import { configOf } from '../indexes/config.js'
import type { Plan } from './write-plan.js'

export const MOST_PER_BATCH = { bytes: 20_000_000, indexedBytes: 2_000_000, rows: 5000 }

const WORDING = {
  bytes: 'patch, replace or delete at most # bytes of records',
  indexedBytes: 'patch, replace or delete at most # bytes of records in collections with indexes',
  rows: 'add or remove at most # grantees and blob references',
}

export function tooLargeBatch(limit: keyof typeof MOST_PER_BATCH): Error {
  const what = WORDING[limit].replace('#', String(MOST_PER_BATCH[limit]))
  return invalid(`One call can ${what}. Split it`, 'BatchTooLarge')
}

/** Adds up the work of a batch. Its first write always fits, since that cannot be split. */
export class BatchCost {
  readonly #spent = { bytes: 0, indexedBytes: 0, rows: 0 }
  #isFirst = true

  /** Throws before the write that would pass a limit. */
  async add(ctx: WriteContext, { key, old, content, grants, newClique = [] }: Plan): Promise<void> {
    const spent = this.#spent
    spent.rows += grants.length + newClique.length + (content?.blobs.length ?? 0)
    if (old) {
      spent.bytes += old.size
      if (configOf(await ctx.collection(key.collection)).paths.length > 0)
        spent.indexedBytes += old.size
      spent.rows += (await referencedBy(ctx.tx, key)).length
      if (!content) spent.rows += (await ctx.entries(key)).length
    }
    for (const limit of ['bytes', 'indexedBytes', 'rows'] as const)
      if (!this.#isFirst && spent[limit] > MOST_PER_BATCH[limit]) throw tooLargeBatch(limit)
    this.#isFirst = false
  }
}

/** The quota and the writer's allowance, for a write that must be refused alone. The transactor checks a whole transaction. */
export async function assertFits(ctx: WriteContext, plan: Plan): Promise<void> {
  const { tx, owner, author, account, limits } = ctx
  const { content, old, retention } = plan
  if (!content || plan.isUnchanged) return
  const items = account.is_home ? plan.grants.length + (old ? 0 : 1) : 0
  if (items > 0) limits.assertItemsFit(account.item_count + itemsAdded(ctx.events) + items)
  const freed = retention?.dropped ?? (old ? [old] : [])
  const growth = (rows: { size: number }[]): number =>
    rows.reduce((bytes, { size }) => bytes - size, Buffer.byteLength(content.json))

  const added = growth(freed)
  if (added > 0) limits.assertAccountFits(account.bytes + ctx.addedBytes + added)
  const theirs = growth(freed.filter(({ updated_by }) => updated_by === author))
  if (ctx.isByOwner || theirs <= 0) return
  const held = (await tx.first(selectWriter, { owner, did: author }))?.bytes ?? 0
  limits.assertWriterFits(held + (ctx.addedByWriter.get(author) ?? 0) + theirs)
}
