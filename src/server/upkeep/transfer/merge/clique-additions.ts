// Brings in the file's cliques, with their members, nestings and invites. Where both sides have
// changed a role without knowing of the other, the lower one holds.
import { isClique } from '../../../../protocol/ids.js'
import { type Role, rankOf } from '../../../../protocol/roles.js'
import { mayKeepInvites } from '../../../access/clique-access.js'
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
import { selectSteward } from '../../../store/homes.js'
import type { Rank, Stamp } from '../../../store/sql/schema.js'
import { updateStamp } from '../../../store/sql/tables.js'
import { WriteContext } from '../../../store/write-context.js'
import type { Indexed } from './file-index.js'
import type { Sides } from './sides.js'

const restampMember = updateStamp('member')

export class CliqueAdditions {
  constructor(private readonly sides: Sides) {}

  async clique(ctx: WriteContext, item: Indexed['cliques']): Promise<void> {
    const old = await ctx.tx.first(selectClique, item)
    if (!old) return this.sides.here.hasSeen(item.stamp) ? undefined : insertClique(ctx, item)
    const later = this.sides.later(old, item.stamp)
    if (later === 'here') return
    const collections = item.collections?.filter(
      (nsid) => later === 'file' || openCollections(old).includes(nsid),
    )
    await setDetails(ctx, old, { name: item.name, collections }, item.stamp)
  }

  async members(ctx: WriteContext, [clique, items]: [string, Indexed['members'][]]): Promise<void> {
    if (await isDeletedClique(ctx, clique)) return
    const rows = await ctx.tx.all(selectAmong, { clique, dids: items.map(({ did }) => did) })
    const stored = new Map(rows.map((row) => [row.did, row]))
    const changed: NewMember[] = []
    for (const item of items) {
      const { did, stamp } = item
      const row = stored.get(did)
      const old =
        row && row.direct_role !== null ? { stamp: row.stamp, role: row.direct_role } : undefined
      const role = this.#roleToTake(did === ctx.owner ? { stamp, role: 'manager' } : item, old)
      if (role === undefined) continue
      if (did === ctx.owner || role === old?.role) await ctx.tx.run(restampMember, item)
      else changed.push({ did, role, stamp })
    }
    await addMembers(ctx, clique, changed)
  }

  async nesting(ctx: WriteContext, item: Indexed['nestings']): Promise<void> {
    const { tx, owner } = ctx
    const { clique, inner, stamp } = item
    const key = { owner, clique, inner_clique: inner }
    const old = await tx.first(selectNesting, key)
    const role = this.#roleToTake(item, old)
    if (role === undefined || (await isDeletedClique(ctx, clique))) return
    if (!old && (await NestingGraph.of(tx, owner)).problemWith(key))
      return void this.sides.conflicts++
    if (await collectionDenyingMembers(ctx, clique)) await this.revive(ctx, inner)
    if (!(await isDeletedClique(ctx, inner))) await nest(ctx, clique, inner, role, stamp)
  }

  /** An invite keeps the stamp of its making, so a revocation on either side always holds. */
  async invite({ tx, owner }: WriteContext, item: Indexed['invites']): Promise<void> {
    const { clique, id, createdBy, uses, maxUses, expiresAt, barred, stamp } = item
    const old = await tx.first(selectInvite, { owner, clique, id })
    if (old) return saveInvite(tx, { ...old, uses: Math.max(old.uses, uses) }, barred)
    const maker = await tx.first(selectMember, { clique, did: createdBy })
    const mayInvite =
      mayKeepInvites(maker?.role) || (await tx.first(selectSteward, { owner, did: createdBy }))
    if (this.sides.here.hasSeen(stamp) || !mayInvite) return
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
  async revive(ctx: WriteContext, grantee: string): Promise<void> {
    const { index } = this.sides
    const item = index.get('cliques', grantee)
    if (!item || !(await isDeletedClique(ctx, grantee))) return
    if (await ctx.tx.first(selectClique, item)) {
      throw unavailable(
        'A clique is still being deleted. Import again in a while',
        'StoreUnavailable',
      )
    }
    await insertClique(ctx, { ...item, collections: [], stamp: ctx.stamp })
    for (const members of index.batches('members', grantee))
      await addMembers(
        ctx,
        grantee,
        members.map(({ did }) => ({ did })),
      )
    for (const { inner } of [...index.batches('nestings', grantee)].flat()) {
      await this.revive(ctx, inner)
      await nest(ctx, grantee, inner)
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
  { tx, owner }: WriteContext,
  grantee: string,
): Promise<boolean> {
  if (!isClique(grantee) || isForeignClique(grantee, owner)) return false
  return (await tx.first(selectClique, { clique: grantee }))?.deleted !== 0
}
