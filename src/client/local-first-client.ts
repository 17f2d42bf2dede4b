import * as calls from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Role } from '../protocol/roles.js'
import { describeClique, followClique, followCliques, forgetClique } from './cliques.js'
import {
  type AgentLike,
  announce,
  connect,
  type Connection,
  type PearClientOptions,
  userOf,
} from './connection.js'
import { PearError } from './errors.js'
import { inviteRequest } from './keys.js'
import type { Live } from './live.js'
import { addOwner, dropOwner, recall, remember } from './memory.js'
import { post } from './post.js'
import { Replica } from './replica/replica.js'
import type { RecordSchema } from './replica/schema.js'
import type { ReplicaOptions } from './replica/types.js'
import { call, hasPear } from './transport.js'
import type * as T from './types.js'

/** For `PearClient`. A name could collide with one in an app's own subclass. */
export const CONNECTION: unique symbol = Symbol()

/** Replicas, cliques and invites: the part of `PearClient` that a local-first app needs, in a smaller bundle. */
export class LocalFirstClient {
  protected readonly [CONNECTION]: Connection

  constructor(agent: AgentLike, options?: PearClientOptions) {
    this[CONNECTION] = connect(agent, options)
  }

  get did(): string {
    return userOf(this[CONNECTION])
  }

  /** Whether the user's PDS runs Pear. If not, they own no private data, but can work on that of others. */
  hasPear(): Promise<boolean> {
    return hasPear(this[CONNECTION])
  }

  /** A live copy of a collection, to read and write with or without a network. A record schema names its collection. */
  replica<Value = T.RecordValue>(
    collection: string | (RecordSchema<Value> & { $type: string }),
    options: ReplicaOptions<Value> = {},
  ): Replica<Value> {
    if (typeof collection === 'string') return new Replica(this[CONNECTION], collection, options)
    return new Replica(this[CONNECTION], collection.$type, { ...options, schema: collection })
  }

  /** Resolves to the clique's id. Its contributors may create records for it in `collections`. */
  async createClique(input: T.CliqueDetails & { members?: string[] } = {}): Promise<string> {
    const { clique } = await post(this[CONNECTION], calls.createClique, { ...input })
    announce(this[CONNECTION])
    return clique
  }

  async updateClique(clique: string, details: T.CliqueDetails): Promise<void> {
    await this.#change(calls.updateClique, clique, details, 'roles')
    announce(this[CONNECTION])
  }

  async deleteClique(clique: string): Promise<void> {
    await this.#change(calls.deleteClique, clique)
    await forgetClique(this[CONNECTION], clique)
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
    await forgetClique(this[CONNECTION], clique)
  }

  /** Its name, and all of its members with their roles. */
  getClique(clique: string): Promise<T.CliqueState> {
    return describeClique(this[CONNECTION], clique)
  }

  /** As `getClique`, kept up to date. */
  followClique(clique: string): Live<T.CliqueState> {
    return followClique(this[CONNECTION], clique)
  }

  /** The user's cliques, also offline. Changes made elsewhere show within 30 seconds. */
  followCliques(): Live<T.Clique[]> {
    return followCliques(this[CONNECTION])
  }

  /** Put `invite` in a link's fragment, after the `#`, which no server sees. */
  createInvite(clique: string, terms: T.InviteTerms = {}): Promise<T.NewInvite> {
    return this.#change(calls.createInvite, clique, terms, 'roles')
  }

  async listInvites(clique: string): Promise<T.OpenInvite[]> {
    const request = { owner: cliqueOwner(clique), params: { clique }, needs: 'roles' } as const
    return (await call(this[CONNECTION], calls.listInvites, request)).invites
  }

  revokeInvite(clique: string, id: string): Promise<void> {
    return this.#change(calls.revokeInvite, clique, { id }, 'roles')
  }

  /** Takes an invite, or a link that holds one. */
  async describeInvite(invite: string): Promise<T.InviteOffer> {
    return call(this[CONNECTION], calls.describeInvite, inviteRequest(invite))
  }

  async acceptInvite(invite: string): Promise<T.InviteOffer> {
    const request = inviteRequest(invite)
    // First, so that the clique is found even if the answer is lost.
    const wasKnown = (await recall(this[CONNECTION])).owners.includes(request.owner)
    await addOwner(this[CONNECTION], request.owner)
    const offer = await call(this[CONNECTION], calls.acceptInvite, request).catch(async (error) => {
      if (!wasKnown && error instanceof PearError && error.status < 500)
        await dropOwner(this[CONNECTION], request.owner)
      throw error
    })
    announce(this[CONNECTION])
    return offer
  }

  /** Clears what this device remembers of the user's cliques, as at sign-out. */
  forgetCliques(): Promise<void> {
    return remember(this[CONNECTION], () => undefined)
  }

  #change<Output>(
    method: calls.Call<Output>,
    clique: string,
    more?: object,
    needs?: Feature,
  ): Promise<Output> {
    return post(
      this[CONNECTION],
      method,
      { ...more, clique: { clique } },
      cliqueOwner(clique),
      needs,
    )
  }
}
