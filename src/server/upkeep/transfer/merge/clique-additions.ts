// Brings in the file's cliques, with their members, nestings and invites. Where both sides have
// changed a role without knowing of the other, the lower one holds.
import { isClique } from '../../../../protocol/ids.js'
import { RANK, type Role, rankOf } from '../../../../protocol/roles.js'
import { unavailable } from '../../../errors.js'
import { collectionDenyingMembers } from '../../../features/cliques/clique-life.js'
import {
  insertClique,
  openCollections,
  selectClique,
  selectMember,
  setDetails,
} from '../../../features/cliques/clique-rows.js'
import { saveInvite, selectInvite } from '../../../features/cliques/invite-rows.js'
import { type NewMember, addMembers, selectAmong } from '../../../features/cliques/member-rows.js'
import { NestingGraph } from '../../../features/cliques/nesting-graph.js'
import { nest, selectNesting } from '../../../features/cliques/nesting-rows.js'
import { isForeignClique } from '../../../features/grants/entries.js'
import { OwnerWrite } from '../../../store/owner-write.js'
import type { Rank, Stamp } from '../../../store/sql/schema.js'
import { updateStamp } from '../../../store/sql/tables.js'
import type { Indexed } from './file-index.js'
import type { Sides } from './sides.js'

const restampMember = updateStamp('member')

export class CliqueAdditions {
  constructor(private readonly sides: Sides) {}

  async clique(write: OwnerWrite, item: Indexed['cliques']): Promise<void> {
    const old = await write.tx.first(selectClique, item)
    if (!old) return this.sides.here.hasSeen(item.stamp) ? undefined : insertClique(write, item)
    const later = this.sides.later(old, item.stamp)
    if (later === 'here') return
    const collections = item.collections?.filter(
      (nsid) => later === 'file' || openCollections(old).includes(nsid),
    )
    await setDetails(write, old, { name: item.name, collections }, item.stamp)
  }

  async members(write: OwnerWrite, [clique, items]: [string, Indexed['members'][]]): Promise<void> {
    if (await isDeletedClique(write, clique)) return
    const rows = await write.tx.all(selectAmong, { clique, dids: items.map(({ did }) => did) })
    const stored = new Map(rows.map((row) => [row.did, row]))
    const changed: NewMember[] = []
    for (const item of items) {
      const { did, stamp } = item
      const row = stored.get(did)
      const old =
        row && row.direct_role !== null ? { stamp: row.stamp, role: row.direct_role } : undefined
      const role = this.#roleToTake(did === write.owner ? { stamp, role: 'manager' } : item, old)
      if (role === undefined) continue
      if (did === write.owner || role === old?.role) await write.tx.run(restampMember, item)
      else changed.push({ did, role, stamp })
    }
    await addMembers(write, clique, changed)
  }

  async nesting(write: OwnerWrite, item: Indexed['nestings']): Promise<void> {
    const { tx, owner } = write
    const { clique, inner, stamp } = item
    const key = { owner, clique, inner_clique: inner }
    const old = await tx.first(selectNesting, key)
    const role = this.#roleToTake(item, old)
    if (role === undefined || (await isDeletedClique(write, clique))) return
    if (!old && (await NestingGraph.of(tx, owner)).problemWith(key))
      return void this.sides.conflicts++
    if (await collectionDenyingMembers(write, clique)) await this.revive(write, inner)
    if (!(await isDeletedClique(write, inner))) await nest(write, clique, inner, role, stamp)
  }

  /** An invite keeps the stamp of its making, so a revocation on either side always holds. */
  async invite({ tx, owner }: OwnerWrite, item: Indexed['invites']): Promise<void> {
    const { clique, id, createdBy, uses, maxUses, expiresAt, barred, stamp } = item
    const old = await tx.first(selectInvite, { owner, clique, id })
    if (old) return saveInvite(tx, { ...old, uses: Math.max(old.uses, uses) }, barred)
    const maker = await tx.first(selectMember, { clique, did: createdBy })
    if (this.sides.here.hasSeen(stamp) || maker?.role !== RANK.manager) return
    await saveInvite(
      tx,
      {
        owner,
        clique,
        id,
        role: rankOf(item.role),
        created_by: createdBy,
        uses,
        max_uses: maxUses,
        expires_at: expiresAt,
        barred: '[]',
        stamp,
      },
      barred,
    )
  }

  /** For a deny, which would stop nobody if its clique stayed deleted. */
  async revive(write: OwnerWrite, grantee: string): Promise<void> {
    const { index } = this.sides
    const item = index.get('cliques', grantee)
    if (!item || !(await isDeletedClique(write, grantee))) return
    if (await write.tx.first(selectClique, item)) {
      throw unavailable(
        'A clique is still being deleted. Import again in a while',
        'StoreUnavailable',
      )
    }
    await insertClique(write, { ...item, collections: [], stamp: write.stamp })
    for (const members of index.batches('members', grantee))
      await addMembers(
        write,
        grantee,
        members.map(({ did }) => ({ did })),
      )
    for (const { inner } of [...index.batches('nestings', grantee)].flat()) {
      await this.revive(write, inner)
      await nest(write, grantee, inner)
    }
  }

  /** Undefined if what is here, or its absence, is the later word. */
  #roleToTake(
    item: { role?: Role; stamp: Stamp },
    old?: { role: Rank; stamp: Stamp },
  ): Rank | undefined {
    const { sides } = this
    const role = rankOf(item.role)
    if (!old) return sides.here.hasSeen(item.stamp) ? undefined : role
    const later = sides.later(old, item.stamp)
    if (later !== 'neither') return later === 'file' ? role : undefined
    if (role !== old.role) sides.conflicts++
    return Math.min(role, old.role)
  }
}

export async function isDeletedClique(
  { tx, owner }: OwnerWrite,
  grantee: string,
): Promise<boolean> {
  if (!isClique(grantee) || isForeignClique(grantee, owner)) return false
  return (await tx.first(selectClique, { clique: grantee }))?.deleted !== 0
}
