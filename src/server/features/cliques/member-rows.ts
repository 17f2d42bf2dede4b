// The only writer of members. It copies those of nested cliques outwards, so that a read is one lookup.

import { sql } from 'kysely'
import { RANK } from '../../../protocol/roles.js'
import { invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Rank, Stamp } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import { chunked } from '../../util/async.js'
import type { Member } from './clique-rows.js'
import { narrowInvites } from './invite-rows.js'
import { NestingGraph } from './nesting-graph.js'

export interface NewMember {
  did: string
  /** Without it, someone who is in the clique keeps their role, and anyone else is a reader. */
  role?: Rank
  stamp?: Stamp
}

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
const selectInherited = statement(
  (p: Slots<Among & { owner: string }>, _, dialect) => sql<{ did: string; role: Rank }>`
    select m.did, max(n.role) as role from nesting n
    ${dialect.lookUp('member m', sql`m.clique = n.inner_clique and ${dialect.isAmong('m.did', p.dids)}`)}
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
  write: OwnerWrite,
  clique: string,
  members: NewMember[],
): Promise<void> {
  const others = members.filter(({ did }) => did !== write.owner)
  if (others.length === 0) return
  const graph = await NestingGraph.of(write.tx, write.owner)
  const places = new Map(others.map((member) => [member.did, member]))
  await refreshMembers(write, graph, clique, [...places.keys()], places)
  if (graph.around(clique).length > 0) await assertInheritedFit(write)
}

export async function removeMembers(
  write: OwnerWrite,
  clique: string,
  dids: string[],
): Promise<void> {
  if (dids.includes(write.owner)) throw invalid('The owner of a clique is always a member')
  const places = new Map(dids.map((did) => [did, null]))
  await refreshMembers(
    write,
    await NestingGraph.of(write.tx, write.owner),
    clique,
    [...places.keys()],
    places,
  )
}

/** This bounds the work that any one change of members can cause. */
export async function assertInheritedFit({ tx, owner }: OwnerWrite): Promise<void> {
  if ((await tx.first(countInherited, { owner }))!.count <= LIMITS.inheritedPerAccount) return
  throw invalid(
    `An account's nested cliques pass on at most ${LIMITS.inheritedPerAccount} members in all`,
    'CliqueFull',
  )
}

/** Works out the rows of these DIDs anew, in this clique and then in those around it. */
export async function refreshMembers(
  write: OwnerWrite,
  graph: NestingGraph,
  clique: string,
  dids: string[],
  places: Places = new Map(),
): Promise<void> {
  const { tx, owner } = write
  for (const some of chunked(dids, LIMITS.membersPerCall)) {
    const among = { owner, clique, dids: some }
    const stored = new Map((await tx.all(selectAmong, among)).map((row) => [row.did, row]))
    const passedOn = graph.inside(clique).length > 0 ? await tx.all(selectInherited, among) : []
    const inherited = new Map(passedOn.map(({ did, role }) => [did, role]))
    const changes = some
      .map((did) => {
        const old = stored.get(did)
        return {
          did,
          old,
          row: rowOf(write, { clique, did }, old, places.get(did), inherited.get(did)),
        }
      })
      .filter(
        ({ old, row }) =>
          old?.role !== row?.role ||
          old?.direct_role !== row?.direct_role ||
          old?.stamp !== row?.stamp,
      )
    await save(write, clique, changes)

    // Also someone who was not in it, so that a manager can shut out a person who holds a link.
    const removed = some.filter((did) => places.get(did) === null)
    const lowered = changes.filter(({ old, row }) => (row?.role ?? -1) < (old?.role ?? -1))
    await narrowInvites(write, clique, [...removed, ...lowered.map(({ did }) => did)])

    const cameOrWent = changes.filter(({ old, row }) => !old || !row).map(({ did }) => did)
    for (const outer of graph.around(clique)) await refreshMembers(write, graph, outer, cameOrWent)
  }
}

function rowOf(
  write: OwnerWrite,
  key: Pick<Member, 'clique' | 'did'>,
  old?: Member,
  place?: NewMember | null,
  inherited = -1,
): Member | undefined {
  const held = old?.direct_role ?? null
  const direct_role = place === undefined ? held : place && (place.role ?? held ?? RANK.reader)
  const role = Math.max(direct_role ?? -1, inherited)
  const stamp = place?.stamp ?? (old && direct_role === held ? old.stamp : write.stamp)
  return role < 0
    ? undefined
    : { ...key, stamp, role, direct_role, since: old?.since ?? write.clock }
}

async function save(
  write: OwnerWrite,
  clique: string,
  changes: { did: string; old?: Member; row?: Member }[],
): Promise<void> {
  if (changes.length === 0) return
  const { tx, events } = write
  const replaced = changes.flatMap(({ old }) => old?.did ?? [])
  const rows = changes.flatMap(({ row }) => row ?? [])
  if (replaced.length > 0) await tx.run(deleteAmong, { clique, dids: replaced })
  if (rows.length > 0) await tx.run(insertMembers, { rows: JSON.stringify(rows) })
  const counted = await tx.first(countChange, {
    clique,
    added: rows.length - replaced.length,
    revision: write.clock,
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
    noteRoster(write, clique, did, old?.direct_role ?? undefined, row?.direct_role ?? undefined)
}

export function noteRoster(
  { events }: OwnerWrite,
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
export async function noteRevision({ tx, clock }: OwnerWrite, clique: string): Promise<void> {
  await tx.first(countChange, { clique, added: 0, revision: clock })
}
