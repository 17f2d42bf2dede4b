// Keeps an invite from giving back what was taken from someone after it was made.

import { sql } from 'kysely'
import { rankIn, rankOverNested } from '../../access/clique-access.js'
import { actionOnRole, may } from '../../access/policy.js'
import { invalid } from '../../errors.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { deleteInvite, type Invite, markOf, saveInvite, selectInvites } from './invite-rows.js'
import { NestingGraph } from './nesting-graph.js'

/** One removal can rewrite them all. */
const MOST_NESTED_INVITES = 1000

const countInvites = statement(
  (p: Slots<{ owner: string; cliques: string[]; now: number }>, _, dialect) => sql<{
    count: number
    by_managers: number
  }>`
    select count(*) as count, count(nullif(i.created_by, i.owner)) as by_managers
    from ${dialect.itemsOf(p.cliques)} c
    ${dialect.lookUp('invite i', sql`i.owner = ${p.owner} and i.clique = c.value`)} where i.expires_at > ${p.now}`,
)

/** For people who have lost a place or a role: their own invites die, and those that the actor could revoke bar them. */
export async function narrowInvites(
  ctx: WriteContext,
  clique: string,
  dids: string[],
): Promise<void> {
  const { tx, owner } = ctx
  const invites = dids.length > 0 ? await tx.all(selectInvites, { owner, clique }) : []
  if (invites.length === 0) return
  const rank = await actorsRank(ctx, clique)
  const marks = marksOf(ctx, dids)
  const pause = pacer()
  for (const invite of invites) {
    if (dids.includes(invite.created_by)) await tx.run(deleteInvite, invite)
    else if (marks.length > 0 && mayNarrow(ctx, rank, invite)) await saveInvite(tx, invite, marks)
    await pause()
  }
}

/** `lost` has those who have lost a place or a role in each clique. An invite to one that is nested in it would give that back. */
export async function barFromNested(
  ctx: WriteContext,
  graph: NestingGraph,
  lost: Map<string, string[]>,
): Promise<void> {
  const { tx, owner } = ctx
  const barred = new Map<string, Set<string>>()
  const pause = pacer()
  for (const clique of graph.within(...lost.keys())) {
    const fromOutside = [...(barred.get(clique) ?? [])]
    for (const invite of fromOutside.length > 0
      ? await tx.all(selectInvites, { owner, clique })
      : []) {
      if (mayNarrow(ctx, rankOverNested(ctx), invite)) await saveInvite(tx, invite, fromOutside)
      await pause()
    }
    const isManaged = lost.has(clique) && may(await actorsRank(ctx, clique), 'manageMembers')
    const marks = [...fromOutside, ...(isManaged ? marksOf(ctx, lost.get(clique)!) : [])]
    for (const inner of graph.inside(clique))
      barred.set(inner, new Set([...(barred.get(inner) ?? []), ...marks]))
    await pause()
  }
}

/** After `clique` has gained an invite or a nested clique. */
export async function assertNestedInvitesFit(
  { tx, owner, isByOwner, now }: WriteContext,
  clique: string,
): Promise<void> {
  const { cliques } = await NestingGraph.of(tx, owner)
  if (!cliques.includes(clique)) return
  const { count, by_managers } = (await tx.first(countInvites, { owner, cliques, now }))!
  if (!isByOwner) assertManagersShare(by_managers, MOST_NESTED_INVITES)
  if (count <= MOST_NESTED_INVITES) return
  throw invalid(
    `An account's nested cliques, and those around them, have at most ${MOST_NESTED_INVITES} open invites in all. Revoke some first`,
  )
}

/** Half of each limit on invites is kept for the owner, so that no manager can stop them from inviting. */
export function assertManagersShare(count: number, limit: number): void {
  if (count <= limit / 2) return
  throw invalid(
    `Managers other than the owner can have at most ${limit / 2} of these ${limit} open invites. Revoke one first`,
  )
}

function actorsRank({ tx, owner, actor, isByOwner }: WriteContext, clique: string): Promise<Rank> {
  return rankIn(tx, clique, isByOwner ? owner : actor)
}

function mayNarrow({ now }: WriteContext, rank: Rank, invite: Invite): boolean {
  return invite.expires_at > now && may(rank, actionOnRole(invite.role))
}

/** Someone who leaves of their own accord may come back. */
function marksOf({ actor }: WriteContext, dids: string[]): string[] {
  return dids.filter((did) => did !== actor).map(markOf)
}
