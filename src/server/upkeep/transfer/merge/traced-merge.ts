import type { Caller } from '../../../access/callers/caller.js'
import { Lineage, originOf, withLineage, withNewOrigin } from '../../../store/lineage.js'
import type { Reader } from '../../../store/sql/database.js'
import { WriteContext } from '../../../store/write-context.js'
import { AccountRows } from '../../account-rows.js'
import type { CliquePurger } from '../../clique-purger.js'
import type { Block, FileLineage } from '../file/format.js'
import { Additions } from './additions.js'
import { CliqueAdditions } from './clique-additions.js'
import type { FileIndex, Indexed } from './file-index.js'
import type { ImportWrites } from './import-writes.js'
import { Removals } from './removals.js'
import { Sides } from './sides.js'

export interface TracedFile {
  lineage: FileLineage
  index: FileIndex
  blocks: AsyncGenerator<Block, void>
}

/** Merges an export that has a lineage, so that each side's changes and removals hold. */
export class TracedMerge {
  constructor(
    private readonly db: Reader,
    private readonly cliques: CliquePurger,
    private readonly writes: ImportWrites,
  ) {}

  /** What narrows access goes first and what widens it last. Every step can be repeated. */
  async apply(
    caller: Caller,
    { lineage, index, blocks }: TracedFile,
    keepDeleted: boolean,
  ): Promise<{ removed: number; conflicts: number }> {
    const { writes } = this
    const file = new Lineage(
      lineage.seen.map(({ origin, clock }) => [origin, clock] as const),
      lineage.untracedUntil,
    )
    const account = await writes.write(async (ctx) => {
      const isBehindItself = (file.seen.get(originOf(ctx.account)) ?? 0) > ctx.account.clock
      if (isBehindItself) ctx.account = withNewOrigin(ctx.account)
      return ctx.account
    })
    const sides = new Sides(account, file, index, caller.isDeactivated)
    const remove = new Removals(sides, new AccountRows(this.db, caller.did), writes)
    const cliques = new CliqueAdditions(sides)
    const add = new Additions(sides, cliques, keepDeleted)
    const each = async <Kind extends keyof Indexed>(
      kind: Kind,
      apply: (ctx: WriteContext, item: Indexed[Kind]) => Promise<void>,
    ): Promise<void> => {
      for (const items of index.batches(kind)) await writes.each(items, apply)
    }

    await each('blocks', add.block.bind(add))
    await remove.records(caller.scopes)
    await remove.versions(caller.scopes)
    await remove.cliquesOfDeleted()
    await remove.entries('allow')
    await remove.invites()
    await each('cliques', cliques.clique.bind(cliques))
    await each('deny', add.entry.bind(add))
    await remove.members()
    for (const members of index.batches('members')) {
      await writes.each(
        [...Map.groupBy(members, ({ clique }) => clique)],
        cliques.members.bind(cliques),
      )
    }
    await remove.nestings()
    await each('nestings', cliques.nesting.bind(cliques))
    await writes.pages(blocks, { record: add.record.bind(add), sides })
    await each('allow', add.entry.bind(add))
    await remove.entries('deny')
    await remove.cliques(this.cliques)
    await remove.blocks()
    await remove.mutes()
    await each('mutes', add.mute.bind(add))
    await each('invites', cliques.invite.bind(cliques))
    // Last, so that a merge that is cut short claims to have seen nothing.
    await writes.write(async (ctx) => void (ctx.account = withLineage(ctx.account, file)))
    return { removed: sides.removed, conflicts: sides.conflicts }
  }
}
