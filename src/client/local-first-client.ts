import * as calls from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Role } from '../protocol/roles.js'
import { Cliques } from './cliques.js'
import { PearError } from './errors.js'
import { inviteRequest } from './keys.js'
import type { Live } from './live.js'
import { Memory, type TextStorage } from './memory.js'
import { post } from './post.js'
import { Reads } from './reads.js'
import { Replica } from './replica/replica.js'
import type { RecordSchema } from './replica/schema.js'
import type { ReplicaOptions } from './replica/types.js'
import { type AgentLike, Transport } from './transport.js'
import type * as T from './types.js'

export interface PearClientOptions {
  /** On a PDS without Pear, whose records to list beside those of the owners of joined cliques. */
  sharers?: string[]
  /** Where to remember the user's cliques. In a browser it is `localStorage` by default. */
  storage?: TextStorage
}

/** For `PearClient`. A name could collide with one in an app's own subclass. */
export const PARTS: unique symbol = Symbol()

/** Replicas, cliques and invites: the part of `PearClient` that a local-first app needs, in a smaller bundle. */
export class LocalFirstClient {
  readonly #transport: Transport
  readonly #memory: Memory
  readonly #reads: Reads
  readonly #cliques: Cliques

  protected readonly [PARTS]: { reads: Reads; cliques: Cliques }

  constructor(agent: AgentLike, options: PearClientOptions = {}) {
    this.#transport = new Transport(agent)
    this.#memory = new Memory(this.#transport, options.storage)
    this.#reads = new Reads(this.#transport, this.#memory, options)
    this.#cliques = new Cliques(this.#transport, this.#memory, () => this.#reads.sharers())
    this[PARTS] = { reads: this.#reads, cliques: this.#cliques }
  }

  get did(): string {
    return this.#transport.did
  }

  /** Whether the user's PDS runs Pear. If not, they own no private data, but can work on that of others. */
  hasPear(): Promise<boolean> {
    return this.#transport.hasPear()
  }

  /** A live copy of a collection, to read and write with or without a network. A record schema names its collection. */
  replica<Value = T.RecordValue>(
    collection: string | (RecordSchema<Value> & { $type: string }),
    options: ReplicaOptions<Value> = {},
  ): Replica<Value> {
    const connection = { transport: this.#transport, memory: this.#memory, reads: this.#reads }
    if (typeof collection === 'string') return new Replica(connection, collection, options)
    return new Replica(connection, collection.$type, { ...options, schema: collection })
  }

  /** Resolves to the clique's id. Its contributors may create records for it in `collections`. */
  async createClique(input: T.CliqueDetails & { members?: string[] } = {}): Promise<string> {
    const { clique } = await post(this.#transport, calls.createClique, { ...input })
    this.#memory.announce()
    return clique
  }

  async updateClique(clique: string, details: T.CliqueDetails): Promise<void> {
    await this.#change(calls.updateClique, clique, details, 'roles')
    this.#memory.announce()
  }

  async deleteClique(clique: string): Promise<void> {
    await this.#change(calls.deleteClique, clique)
    await this.#cliques.forget(clique)
  }

  /** A member is an account, or another clique of the same owner. This also sets a present member's role. */
  addMembers(
    clique: string,
    members: string[],
    options: Role | { role?: Role } = {},
  ): Promise<void> {
    return this.#change(calls.addMembers, clique, {
      members,
      role: typeof options === 'string' ? options : options.role,
    })
  }

  async removeMembers(clique: string, members: string[]): Promise<void> {
    await this.#change(calls.removeMembers, clique, { members })
  }

  async leaveClique(clique: string): Promise<void> {
    await this.#change(calls.leaveClique, clique, {}, 'roles')
    await this.#cliques.forget(clique)
  }

  /** Its name, and all of its members with their roles. */
  getClique(clique: string): Promise<T.CliqueState> {
    return this.#cliques.describe(clique)
  }

  /** As `getClique`, kept up to date. */
  followClique(clique: string): Live<T.CliqueState> {
    return this.#cliques.follow(clique)
  }

  /** The user's cliques, also offline. Changes made elsewhere show within 30 seconds. */
  followCliques(): Live<T.Clique[]> {
    return this.#cliques.followAll()
  }

  /** Put `invite` in a link's fragment, after the `#`, which no server sees. */
  createInvite(clique: string, terms: T.InviteTerms = {}): Promise<T.NewInvite> {
    return this.#change(calls.createInvite, clique, terms, 'roles')
  }

  async listInvites(clique: string): Promise<T.OpenInvite[]> {
    const request = { owner: cliqueOwner(clique), params: { clique }, needs: 'roles' } as const
    return (await this.#transport.call(calls.listInvites, request)).invites
  }

  revokeInvite(clique: string, id: string): Promise<void> {
    return this.#change(calls.revokeInvite, clique, { id }, 'roles')
  }

  /** Takes an invite, or a link that holds one. */
  async describeInvite(invite: string): Promise<T.InviteOffer> {
    return this.#transport.call(calls.describeInvite, inviteRequest(invite))
  }

  async acceptInvite(invite: string): Promise<T.InviteOffer> {
    const request = inviteRequest(invite)
    // First, so that the clique is found even if the answer is lost.
    const wasKnown = (await this.#memory.read()).owners.includes(request.owner)
    await this.#memory.addOwner(request.owner)
    const offer = await this.#transport.call(calls.acceptInvite, request).catch(async (error) => {
      if (!wasKnown && error instanceof PearError && error.status < 500)
        await this.#memory.dropOwner(request.owner)
      throw error
    })
    this.#memory.announce()
    return offer
  }

  /** Clears what this device remembers of the user's cliques, as at sign-out. */
  forgetCliques(): Promise<void> {
    return this.#memory.update(() => undefined)
  }

  #change<Output>(
    method: calls.Call<Output>,
    clique: string,
    more?: object,
    needs?: Feature,
  ): Promise<Output> {
    return post(
      this.#transport,
      method,
      { ...more, clique: { clique } },
      cliqueOwner(clique),
      needs,
    )
  }
}
