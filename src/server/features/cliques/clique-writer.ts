import { network } from '../../../../codegen/index.js'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import { type Role, rankOf } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import {
  assertMayChangeMembers,
  assertMayGive,
  cliqueNotFound,
  hasKeptPlace,
  onlyOwner,
} from '../../access/clique-access.js'
import type { Forwarder } from '../../access/forwarder.js'
import { type Action, mayByOwnership } from '../../access/policy.js'
import { routeWrite } from '../../access/routing.js'
import { denied, invalid, isNamed } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import {
  assertAppMayJoin,
  assertAppMayShare,
  assertAppMayShareHere,
  concernsApp,
  selectGrantedCollections,
} from './clique-confinement.js'
import { collectionDenyingMembers, createClique, markDeleted } from './clique-life.js'
import {
  type Clique,
  type CliqueDetails,
  cliqueFor,
  detailsOf,
  requireOwnClique,
  selectClique,
  selectMember,
  setDetails,
} from './clique-rows.js'
import { assertNestedInvitesFit } from './invite-narrowing.js'
import { addMembers, removeMembers, selectAmong } from './member-rows.js'
import { nest, unnest } from './nesting-rows.js'

const { clique: methods } = network.habitat
const MOST_CLIQUES_PER_CALL = 100
const LEAVING_REFUSALS = ['InvalidRequest', 'ScopeMissing', 'CliqueInUse']

/** A clique, and the caller's rank in it. */
type Managed = { row: Clique; rank: Rank }

/** Changes cliques for their owners, managers and members, here or on the owner's host. */
export class CliqueWriter {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly forwarder: Forwarder,
  ) {}

  create(
    caller: Caller,
    members: string[],
    details: CliqueDetails & { key?: string },
  ): Promise<string> {
    for (const collection of details.collections ?? []) caller.scopes.assertShare(collection)
    return this.transactor.transact(
      caller.did,
      async (ctx) => {
        const clique = await createClique(ctx, [], { ...details, madeBy: caller.scopes.app })
        await admit(ctx, caller, clique, members)
        return clique
      },
      { caller },
    )
  }

  update(caller: Caller, clique: string, { name, collections }: CliqueDetails): Promise<void> {
    for (const collection of collections ?? []) caller.scopes.assertShare(collection)
    return this.#asOwner(caller, clique, 'updateClique', (ctx, { row }) => {
      const old = detailsOf(row)
      return setDetails(ctx, row, {
        name: name ?? old.name,
        collections: collections ?? old.collections,
      })
    })
  }

  delete(caller: Caller, clique: string, withRecords = false): Promise<void> {
    return this.#asOwner(caller, clique, 'deleteClique', async (ctx, { row }) => {
      const collection = await collectionDenyingMembers(ctx, clique)
      if (collection) {
        throw invalid(
          `A deny in ${collection} names this clique or one that it is nested in, so deleting it would widen access. Lift the deny first`,
          'CliqueInUse',
        )
      }
      const granted = { grantee: clique, owner: ctx.owner }
      for (const share of withRecords ? await ctx.tx.all(selectGrantedCollections, granted) : [])
        caller.scopes.assertWrite(share.collection, 'delete')
      await markDeleted(ctx, row, withRecords)
    })
  }

  async addMembers(caller: Caller, clique: string, members: string[], role?: Role): Promise<void> {
    if (await this.isElsewhere(caller, clique)) {
      return this.forwarder.call(methods.addMembers.main, caller, cliqueOwner(clique), {
        body: { clique: { clique }, members, role },
      })
    }
    const given = role && rankOf(role)
    await this.asManager(caller, clique, async (ctx, { rank }) => {
      assertMayGive(rank, given)
      // With no role, someone who is in it already keeps theirs.
      const changed = given === undefined ? members.filter(isClique) : members
      await assertMayChangeMembers(ctx.tx, clique, rank, changed)
      await admit(ctx, caller, clique, members, given)
    })
  }

  /** Resolves to those who are still in it, through a nested clique. */
  async removeMembers(caller: Caller, clique: string, members: string[]): Promise<string[]> {
    if (await this.isElsewhere(caller, clique)) {
      const answer = await this.forwarder.call(
        methods.removeMembers.main,
        caller,
        cliqueOwner(clique),
        { body: { clique: { clique }, members } },
      )
      return answer.stillMembers ?? []
    }
    return this.asManager(caller, clique, async (ctx, { rank }) => {
      await assertMayChangeMembers(ctx.tx, clique, rank, members)
      const dids = members.filter((id) => !isClique(id))
      const nested = cliquesAmong(members)
      await removeMembers(ctx, clique, dids)
      for (const inner of nested) await unnest(ctx, clique, inner)
      return (await ctx.tx.all(selectAmong, { clique, dids })).map(({ did }) => did)
    })
  }

  async leave(caller: Caller, clique: string): Promise<void> {
    const { did } = caller
    const owner = cliqueOwner(clique)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere') {
      return this.forwarder.call(methods.leaveClique.main, caller, owner, {
        body: { clique: { clique } },
      })
    }
    let isBlocked = false
    const leave = async (ctx: WriteContext): Promise<void> => {
      isBlocked = await hasKeptPlace(ctx.tx, clique, did)
      const row = isBlocked
        ? (await ctx.tx.first(selectClique, { clique }))!
        : (await cliqueFor(ctx.tx, clique, did, 'leaveClique')).row
      await assertAppMayJoin(ctx.tx, caller, row)
      await removeMembers(ctx, clique, [did])
      if (await ctx.tx.first(selectMember, { clique, did })) {
        throw invalid(
          'You are in this clique through one that is nested in it. Leave that one first',
        )
      }
    }
    // Any answer but a stranger's would tell a blocked member that they were blocked, and not removed.
    await this.transactor.transact(owner, leave, { caller }).catch((error) => {
      if (!isBlocked || !LEAVING_REFUSALS.some((name) => isNamed(error, name))) throw error
    })
    if (isBlocked) throw denied()
  }

  /** Whether a manager's call is for another host to judge. */
  async isElsewhere(caller: Caller, clique: string): Promise<boolean> {
    if ((await routeWrite(this.directory, caller, cliqueOwner(clique))) === 'here') return false
    await assertAppMayShareHere(this.db, caller, clique)
    return true
  }

  asManager<T>(
    caller: Caller,
    clique: string,
    change: (ctx: WriteContext, managed: Managed) => Promise<T>,
  ): Promise<T> {
    const judged = async (ctx: WriteContext): Promise<T> =>
      change(ctx, await requireManager(ctx.tx, caller, clique))
    return this.transactor.transact(cliqueOwner(clique), judged, { caller })
  }

  async #asOwner(
    caller: Caller,
    clique: string,
    action: Action,
    change: (ctx: WriteContext, managed: Managed) => Promise<void>,
  ): Promise<void> {
    // Before the transaction, since another's clique may be on another host.
    if (!mayByOwnership({ isByOwner: caller.did === cliqueOwner(clique) }, action))
      throw onlyOwner()
    await this.asManager(caller, clique, change)
  }
}

export async function requireManager(tx: Reader, caller: Caller, clique: string): Promise<Managed> {
  const managed = await cliqueFor(tx, clique, caller.did, 'manageMembers')
  await assertAppMayShare(tx, caller, managed.row)
  return managed
}

async function admit(
  ctx: WriteContext,
  caller: Caller,
  clique: string,
  members: string[],
  role?: Rank,
): Promise<void> {
  const nested = cliquesAmong(members)
  await addMembers(
    ctx,
    clique,
    members.filter((id) => !isClique(id)).map((did) => ({ did, role })),
  )
  for (const inner of nested) {
    if (cliqueOwner(inner) !== ctx.owner)
      throw invalid('Only a clique of the same owner can be a member')
    if (!(await concernsApp(ctx.tx, caller, await requireOwnClique(ctx, inner))))
      throw cliqueNotFound()
    await nest(ctx, clique, inner, role)
  }
  if (nested.length > 0) await assertNestedInvitesFit(ctx, clique)
}

/** Each takes a look at all of the owner's nestings. */
function cliquesAmong(members: string[]): string[] {
  const cliques = members.filter(isClique)
  if (cliques.length <= MOST_CLIQUES_PER_CALL) return cliques
  throw invalid(`One call can name at most ${MOST_CLIQUES_PER_CALL} cliques as members`)
}
