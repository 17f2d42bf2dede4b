import { RANK } from '../../../protocol/roles.js'
import { invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Rank } from '../../store/sql/schema.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'
import {
  assertInheritedFit,
  noteRevision,
  noteRoster,
  refreshMembers,
  selectMembers,
} from './member-rows.js'
import { NestingGraph } from './nesting-graph.js'

export const selectNesting = selectByKey('nesting')
const upsertNesting = upsertRow('nesting', ['owner', 'clique', 'inner_clique', 'role', 'stamp'])
const deleteNesting = deleteByKey('nesting')

/** Makes `inner_clique` a member of `clique`. Without a role, one that is in it keeps its own. */
export async function nest(
  write: OwnerWrite,
  clique: string,
  inner_clique: string,
  asked?: Rank,
  stamp = write.stamp,
): Promise<void> {
  const { tx, owner } = write
  const key = { owner, clique, inner_clique }
  const old = await tx.first(selectNesting, key)
  const role = Math.min(asked ?? old?.role ?? RANK.reader, RANK.writer)
  const problem = !old && (await NestingGraph.of(tx, owner)).problemWith(key)
  if (problem) throw invalid(problem)
  await tx.run(upsertNesting, { ...key, role, stamp })
  if (old?.role === role) return
  await assertInheritedFit(write)
  await passOn(write, clique, inner_clique)
  await assertInheritedFit(write)
  noteRoster(write, clique, inner_clique, old?.role, role)
}

export async function unnest(
  write: OwnerWrite,
  clique: string,
  inner_clique: string,
): Promise<void> {
  if (!(await write.tx.run(deleteNesting, { owner: write.owner, clique, inner_clique }))) return
  await passOn(write, clique, inner_clique)
  noteRoster(write, clique, inner_clique, RANK.reader)
}

/** For a clique that is being deleted. Its own rows are left to the purge. */
export async function unnestAll(write: OwnerWrite, clique: string): Promise<void> {
  const { tx, owner } = write
  const graph = await NestingGraph.of(tx, owner)
  for (const outer of graph.around(clique)) await unnest(write, outer, clique)
  for (const inner_clique of graph.inside(clique))
    await tx.run(deleteNesting, { owner, clique, inner_clique })
}

async function passOn(write: OwnerWrite, clique: string, inner: string): Promise<void> {
  const { tx, owner } = write
  const members = await tx.all(selectMembers, {
    clique: inner,
    after: '',
    limit: LIMITS.membersPerClique,
  })
  await refreshMembers(
    write,
    await NestingGraph.of(tx, owner),
    clique,
    members.map(({ did }) => did),
  )
  await noteRevision(write, clique)
}
