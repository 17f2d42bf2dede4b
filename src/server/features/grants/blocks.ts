// The only writer of blocks.

import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { selectSteward } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, int, statement } from '../../store/sql/statement.js'
import { deleteByKey, insertRow, selectByKey } from '../../store/sql/tables.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'

export type Block = Schema['block']
type NewBlock = Pick<Block, 'did'> & Partial<Block>

const MOST_BLOCKS = 1000

export const selectBlock = selectByKey('block')
export const selectBlocks = statement(
  (p: Slots<{ owner: string; after: string; limit: number }>) => sql<Block>`
    select * from block where owner = ${p.owner} and did > ${p.after} order by did limit ${int(p.limit)}`,
)
const countBlocks = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ count: number }>`select count(*) as count from block where owner = ${p.owner}`,
)
const insertBlock = insertRow('block')
const deleteBlock = deleteByKey('block')

/** Resolves to whether it is new. */
export async function addBlock(
  ctx: WriteContext,
  { did, since = ctx.now, stamp = ctx.stamp }: NewBlock,
): Promise<boolean> {
  const { tx, owner } = ctx
  if (did === owner || (await tx.first(selectBlock, { owner, did }))) return false
  await tx.run(insertBlock, { owner, did, since, stamp })
  ctx.events.push({ kind: 'block', action: 'block', did })
  return true
}

export async function liftBlock({ tx, owner, events }: WriteContext, did: string): Promise<void> {
  if (await tx.run(deleteBlock, { owner, did }))
    events.push({ kind: 'block', action: 'unblock', did })
}

/** A merge must drop no block of either side, so it has room for both. */
export async function importBlock(ctx: WriteContext, block: NewBlock): Promise<void> {
  if (await ctx.tx.first(selectSteward, { owner: ctx.owner, did: block.did })) return
  if (await addBlock(ctx, block)) await assertFewBlocks(ctx, 2 * MOST_BLOCKS)
}

async function assertFewBlocks({ tx, owner }: WriteContext, most: number): Promise<void> {
  if ((await tx.first(countBlocks, { owner }))!.count <= most) return
  throw invalid(
    `An account can block at most ${MOST_BLOCKS} others. Remove someone's access, and lift their block`,
  )
}

export class Blocks {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
  ) {}

  async set(caller: Caller, did: string, isBlocked: boolean): Promise<void> {
    const owner = caller.did
    caller.scopes.assertShare('*')
    const change = async (ctx: WriteContext): Promise<void> => {
      if (!isBlocked) return liftBlock(ctx, did)
      if (did === owner) throw invalid('You cannot block yourself')
      if (await ctx.tx.first(selectSteward, { owner, did }))
        throw invalid('A steward cannot be blocked. Take them off the stewards first')
      if (await addBlock(ctx, { did })) await assertFewBlocks(ctx, MOST_BLOCKS)
    }
    await this.transactor.transact(owner, change, { caller })
  }

  async list(caller: Caller, limit: number, cursor?: string): Promise<Page<Block>> {
    caller.scopes.assertRead('*')
    const [after = ''] = parseKeyCursor(cursor, 1)
    const rows = await this.db.all(selectBlocks, { owner: caller.did, after, limit: limit + 1 })
    return toPage(rows, limit, ({ did }) => [did])
  }
}
