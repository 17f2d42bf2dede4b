import { RANK } from '../../../protocol/roles.js'
import { HIGHEST_RANK } from '../../access/policy.js'
import { invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import type { Rank } from '../../store/sql/schema.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import {
  noteRevision,
  noteRoster,
  refreshMembers,
  roomToInherit,
  selectMembers,
} from './member-rows.js'
import { NestingGraph } from './nesting-graph.js'

export const selectNesting = selectByKey('nesting')
const upsertNesting = upsertRow('nesting')
const deleteNesting = deleteByKey('nesting')

/** Makes `inner_clique` a member of `clique`. Without a role, one that is in it keeps its own. */
export async function nest(
  ctx: WriteContext,
  clique: string,
  inner_clique: string,
  asked?: Rank,
  stamp = ctx.stamp,
): Promise<void> {
  const { tx, owner } = ctx
  const key = { owner, clique, inner_clique }
  const old = await tx.first(selectNesting, key)
  const role = Math.min(asked ?? old?.role ?? RANK.reader, HIGHEST_RANK.nestedClique)
  const problem = !old && (await NestingGraph.of(tx, owner)).problemWith(key)
  if (problem) throw invalid(problem)
  await tx.run(upsertNesting, { ...key, role, stamp })
  if (old?.role === role) return
  await roomToInherit(ctx)
  await passOn(ctx, [clique], inner_clique)
  noteRoster(ctx, clique, inner_clique, old?.role, role)
}

export async function unnest(
  ctx: WriteContext,
  clique: string,
  inner_clique: string,
): Promise<void> {
  if (!(await ctx.tx.run(deleteNesting, { owner: ctx.owner, clique, inner_clique }))) return
  await passOn(ctx, [clique], inner_clique)
  noteRoster(ctx, clique, inner_clique, RANK.reader)
}

/** For a clique that is being deleted. Its own rows are left to the purge. */
export async function unnestAll(ctx: WriteContext, clique: string): Promise<void> {
  const { tx, owner } = ctx
  const graph = await NestingGraph.of(tx, owner)
  const outers = graph.around(clique)
  for (const outer of outers) {
    await tx.run(deleteNesting, { owner, clique: outer, inner_clique: clique })
    noteRoster(ctx, outer, clique, RANK.reader)
  }
  if (outers.length > 0) await passOn(ctx, outers, clique)
  for (const inner_clique of graph.inside(clique))
    await tx.run(deleteNesting, { owner, clique, inner_clique })
}

async function passOn(ctx: WriteContext, outers: string[], inner: string): Promise<void> {
  const { tx, owner } = ctx
  const members = await tx.all(selectMembers, {
    clique: inner,
    after: '',
    limit: LIMITS.membersPerClique,
  })
  await refreshMembers(
    ctx,
    await NestingGraph.of(tx, owner),
    outers,
    members.map(({ did }) => did),
  )
  for (const outer of outers) await noteRevision(ctx, outer)
}
