import * as calls from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import type { Role } from '../protocol/roles.js'
import { followClique, followCliques, forgetContents } from './clique-followers.js'
import { describeClique, forgetClique } from './cliques.js'
import { Connection, announce, userOf } from './connection.js'
import { discover } from './discovery.js'
import { PearError } from './errors.js'
import { extendCliques } from './extend-cliques.js'
import { createGroup } from './groups.js'
import { callHome, createHome, listHomes, setStewards } from './homes.js'
import { badInput, inviteRequest } from './keys.js'
import type { Live } from './live.js'
import { addOwner, dropOwner, forget, recall, rememberer, without } from './memory.js'
import { type WithEngine, createClique, dismissClique, sentClique } from './new-cliques.js'
import type { AgentLike, PearClientOptions } from './options.js'
import { post } from './post.js'
import { type Room, openRoom } from './presence.js'
import type { Replica } from './replica/replica.js'
import { Replicas } from './replica/replicas.js'
import type { RecordSchema } from './replica/schema.js'
import { type Transaction, transact } from './replica/transaction.js'
import type { ReplicaOptions, ReplicaStatus, SyncState } from './replica/types.js'
import { call, hasPear } from './transport.js'
import type * as T from './types.js'

/** For `PearClient`. A name could collide with one in an app's own subclass. */
export const CONNECTION: unique symbol = Symbol()

const REPLICAS: unique symbol = Symbol()
const STATE: unique symbol = Symbol()
const WITH_ENGINE: unique symbol = Symbol()
const CHANGE_CLIQUE: unique symbol = Symbol()
const SENT_CLIQUE: unique symbol = Symbol()

// The clients have no #private members, which would fail behind a Proxy such as Vue's.

/** The part of `PearClient` that has replicas, cliques and invites. */
export class LocalFirstClient {
  /** The worst status among the replicas that are running, or `stopped` if there is none. */
  declare status: ReplicaStatus
  /** How many writes the hosts have yet to acknowledge, in all collections. */
  declare pending: number
  /** Why the status is `offline` or `error`. */
  declare error?: unknown
  /** When the client tries again after that error, in milliseconds since 1970. */
  declare retryAt?: number

  protected readonly [CONNECTION]: Connection
  private readonly [REPLICAS]: Replicas
  private [STATE]: SyncState = { status: 'stopped', pending: 0 }
  private readonly [WITH_ENGINE]: WithEngine = (work) => this[REPLICAS].withEngine(work)

  /** Takes an OAuth session, an agent of `@atproto/api`, or a `Client` of `@atproto/lex`. */
  constructor(agent: AgentLike | { agent: AgentLike }, options?: PearClientOptions) {
    const isWrapped = 'agent' in agent && !('fetchHandler' in agent)
    this[CONNECTION] = new Connection(isWrapped ? agent.agent : (agent as AgentLike), options)
    this[REPLICAS] = new Replicas(this[CONNECTION], (state) => (this[STATE] = state))
  }

  get did(): string {
    return userOf(this[CONNECTION])
  }

  /** Whether the user's PDS runs Pear. If not, their own private data needs a `homeHost`. */
  hasPear(): Promise<boolean> {
    return hasPear(this[CONNECTION])
  }

  /**
   * A live copy of a collection, to read and write with or without a network. A record schema names its collection.
   *
   * @example
   * const items = pear.replica<Item>('com.example.item')
   * items.subscribe(() => render(items.list()))
   */
  replica<Value = T.RecordValue>(
    collection: string | (RecordSchema<Value> & { $type: string }),
    options: ReplicaOptions<Value> = {},
  ): Replica<Value> {
    if (typeof collection === 'string') return this[REPLICAS].open(collection, options)
    return this[REPLICAS].open(collection.$type, { ...options, schema: collection })
  }

  /** Tells of each new `status`, `pending`, `error` or `retryAt`. Returns a way to stop. */
  subscribe(listener: () => void): () => void {
    return this[REPLICAS].subscribe(listener)
  }

  /** Resolves once all earlier writes are applied or rejected, and every replica's feed is in. Rejects if a request fails. */
  sync(): Promise<void> {
    return this[REPLICAS].sync()
  }

  /** Stops every replica and follower, and closes the connections. Unsent writes stay in the store. */
  stop(): void {
    this[REPLICAS].stop()
  }

  /**
   * For signing out: stops this account's replicas in every tab, and deletes all that the device
   * holds of it, unsent writes included. Rejects if the store fails, and can then be called again.
   *
   * @example
   * if (pear.pending === 0 || confirm('Unsent changes will be lost.')) await pear.clear()
   */
  clear(): Promise<void> {
    return this[REPLICAS].clear()
  }

  /**
   * Writes to several of this client's replicas, all or nothing, for one owner. They show at once, also offline, and
   * it resolves to the function's result when they are saved. If the host refuses one, each is rejected.
   *
   * @example
   * await pear.transact((tx) => {
   *   const uri = tx.create(expenses, { cents: 1250 }, { clique })
   *   tx.create(messages, { text: 'Paid', about: uri }, { clique })
   * })
   */
  async transact<Result>(collect: (tx: Transaction) => Result): Promise<Result> {
    return transact(this.did, collect)
  }

  /**
   * Resolves to the clique's id. Its contributors may create records for it in `collections`.
   * With a `store` it also works offline: the clique is then queued, ahead of the records that are created in it.
   */
  createClique(input: T.NewClique = {}): Promise<string> {
    return createClique(this[CONNECTION], input, this[WITH_ENGINE])
  }

  async updateClique(clique: string, details: T.CliqueDetails): Promise<void> {
    await this[CHANGE_CLIQUE](calls.updateClique, clique, details, 'roles')
    announce(this[CONNECTION])
  }

  /**
   * For an app's start-up, given all of its collections. It opens the cliques and homes that an earlier version
   * made for the rest, where the user is the owner or a steward. It is safe to call each time.
   */
  extendCliques(collections: string[]): Promise<void> {
    return extendCliques(this[CONNECTION], collections, this)
  }

  /** With `records`, those that were created in it go too, once the device's queued writes for its owner are sent. */
  async deleteClique(clique: string, { records }: { records?: boolean } = {}): Promise<void> {
    if (await dismissClique(this[CONNECTION], clique, this[WITH_ENGINE])) return
    const needs = records ? 'cliqueUnits' : undefined
    const address = await this[SENT_CLIQUE](clique)
    // A queued move out of the clique would find its record gone.
    await this[REPLICAS].sendTo(cliqueOwner(address)).catch((error) => {
      if (records) throw error
    })
    await this[CHANGE_CLIQUE](calls.deleteClique, address, { records }, needs)
    await forgetContents(this[CONNECTION], address)
    await forgetClique(this[CONNECTION], address)
  }

  /** A member is an account, or another clique of the same owner. This also sets a present member's role. */
  addMembers(
    clique: string,
    members: string[],
    options: Role | { role?: Role } = {},
  ): Promise<void> {
    return this[CHANGE_CLIQUE](calls.addMembers, clique, {
      members,
      role: typeof options === 'string' ? options : options.role,
    })
  }

  async removeMembers(clique: string, members: string[]): Promise<void> {
    await this[CHANGE_CLIQUE](calls.removeMembers, clique, { members })
  }

  async leaveClique(clique: string): Promise<void> {
    // They would be refused afterwards. Yet a queue that is stuck must keep nobody in.
    await this[REPLICAS].sendTo(cliqueOwner(clique)).catch(() => undefined)
    await this[CHANGE_CLIQUE](calls.leaveClique, clique, {}, 'roles')
    await forgetContents(this[CONNECTION], clique)
    await forgetClique(this[CONNECTION], clique)
  }

  /** Its name, and all of its members with their roles. */
  async getClique(clique: string): Promise<T.CliqueState> {
    return describeClique(this[CONNECTION], this[SENT_CLIQUE](clique))
  }

  /** As `getClique`, kept up to date, and offline as last seen. */
  followClique(clique: string): Live<T.CliqueState> {
    return followClique(this[CONNECTION], clique, this[WITH_ENGINE])
  }

  /** The user's cliques, also offline. On a socket their changes show at once, and a new one within 30 seconds. */
  followCliques(): Live<T.Clique[]> {
    return followCliques(this[CONNECTION], this[WITH_ENGINE])
  }

  /**
   * Who else is in the clique right now. Nothing of it is stored. It runs until `stop`.
   *
   * @example
   * const room = pear.presence(trip)
   * room.set({ typing: true })
   * room.subscribe((others) => render(others))
   */
  presence<State = Record<string, unknown>>(clique: string): Room<State> {
    if (!isClique(clique)) throw new TypeError('Expected the id of a clique')
    let address: Promise<string> | undefined
    const find = (): Promise<string> =>
      (address ??= this[SENT_CLIQUE](clique).catch((error) => {
        address = undefined
        throw error
      }))
    return openRoom(this[CONNECTION], find)
  }

  /** Put `invite` in a link's fragment, after the `#`, which no server sees. */
  createInvite(clique: string, terms: T.InviteTerms = {}): Promise<T.NewInvite> {
    return this[CHANGE_CLIQUE](calls.createInvite, clique, terms, 'roles')
  }

  async listInvites(id: string): Promise<T.OpenInvite[]> {
    const clique = await this[SENT_CLIQUE](id)
    const request = { owner: cliqueOwner(clique), params: { clique }, needs: 'roles' } as const
    return (await call(this[CONNECTION], calls.listInvites, request)).invites
  }

  revokeInvite(clique: string, id: string): Promise<void> {
    return this[CHANGE_CLIQUE](calls.revokeInvite, clique, { id }, 'roles')
  }

  /** Takes an invite, or a link that holds one. */
  async describeInvite(invite: string): Promise<T.InviteOffer> {
    return call(this[CONNECTION], calls.describeInvite, inviteRequest(invite))
  }

  async acceptInvite(invite: string): Promise<T.InviteOffer> {
    const request = inviteRequest(invite)
    // First, so that the clique is found even if the answer is lost.
    const { owners, isPartial } = await recall(this[CONNECTION])
    const wasKnown = isPartial || owners.includes(request.owner)
    await addOwner(this[CONNECTION], request.owner)
    const remember = rememberer(this[CONNECTION])
    const offer = await call(this[CONNECTION], calls.acceptInvite, request).catch(async (error) => {
      // Another device may have joined, and must not lose its place in the list at `homeHost`.
      const isListed = (await recall(this[CONNECTION])).saved?.includes(request.owner)
      if (!wasKnown && !isListed && error instanceof PearError && error.status < 500)
        await dropOwner(this[CONNECTION], request.owner)
      throw error
    })
    if (this[CONNECTION].homeHost) {
      // Another device may have left since this one saved the owner, so it is saved again.
      await remember((known) => ({
        ...known,
        saved: known.saved && without(known.saved, [request.owner]),
      }))
      await discover(this[CONNECTION], 0)
    }
    announce(this[CONNECTION])
    return offer
  }

  /**
   * Makes a home at `homeHost` for a group that can be handed over, and resolves to its DID. Its operator
   * can refuse with `HomesOff`, `PdsNotAdmitted`, `HomeLimitExceeded` or `RefusedByHost`.
   *
   * @example
   * const home = await pear.createHome({ name, collections })
   * const club = await pear.createClique({ repo: home, name, collections })
   */
  createHome(input: T.NewHome): Promise<string> {
    return createHome(this[CONNECTION], input)
  }

  /**
   * Makes a clique with a home to itself, which `setStewards` can hand over, and resolves to the clique's id.
   * It needs a connection. After a failure, the next call takes up the home that was left empty.
   */
  createGroup(input: T.NewGroup): Promise<string> {
    return createGroup(this[CONNECTION], input, (clique) => this.createClique(clique))
  }

  /** Makes a member the group's only steward. The user stays in it as a manager. After a failure, call it again. */
  async handOverGroup(group: string, to: string): Promise<void> {
    // These refusals come before a role has changed. Only a steward gets the home.
    if ((await this.getHome(cliqueOwner(group))).isOwn)
      throw badInput('Only a clique from createGroup can be handed over')
    // First, since a manager can remove anyone of a lower role, even a steward.
    await this.addMembers(group, [to, this.did], 'manager')
    await this.setStewards(cliqueOwner(group), [to])
  }

  /** Only for its stewards. Anyone else gets `HomeNotFound`. */
  getHome(home: string): Promise<T.Home> {
    return callHome(this[CONNECTION], calls.getHome, home)
  }

  /** The homes of which the user is a steward, on any host. It rejects if one of those hosts does not answer. */
  listHomes(): Promise<T.Home[]> {
    return listHomes(this[CONNECTION])
  }

  /** Replaces the stewards. A new one must be in one of the home's cliques, and one who is left out stays in theirs. */
  setStewards(home: string, stewards: string[]): Promise<T.Home> {
    return setStewards(this[CONNECTION], home, stewards)
  }

  updateHome(home: string, changes: T.HomeChanges): Promise<T.Home> {
    return callHome(this[CONNECTION], calls.updateHome, home, changes)
  }

  /** Closes it at once. Until `erasesAt`, a steward can undo that with `restoreHome`. */
  deleteHome(home: string): Promise<T.Home> {
    return callHome(this[CONNECTION], calls.deleteHome, home, {})
  }

  restoreHome(home: string): Promise<T.Home> {
    return callHome(this[CONNECTION], calls.restoreHome, home, {})
  }

  /** Clears what this device remembers of the user's cliques. `clear` does that too. */
  forgetCliques(): Promise<void> {
    return forget(this[CONNECTION]).catch(() => undefined)
  }

  private [SENT_CLIQUE](clique: string): Promise<string> {
    return sentClique(this[CONNECTION], clique, this[WITH_ENGINE])
  }

  private async [CHANGE_CLIQUE]<Output>(
    method: calls.Call<Output>,
    id: string,
    more?: object,
    needs?: Feature,
  ): Promise<Output> {
    const clique = await this[SENT_CLIQUE](id)
    return post(
      this[CONNECTION],
      method,
      { ...more, clique: { clique } },
      cliqueOwner(clique),
      needs,
    )
  }
}

// An app's subclass may have a field of one of these names. It then stays the app's own.
for (const name of ['status', 'pending', 'error', 'retryAt'] as const) {
  Object.defineProperty(LocalFirstClient.prototype, name, {
    get(this: LocalFirstClient) {
      return this[STATE][name]
    },
    set(this: LocalFirstClient, value: unknown) {
      Object.defineProperty(this, name, {
        value,
        writable: true,
        enumerable: true,
        configurable: true,
      })
    },
  })
}
