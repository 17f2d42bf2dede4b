import { network } from '../../../../codegen/index.js'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import { RANK, type Role, rankOf } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Forwarder } from '../../access/forwarder.js'
import { routeWrite } from '../../access/routing.js'
import { denied, invalid } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import type { Ledger } from '../../store/ledger.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import {
  assertAppMayJoin,
  assertAppMayShare,
  assertAppMayShareHere,
  concernsApp,
} from './clique-confinement.js'
import { collectionDenyingMembers, createClique, markDeleted } from './clique-life.js'
import {
  type Clique,
  type CliqueDetails,
  cliqueNotFound,
  detailsOf,
  requireOwnClique,
  requireRole,
  selectMember,
  setDetails,
} from './clique-rows.js'
import { addMembers, removeMembers, selectAmong } from './member-rows.js'
import { nest, unnest } from './nesting-rows.js'

const { clique: methods } = network.habitat

/** Changes cliques for their owners, managers and members, here or on the owner's host. */
export class CliqueWriter {
  constructor(
    private readonly db: Reader,
    private readonly ledger: Ledger,
    private readonly directory: Directory,
    private readonly forwarder: Forwarder,
  ) {}

  create(caller: Caller, members: string[], details: CliqueDetails): Promise<string> {
    for (const collection of details.collections ?? []) caller.scopes.assertShare(collection)
    return this.ledger.write(caller.did, async (write) => {
      const clique = await createClique(write, [], { ...details, madeBy: caller.scopes.app })
      await admit(write, caller, clique, members)
      return clique
    })
  }

  update(caller: Caller, clique: string, { name, collections }: CliqueDetails): Promise<void> {
    for (const collection of collections ?? []) caller.scopes.assertShare(collection)
    return this.#asOwner(caller, clique, (write, row) => {
      const old = detailsOf(row)
      return setDetails(write, row, {
        name: name ?? old.name,
        collections: collections ?? old.collections,
      })
    })
  }

  delete(caller: Caller, clique: string): Promise<void> {
    return this.#asOwner(caller, clique, async (write, row) => {
      const collection = await collectionDenyingMembers(write, clique)
      if (collection) {
        throw invalid(
          `A deny in ${collection} names this clique or one that it is nested in, so deleting it would widen access. Lift the deny first`,
          'CliqueInUse',
        )
      }
      await markDeleted(write, row)
    })
  }

  async addMembers(caller: Caller, clique: string, members: string[], role?: Role): Promise<void> {
    if (await this.isElsewhere(caller, clique)) {
      return this.forwarder.call(methods.addMembers.main, caller, cliqueOwner(clique), {
        body: { clique: { clique }, members, role },
      })
    }
    const rank = role && rankOf(role)
    await this.asManager(caller, clique, async (write) => {
      assertMayGive(write, rank)
      await assertMayManage(write, clique, rank === undefined ? members.filter(isClique) : members)
      await admit(write, caller, clique, members, rank)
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
    return this.asManager(caller, clique, async (write) => {
      await assertMayManage(write, clique, members)
      const dids = members.filter((id) => !isClique(id))
      await removeMembers(write, clique, dids)
      for (const inner of members.filter(isClique)) await unnest(write, clique, inner)
      return (await write.tx.all(selectAmong, { clique, dids })).map(({ did }) => did)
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
    const leave = async (write: OwnerWrite): Promise<void> => {
      await assertAppMayJoin(
        write.tx,
        caller,
        await requireRole(write.tx, clique, did, RANK.reader),
      )
      await removeMembers(write, clique, [did])
      if (await write.tx.first(selectMember, { clique, did })) {
        throw invalid(
          'You are in this clique through one that is nested in it. Leave that one first',
        )
      }
    }
    await this.ledger.write(owner, leave, did)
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
    change: (write: OwnerWrite, row: Clique) => Promise<T>,
  ): Promise<T> {
    const judged = async (write: OwnerWrite): Promise<T> =>
      change(write, await requireManager(write.tx, caller, clique))
    return this.ledger.write(cliqueOwner(clique), judged, caller.did)
  }

  async #asOwner(
    caller: Caller,
    clique: string,
    change: (write: OwnerWrite, row: Clique) => Promise<void>,
  ): Promise<void> {
    if (cliqueOwner(clique) !== caller.did) throw denied()
    await this.asManager(caller, clique, change)
  }
}

export async function requireManager(tx: Reader, caller: Caller, clique: string): Promise<Clique> {
  const row = await requireRole(tx, clique, caller.did, RANK.manager)
  await assertAppMayShare(tx, caller, row)
  return row
}

export function assertMayGive({ actor, owner }: OwnerWrite, rank?: Rank): void {
  if (actor !== owner && rank === RANK.manager) throw denied()
}

/** Nested cliques and other managers are the owner's business. */
async function assertMayManage(
  { tx, actor, owner }: OwnerWrite,
  clique: string,
  members: string[],
): Promise<void> {
  if (actor === owner) return
  const rows = await tx.all(selectAmong, { clique, dids: members })
  if (members.some(isClique) || rows.some(({ role }) => role === RANK.manager)) throw denied()
}

async function admit(
  write: OwnerWrite,
  caller: Caller,
  clique: string,
  members: string[],
  role?: Rank,
): Promise<void> {
  await addMembers(
    write,
    clique,
    members.filter((id) => !isClique(id)).map((did) => ({ did, role })),
  )
  for (const inner of members.filter(isClique)) {
    if (cliqueOwner(inner) !== write.owner)
      throw invalid('Only a clique of the same owner can be a member')
    if (!(await concernsApp(write.tx, caller, await requireOwnClique(write, inner))))
      throw cliqueNotFound()
    await nest(write, clique, inner, role)
  }
}
