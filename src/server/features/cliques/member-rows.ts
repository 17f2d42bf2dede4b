// The only writer of members. A nested clique's members get rows in the outer cliques too, so that a read is one lookup.

import { sql } from 'kysely'
import { RANK } from '../../../protocol/roles.js'
import { mayByOwnership } from '../../access/policy.js'
import { isBlocked } from '../../access/rule.js'
import { invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import type { Rank, Stamp } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import { WriteContext } from '../../store/write-context.js'
import { chunked, pacer } from '../../util/async.js'
import type { Member } from './clique-rows.js'
import { barFromNested, narrowInvites } from './invite-narrowing.js'
import { NestingGraph } from './nesting-graph.js'

export interface NewMember {
  did: string
  /** Without it, someone who is in the clique keeps their role, and anyone else is a reader. */
  role?: Rank
  stamp?: Stamp
}

/** `old` is missing for someone who comes, and `row` for someone who goes. */
type MemberChange = { did: string; old?: Member; row?: Member }
type Among = { clique: string; dids: string[] }
/** For each DID whose own place changes, the new one. Null takes it away. */
type Places = Map<string, NewMember | null>

export const selectAmong = statement(
  (p: Slots<Among>, _, dialect) => sql<Member>`
    select * from member where clique = ${p.clique} and ${dialect.isAmong('did', p.dids)}`,
)
export const selectMembers = statement(
  (p: Slots<{ clique: string; after: string; limit: number }>, db) =>
    db
      .selectFrom('member')
      .selectAll()
      .where(matches(p, 'clique'))
      .where('did', '>', p.after)
      .orderBy('did')
      .limit(int(p.limit)),
)
/** As `selectMembers`, without those whom the owner has blocked. */
export const selectCountingMembers = statement(
  (
    p: Slots<{ owner: string; clique: string; after: string; limit: number }>,
    _,
    dialect,
  ) => sql<Member>`
    select * from member m where clique = ${p.clique} and did > ${p.after}
      and not ${isBlocked(p.owner, sql`m.did`, dialect)} order by did limit ${int(p.limit)}`,
)
export const selectBlockedMembers = statement(
  (p: Slots<{ owner: string; clique: string }>, _, dialect) => sql<{ did: string; since: number }>`
    select m.did, b.since from block b ${dialect.lookUp('member m', sql`m.clique = ${p.clique} and m.did = b.did`)}
    where b.owner = ${p.owner} order by m.did`,
)
type Inherited = { did: string; role: Rank }

const selectInherited = statement(
  (p: Slots<Among & { owner: string }>, _, dialect) => sql<Inherited>`
    select m.did, max(n.role) as role from nesting n
    ${dialect.lookUp('member m', sql`m.clique = n.inner_clique and ${dialect.isAmong('m.did', p.dids)}`)}
    where n.owner = ${p.owner} and n.clique = ${p.clique} group by m.did`,
)

const selectAllInherited = statement(
  (p: Slots<{ owner: string; clique: string }>, _, dialect) => sql<Inherited>`
    select m.did, max(n.role) as role from nesting n ${dialect.lookUp('member m', sql`m.clique = n.inner_clique`)}
    where n.owner = ${p.owner} and n.clique = ${p.clique} group by m.did`,
)

const countInherited = statement(
  (p: Slots<{ owner: string }>, _, dialect) => sql<{ count: number }>`
    select cast(coalesce(sum(c.member_count), 0) as bigint) as count
    from nesting n ${dialect.lookUp('clique c', sql`c.clique = n.inner_clique`)} where n.owner = ${p.owner}`,
)
const deleteAmong = statement(
  (p: Slots<Among>, _, dialect) => sql`
    delete from member where clique = ${p.clique} and ${dialect.isAmong('did', p.dids)}`,
)
const insertMembers = statement((p: Slots<{ rows: string }>, _, dialect) =>
  dialect.insertRows('member', ['clique', 'did', 'stamp', 'role', 'direct_role', 'since'], p.rows),
)
const countChange = statement(
  (p: Slots<{ clique: string; added: number; revision: number }>) => sql<{ member_count: number }>`
    update clique set member_count = member_count + ${p.added}, revision = ${p.revision}
    where clique = ${p.clique} returning member_count`,
)

export async function addMembers(
  ctx: WriteContext,
  clique: string,
  members: NewMember[],
): Promise<void> {
  const others = members.filter(({ did }) => did !== ctx.owner)
  if (others.length === 0) return
  await changePlaces(ctx, clique, new Map(others.map((member) => [member.did, member])))
}

export async function removeMembers(
  ctx: WriteContext,
  clique: string,
  dids: string[],
): Promise<void> {
  if (dids.includes(ctx.owner)) throw invalid('The owner of a clique is always a member')
  await changePlaces(ctx, clique, new Map(dids.map((did) => [did, null])))
}

async function changePlaces(ctx: WriteContext, clique: string, places: Places): Promise<void> {
  const graph = await NestingGraph.of(ctx.tx, ctx.owner)
  await refreshMembers(ctx, graph, [clique], [...places.keys()], places)
}

/** How many more members the account's nested cliques may pass on. That limit bounds the work of any one change. */
export async function roomToInherit({ tx, owner }: WriteContext): Promise<number> {
  return assertRoom(LIMITS.inheritedPerAccount - (await tx.first(countInherited, { owner }))!.count)
}

function assertRoom(room: number): number {
  if (room >= 0) return room
  throw invalid(
    `An account's nested cliques pass on at most ${LIMITS.inheritedPerAccount} members in all`,
    'CliqueFull',
  )
}

/** Works out the rows of these DIDs anew: in `cliques`, where `places` apply, and then in those around them. */
export async function refreshMembers(
  ctx: WriteContext,
  graph: NestingGraph,
  cliques: string[],
  dids: string[],
  places: Places = new Map(),
): Promise<void> {
  const due = new Map(cliques.map((clique) => [clique, new Set(dids)]))
  const pause = pacer()
  const lost = new Map<string, string[]>()
  let room: number | undefined
  for (const clique of graph.reachOf(...cliques)) {
    const asked: Places = cliques.includes(clique) ? places : new Map()
    const changes = await findChanges(ctx, graph, clique, [...(due.get(clique) ?? [])], asked)
    const passedOn = changes.filter(({ old }) => !old).length * graph.around(clique).length
    if (passedOn > 0) room = assertRoom((room ?? (await roomToInherit(ctx))) - passedOn)

    for (const some of chunked(changes, LIMITS.membersPerCall)) {
      await save(ctx, clique, some)
      await pause()
    }
    const lowered = changes.filter(isLowered).map(({ did }) => did)
    // Also someone who was not in it, so that a manager can shut out a person who holds a link.
    const named = [...asked].flatMap(([did, place]) => (place ? [] : did))
    await narrowInvites(ctx, clique, [...named, ...lowered])
    // Only for the owner is naming a stranger a ground to narrow other cliques' invites.
    const losers = mayByOwnership(ctx, 'nestCliques') ? [...named, ...lowered] : lowered
    if (losers.length > 0 && graph.inside(clique).length > 0) lost.set(clique, losers)
    for (const outer of graph.around(clique)) {
      const next = due.get(outer) ?? new Set()
      for (const { did, old, row } of changes) if (!old || !row) next.add(did)
      due.set(outer, next)
    }
    await pause()
  }
  await barFromNested(ctx, graph, lost)
}

async function findChanges(
  ctx: WriteContext,
  graph: NestingGraph,
  clique: string,
  dids: string[],
  places: Places,
): Promise<MemberChange[]> {
  const { tx, owner } = ctx
  const lookups = graph.inside(clique).length * dids.length
  // Reading all that is passed on is bounded by the account's limit. The lookups are not.
  const select = lookups > LIMITS.inheritedPerAccount ? selectAllInherited : selectInherited
  const passedOn = lookups > 0 ? await tx.all(select, { owner, clique, dids }) : []
  const inherited = new Map(passedOn.map(({ did, role }) => [did, role]))
  const changes: MemberChange[] = []
  const pause = pacer()
  for (const some of chunked(dids, LIMITS.membersPerCall)) {
    const rows = await tx.all(selectAmong, { clique, dids: some })
    const stored = new Map(rows.map((row) => [row.did, row]))
    for (const did of some) {
      const old = stored.get(did)
      const row = rowOf(ctx, { clique, did }, old, places.get(did), inherited.get(did))
      const isSame =
        old?.role === row?.role &&
        old?.direct_role === row?.direct_role &&
        old?.stamp === row?.stamp
      if (!isSame) changes.push({ did, old, row })
    }
    await pause()
  }
  return changes
}

/** Their own role counts too: a nested clique may make up for its loss, but only until they leave that. */
function isLowered({ old, row }: MemberChange): boolean {
  return (['role', 'direct_role'] as const).some((one) => (row?.[one] ?? -1) < (old?.[one] ?? -1))
}

function rowOf(
  ctx: WriteContext,
  key: Pick<Member, 'clique' | 'did'>,
  old?: Member,
  place?: NewMember | null,
  inherited = -1,
): Member | undefined {
  const held = old?.direct_role ?? null
  const direct_role = place === undefined ? held : place && (place.role ?? held ?? RANK.reader)
  const role = Math.max(direct_role ?? -1, inherited)
  const stamp = place?.stamp ?? (old && direct_role === held ? old.stamp : ctx.stamp)
  return role < 0 ? undefined : { ...key, stamp, role, direct_role, since: old?.since ?? ctx.clock }
}

async function save(ctx: WriteContext, clique: string, changes: MemberChange[]): Promise<void> {
  const { tx, events } = ctx
  const replaced = changes.flatMap(({ old }) => old?.did ?? [])
  const rows = changes.flatMap(({ row }) => row ?? [])
  if (replaced.length > 0) await tx.run(deleteAmong, { clique, dids: replaced })
  if (rows.length > 0) await tx.run(insertMembers, { rows: JSON.stringify(rows) })
  const counted = await tx.first(countChange, {
    clique,
    added: rows.length - replaced.length,
    revision: ctx.clock,
  })
  if (counted!.member_count > LIMITS.membersPerClique) {
    throw invalid(`A clique holds at most ${LIMITS.membersPerClique} members`, 'CliqueFull')
  }

  for (const [action, some] of Map.groupBy(changes, ({ old, row }) =>
    !old ? 'add' : row ? 'setRole' : 'remove',
  )) {
    events.push({ kind: 'members', action, clique, dids: some.map(({ did }) => did) })
  }
  for (const { did, old, row } of changes)
    noteRoster(ctx, clique, did, old?.direct_role ?? undefined, row?.direct_role ?? undefined)
}

export function noteRoster(
  { events }: WriteContext,
  clique: string,
  member: string,
  before?: Rank,
  role?: Rank,
): void {
  if (before === role) return
  const action =
    before === undefined ? 'addMember' : role === undefined ? 'removeMember' : 'setRole'
  events.push({ kind: 'roster', action, clique, member, role })
}

/** For a change that no member's row shows. */
export async function noteRevision({ tx, clock }: WriteContext, clique: string): Promise<void> {
  await tx.first(countChange, { clique, added: 0, revision: clock })
}
