import { randomBytes } from 'node:crypto'
import { network } from '../../../../codegen/index.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import { INVITE_SECRET_BYTES, cliqueOfInvite, formatInvite } from '../../../protocol/invites.js'
import type { Plain } from '../../../protocol/plain.js'
import { RANK, type Role, rankOf, roleAt } from '../../../protocol/roles.js'
import { hasBlocked } from '../../access/blocks.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertMayGive, rankIn } from '../../access/clique-access.js'
import type { Forwarder, JoinListener } from '../../access/forwarder.js'
import { may } from '../../access/policy.js'
import { routeWrite } from '../../access/routing.js'
import { invalid, isNamed } from '../../errors.js'
import { isCanonicalClique } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import { nonsense } from '../../peers/answers.js'
import type { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import { assertAppMayJoin } from './clique-confinement.js'
import { detailsOf, selectClique, selectMember } from './clique-rows.js'
import { type CliqueWriter, requireManager } from './clique-writer.js'
import { assertManagersShare, assertNestedInvitesFit } from './invite-narrowing.js'
import {
  type Invite,
  deleteInvite,
  inviteId,
  isBarred,
  saveInvite,
  selectInvite,
  selectInvites,
} from './invite-rows.js'
import { addMembers } from './member-rows.js'

type Created = Plain<network.habitat.clique.createInvite.$OutputBody>
type Listed = Plain<network.habitat.clique.listInvites.Invite>
type Offer = Plain<network.habitat.clique.describeInvite.$OutputBody>

export interface InviteTerms {
  role?: Role
  /** Seconds. */
  expiresIn?: number
  maxUses?: number
}

const { clique: methods } = network.habitat
const WEEK_SECONDS = 7 * 86_400

function invalidInvite(): Error {
  return invalid('This invite is wrong, used up, expired or revoked', 'InvalidInvite')
}

export class Invites {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly cliques: CliqueWriter,
    private readonly forwarder: Forwarder,
    private readonly onJoinedElsewhere: JoinListener,
  ) {}

  async create(caller: Caller, clique: string, terms: InviteTerms): Promise<Created> {
    const { role, expiresIn = WEEK_SECONDS, maxUses = 1 } = terms
    if (await this.cliques.isElsewhere(caller, clique)) {
      return this.forwarder.call(methods.createInvite.main, caller, cliqueOwner(clique), {
        body: { clique: { clique }, role, expiresIn, maxUses },
      })
    }
    return this.cliques.asManager(caller, clique, async (ctx, { rank }) => {
      const { tx, owner, actor, now, stamp } = ctx
      assertMayGive(rank, rankOf(role))
      const all = await tx.all(selectInvites, { owner, clique })
      const expired = all.filter(({ expires_at }) => expires_at <= now)
      for (const row of expired) await tx.run(deleteInvite, row)
      if (all.length - expired.length >= LIMITS.invitesPerClique) {
        throw invalid(
          `A clique has at most ${LIMITS.invitesPerClique} open invites. Revoke one first`,
        )
      }
      const byManagers = all.filter((one) => one.expires_at > now && one.created_by !== owner)
      if (!ctx.isByOwner) assertManagersShare(byManagers.length + 1, LIMITS.invitesPerClique)
      const invite = formatInvite(randomBytes(INVITE_SECRET_BYTES).toString('base64url'), clique)
      const row = {
        owner,
        clique,
        id: inviteId(invite),
        role: rankOf(role),
        created_by: actor,
        uses: 0,
        max_uses: maxUses,
        expires_at: now + expiresIn * 1000,
        barred: '[]',
        stamp,
      }
      await saveInvite(tx, row)
      await assertNestedInvitesFit(ctx, clique)
      ctx.events.push({ kind: 'invite', action: 'create', clique, role: row.role })
      return { invite, id: row.id, expiresAt: new Date(row.expires_at).toISOString() }
    })
  }

  async list(caller: Caller, clique: string): Promise<Listed[]> {
    const owner = cliqueOwner(clique)
    if (await this.cliques.isElsewhere(caller, clique)) {
      return (
        await this.forwarder.call(methods.listInvites.main, caller, owner, { params: { clique } })
      ).invites
    }
    const rows = await this.db.snapshot(async (tx) => {
      await requireManager(tx, caller, clique)
      return tx.all(selectInvites, { owner, clique })
    })
    return rows
      .filter(({ expires_at }) => expires_at > this.transactor.clock.now())
      .sort((a, b) => a.expires_at - b.expires_at)
      .map((row) => ({
        id: row.id,
        role: roleAt(row.role),
        uses: row.uses,
        maxUses: row.max_uses,
        expiresAt: new Date(row.expires_at).toISOString(),
        createdBy: row.created_by,
      }))
  }

  async revoke(caller: Caller, clique: string, id: string): Promise<void> {
    const owner = cliqueOwner(clique)
    if (!/^[\w-]{1,100}$/.test(id))
      throw invalid('id must be one that createInvite or listInvites gave')
    if (await this.cliques.isElsewhere(caller, clique)) {
      return this.forwarder.call(methods.revokeInvite.main, caller, owner, {
        body: { clique: { clique }, id },
      })
    }
    await this.cliques.asManager(caller, clique, async (ctx, { rank }) => {
      const row = await ctx.tx.first(selectInvite, { owner, clique, id })
      if (!row) return
      assertMayGive(rank, row.role)
      await ctx.tx.run(deleteInvite, row)
      ctx.events.push({ kind: 'invite', action: 'revoke', clique, role: row.role })
    })
  }

  describe(caller: Caller, invite: string): Promise<Offer> {
    return this.#routed(methods.describeInvite.main, caller, invite, (clique) =>
      this.db.snapshot(
        async (tx) => (await open(tx, caller, clique, invite, this.transactor.clock.now())).offer,
      ),
    )
  }

  async accept(caller: Caller, invite: string): Promise<Offer> {
    const { did } = caller
    const join = async (ctx: WriteContext, clique: string): Promise<Offer> => {
      const { row, offer } = await open(ctx.tx, caller, clique, invite, ctx.now)
      const held = (await ctx.tx.first(selectMember, { clique, did }))?.direct_role ?? -1
      if (held >= row.role) return { ...offer, role: roleAt(held) }
      await saveInvite(ctx.tx, { ...row, uses: row.uses + 1 })
      await addMembers(ctx, clique, [{ did, role: row.role }])
      return offer
    }
    const offer = await this.#routed(methods.acceptInvite.main, caller, invite, async (clique) => {
      // A wrong guess does not even take the owner's lock.
      await open(this.db, caller, clique, invite, this.transactor.clock.now())
      return this.transactor.transact(cliqueOwner(clique), (ctx) => join(ctx, clique), { caller })
    })
    await this.onJoinedElsewhere(did, offer.clique, offer.collections ?? [])
    return offer
  }

  async #routed(
    method: typeof methods.describeInvite.main | typeof methods.acceptInvite.main,
    caller: Caller,
    invite: string,
    here: (clique: string) => Promise<Offer>,
  ): Promise<Offer> {
    const clique = cliqueOfInvite(invite)
    if (!clique || !isCanonicalClique(clique)) throw invalidInvite()
    const owner = cliqueOwner(clique)
    if ((await routeWrite(this.directory, caller, owner)) === 'here')
      return here(clique).catch(async (error) => {
        const held = isNamed(error, 'InvalidInvite') && (await this.#held(caller, clique))
        return held || Promise.reject(error)
      })
    const offer = await this.forwarder
      .call(method, caller, owner, { body: { invite } })
      .catch((error) => {
        // A did:web that is not found may only be down.
        throw isNamed(error, 'RepoNotFound') && !owner.startsWith('did:web:')
          ? invalidInvite()
          : error
      })
    if (offer.clique !== clique) throw nonsense()
    return offer
  }

  /** For a member who opens a link that no longer works, such as the one that they came by. It changes nothing. */
  #held(caller: Caller, clique: string): Promise<Offer | undefined> {
    return this.db.snapshot(async (tx) => {
      const rank = await rankIn(tx, clique, caller.did)
      if (!may(rank, 'readMembers')) return undefined
      const row = (await tx.first(selectClique, { clique }))!
      await assertAppMayJoin(tx, caller, row)
      return { clique, role: roleAt(Math.min(rank, RANK.manager)), ...detailsOf(row) }
    })
  }
}

async function open(
  tx: Reader,
  caller: Caller,
  clique: string,
  invite: string,
  now: number,
): Promise<{ row: Invite; offer: Offer }> {
  const row = await tx.first(selectInvite, {
    owner: cliqueOwner(clique),
    clique,
    id: inviteId(invite),
  })
  if (!row || row.expires_at <= now || isBarred(row, caller.did)) throw invalidInvite()
  // A blocked manager's link would let them back in under another name.
  if (await hasBlocked(tx, row.owner, caller.did, row.created_by)) throw invalidInvite()
  const target = await tx.first(selectClique, { clique })
  if (target?.deleted !== 0) throw invalidInvite()
  await assertAppMayJoin(tx, caller, target)
  return { row, offer: { clique, role: roleAt(row.role), ...detailsOf(target) } }
}
