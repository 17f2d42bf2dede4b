import type { Methods } from '../../codegen/plain.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Fields } from '../protocol/json.js'
import type { Patch } from '../protocol/patch.js'
import type { Role } from '../protocol/roles.js'
import { getBlob, uploadBlob } from './blobs.js'
import { Cliques } from './cliques.js'
import { PearError, invalidAnswer, isPearError } from './errors.js'
import { badInput, inviteRequest, ownerIn, parseUri, toWire, usesRoles } from './keys.js'
import type { Live } from './live.js'
import { Memory, type TextStorage } from './memory.js'
import { paged } from './paging.js'
import { Reads } from './reads.js'
import { Replica } from './replica/replica.js'
import type { RecordSchema } from './replica/schema.js'
import type { ReplicaOptions } from './replica/types.js'
import { pause } from './timing.js'
import { type AgentLike, Transport } from './transport.js'
import type * as T from './types.js'

export interface PearClientOptions {
  /** On a PDS without Pear, whose records to list beside those of the owners of joined cliques. */
  sharers?: string[]
  /** Where to remember the user's cliques. In a browser it is `localStorage` by default. */
  storage?: TextStorage
}

const SWAP_ATTEMPTS = 20
const CAR_TYPE = 'application/vnd.ipld.car'

/** Private data for the account that an @atproto/api agent is signed in to, on any kind of host. */
export class PearClient {
  readonly #transport: Transport
  readonly #memory: Memory
  readonly #reads: Reads
  readonly #cliques: Cliques

  constructor(agent: AgentLike, options: PearClientOptions = {}) {
    this.#transport = new Transport(agent)
    this.#memory = new Memory(this.#transport, options.storage)
    this.#reads = new Reads(this.#transport, this.#memory, options)
    this.#cliques = new Cliques(this.#transport, this.#memory, () => this.#reads.sharers())
  }

  get did(): string {
    return this.#transport.did
  }

  /** Whether the user's PDS runs Pear. If not, they own no private data, but can work on that of others. */
  hasPear(): Promise<boolean> {
    return this.#transport.hasPear()
  }

  describeServer(): Promise<T.ServerDescription> {
    return this.#get('server.describeServer')
  }

  describeRepo(): Promise<T.RepoDescription> {
    return this.#get('repo.describeRepo')
  }

  async createRecord(input: T.KeyOrUri<T.CreateInput>): Promise<T.Created> {
    const created = await this.#write('repo.createRecord', toWire(input))
    if (input.clique) await this.#memory.addOwner(cliqueOwner(input.clique))
    return created
  }

  async putRecord(input: T.KeyOrUri<T.PutInput>): Promise<T.Stored> {
    return this.#write('repo.putRecord', toWire(input))
  }

  /** Changes some fields, and leaves those that others may be changing. */
  patchRecord(uri: string, patch: Patch): Promise<T.Patched>
  patchRecord(input: T.KeyOrUri<T.PatchInput>): Promise<T.Patched>
  async patchRecord(input: string | object, patch?: Patch): Promise<T.Patched> {
    return this.#write(
      'repo.patchRecord',
      toWire(typeof input === 'string' ? { uri: input, patch } : input),
      'patches',
    )
  }

  async deleteRecord(input: string | T.KeyOrUri<T.DeleteInput>): Promise<void> {
    return this.#write(
      'repo.deleteRecord',
      toWire(typeof input === 'string' ? { uri: input } : input),
    )
  }

  /** All of the writes commit, or none does. They are all to one owner's store. */
  async applyWrites(writes: T.Write[], options: { repo?: string } = {}): Promise<T.WriteResult[]> {
    const typed = writes.flatMap((write) =>
      Object.entries(write).map(([kind, input]) => ({
        ...toWire(input),
        $type: `network.habitat.repo.applyWrites#${kind}`,
      })),
    )
    const [repo, other] = new Set(
      typed.map((write) => write.repo ?? ownerIn(options.repo ?? this.did)),
    )
    if (other) throw badInput('The writes of one call must all have the same owner')
    const needs = writes.some((write) => 'patch' in write)
      ? 'patches'
      : typed.some(usesRoles) && 'roles'
    const input = { repo, writes: typed.map((write) => ({ ...write, repo: undefined })) }
    return (await this.#write('repo.applyWrites', input, needs)).results
  }

  /** Replaces a record with `change(value)`. If it changes meanwhile, this starts over. */
  async update(
    uri: string,
    change: (value: T.RecordValue) => object | Promise<object>,
  ): Promise<T.Stored> {
    for (let attempt = 1; ; attempt++) {
      const { cid, value } = await this.getRecord(uri)
      const record = await change(value)
      try {
        return await this.putRecord({ uri, record, swapRecord: cid })
      } catch (error) {
        if (!isPearError(error, 'InvalidSwap') || attempt === SWAP_ATTEMPTS) throw error
        await pause(Math.random() * 20 * attempt)
      }
    }
  }

  async getRecord(
    uri: string,
    options: { includePermissions?: boolean; asOf?: string } = {},
  ): Promise<T.PrivateRecord> {
    const { owner, collection, rkey } = parseUri(uri)
    const params = { repo: owner, collection, rkey, ...options }
    return this.#get('repo.getRecord', params, owner, !!options.asOf && 'history')
  }

  /** One page. It tells which owners were unreachable. */
  async listRecords(params: T.ListParams): Promise<T.RecordPage> {
    await this.#reads.assertKnowsSharers(params)
    return this.#reads.list(params)
  }

  /** Every page. */
  records(params: T.ListParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.listRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  /** One page, which may be short or empty and still have a cursor. */
  queryRecords(params: T.QueryParams): Promise<T.RecordPage> {
    return this.#reads.query(params)
  }

  /** Every page. */
  query(params: T.QueryParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.queryRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  countRecords(params: T.CountParams): Promise<T.RecordCount> {
    return this.#reads.count(params)
  }

  /** For the user's own collection. With only `collection`, it tells how things stand. */
  configureCollection(input: T.ConfigureInput): Promise<T.CollectionSettings> {
    return this.#post('repo.configureCollection', input, undefined, 'history')
  }

  /** Newest first. */
  versions(uri: string, params: { limit?: number } = {}): AsyncGenerator<T.RecordVersion> {
    return paged('versions', (cursor) =>
      this.#get(
        'repo.listVersions',
        { ...toWire({ uri }), ...params, cursor },
        ownerIn(uri),
        'history',
      ),
    )
  }

  async restoreVersion(uri: string, cid: string): Promise<T.Stored> {
    return this.#write('repo.restoreVersion', toWire({ uri, cid }), 'history')
  }

  /** For good. Without a key, those of the whole collection. */
  async purgeVersions(input: string | { collection: string; rkey?: string }): Promise<void> {
    return this.#post(
      'repo.purgeVersions',
      await this.#ownKey(typeof input === 'string' ? { uri: input } : input),
      undefined,
      'history',
    )
  }

  async listChanges(params: T.ChangesParams, signal?: AbortSignal): Promise<T.ChangePage> {
    await this.#reads.assertKnowsSharers(params)
    return this.#reads.changes(params, signal)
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

  /** Put the result in a record before the host's grace period ends. `repo` is that record's owner, or its clique. */
  uploadBlob(
    body: Blob | Uint8Array,
    type?: string,
    options: { repo?: string } = {},
  ): Promise<T.BlobJson> {
    return uploadBlob(this.#transport, body, type, options.repo)
  }

  /** `owner` may also be the URI of a record that references the blob. */
  getBlob(owner: string, cid: string): Promise<Blob> {
    return getBlob(this.#transport, ownerIn(owner), cid)
  }

  /** A link for `<img>` and `<video>`. It stops working when it expires or access is revoked. */
  getBlobUrl(owner: string, cid: string, expiresIn?: number): Promise<T.BlobUrl> {
    const did = ownerIn(owner)
    return this.#get('repo.getBlobUrl', { did, cid, expiresIn }, did)
  }

  async addPermission(input: T.KeyOrUri<T.AddPermissionInput>): Promise<void> {
    return this.#post('permissions.addPermission', await this.#ownKey(input))
  }

  async removePermission(input: T.KeyOrUri<T.RemovePermissionInput>): Promise<void> {
    return this.#post('permissions.removePermission', await this.#ownKey(input))
  }

  permissions(params: T.KeyOrUri<T.PermissionsParams> = {}): AsyncGenerator<T.Permission> {
    return paged('permissions', async (cursor) =>
      this.#get('permissions.listPermissions', { ...(await this.#ownKey(params)), cursor }),
    )
  }

  async checkPermission(
    params: T.KeyOrUri<{ did: string; collection: string; rkey: string }>,
  ): Promise<T.PermissionCheck> {
    return this.#get('permissions.checkPermission', await this.#ownKey(params))
  }

  accessLog(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.AccessEvent> {
    return paged('events', (cursor) =>
      this.#get('permissions.listAccessLog', { ...params, cursor }),
    )
  }

  /** Resolves to the clique's id. Its contributors may create records for it in `collections`. */
  async createClique(input: T.CliqueDetails & { members?: string[] } = {}): Promise<string> {
    const { clique } = await this.#post('clique.createClique', { ...input })
    this.#memory.announce()
    return clique
  }

  async updateClique(clique: string, details: T.CliqueDetails): Promise<void> {
    await this.#change('clique.updateClique', clique, details, 'roles')
    this.#memory.announce()
  }

  async deleteClique(clique: string): Promise<void> {
    await this.#change('clique.deleteClique', clique)
    await this.#cliques.forget(clique)
  }

  /** A member is an account, or another clique of the same owner. This also sets a present member's role. */
  addMembers(
    clique: string,
    members: string[],
    options: Role | { role?: Role } = {},
  ): Promise<void> {
    return this.#change('clique.addMembers', clique, {
      members,
      role: typeof options === 'string' ? options : options.role,
    })
  }

  async removeMembers(clique: string, members: string[]): Promise<void> {
    await this.#change('clique.removeMembers', clique, { members })
  }

  async leaveClique(clique: string): Promise<void> {
    await this.#change('clique.leaveClique', clique, {}, 'roles')
    await this.#cliques.forget(clique)
  }

  members(clique: string, params: { limit?: number } = {}): AsyncGenerator<string> {
    return paged('members', (cursor) =>
      this.#get('clique.getMembers', { ...params, clique, cursor }, cliqueOwner(clique)),
    )
  }

  async isMember(clique: string, did: string): Promise<boolean> {
    return (await this.#get('clique.isMember', { clique, did }, cliqueOwner(clique))).found
  }

  /** Its name, and all of its members with their roles. */
  getClique(clique: string): Promise<T.CliqueState> {
    return this.#cliques.describe(clique)
  }

  /** As `getClique`, kept up to date. */
  followClique(clique: string): Live<T.CliqueState> {
    return this.#cliques.follow(clique)
  }

  cliques(params: { limit?: number } = {}): AsyncGenerator<T.Clique> {
    return this.#cliques.list(params)
  }

  /** The user's cliques, also offline. Changes made elsewhere show within 30 seconds. */
  followCliques(): Live<T.Clique[]> {
    return this.#cliques.followAll()
  }

  /** Put `invite` in a link's fragment, after the `#`, which no server sees. */
  createInvite(clique: string, terms: T.InviteTerms = {}): Promise<T.NewInvite> {
    return this.#change('clique.createInvite', clique, terms, 'roles')
  }

  async listInvites(clique: string): Promise<T.OpenInvite[]> {
    const request = { owner: cliqueOwner(clique), params: { clique }, needs: 'roles' } as const
    return (await this.#transport.call('clique.listInvites', request)).invites
  }

  revokeInvite(clique: string, id: string): Promise<void> {
    return this.#change('clique.revokeInvite', clique, { id }, 'roles')
  }

  /** Takes an invite, or a link that holds one. */
  async describeInvite(invite: string): Promise<T.InviteOffer> {
    return this.#transport.call('clique.describeInvite', inviteRequest(invite))
  }

  async acceptInvite(invite: string): Promise<T.InviteOffer> {
    const request = inviteRequest(invite)
    // First, so that the clique is found even if the answer is lost.
    const wasKnown = (await this.#memory.read()).owners.includes(request.owner)
    await this.#memory.addOwner(request.owner)
    const offer = await this.#transport
      .call('clique.acceptInvite', request)
      .catch(async (error) => {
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

  shares(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.Share> {
    return paged('shares', (cursor) => this.#get('inbox.listShares', { ...params, cursor }))
  }

  setMuted(did: string, muted: boolean): Promise<void> {
    return this.#post('inbox.setMuted', { did, muted })
  }

  /** The response's body is the CAR file, as a stream. */
  exportRepo(): Promise<Response> {
    return this.#transport.open('repo.exportRepo', {}, (response) => {
      if (response.headers.get('content-type') !== CAR_TYPE) throw invalidAnswer()
      return response
    })
  }

  /** With `keepDeleted`, a record that was deleted here after the export was made stays deleted. */
  async importRepo(
    car: Blob | Uint8Array | ReadableStream<Uint8Array>,
    params: { keepDeleted?: boolean } = {},
  ): Promise<T.ImportCounts> {
    // A stream cannot be sent twice. Any call, even a refused one, renews a stale nonce or token.
    if ('getReader' in car)
      await this.#get('clique.listCliques', { limit: 1 }).catch(() => undefined)
    return this.#transport.call('repo.importRepo', {
      params,
      bytes: { body: car as BodyInit, type: CAR_TYPE },
    })
  }

  #get<M extends keyof Methods>(
    method: M,
    params?: object,
    owner?: string,
    needs?: Feature | false,
  ): Promise<Methods[M]['output']> {
    return this.#transport.call(method, { params, owner, needs })
  }

  async #post<M extends keyof Methods>(
    method: M,
    json: Fields,
    owner = this.did,
    needs?: Feature | false,
  ): Promise<Methods[M]['output']> {
    const isForOther = owner !== this.did && owner.startsWith('did:')
    return this.#transport.call(method, {
      json,
      owner,
      needs: needs || ((isForOther || usesRoles(json)) && 'roles'),
    })
  }

  #write<M extends keyof Methods>(
    method: M,
    input: { repo?: string },
    needs?: Feature | false,
  ): Promise<Methods[M]['output']> {
    const { repo = this.did } = input
    return this.#post(method, { ...input, repo }, repo, needs)
  }

  #change<M extends keyof Methods>(
    method: M,
    clique: string,
    more?: object,
    needs?: Feature,
  ): Promise<Methods[M]['output']> {
    return this.#post(method, { ...more, clique: { clique } }, cliqueOwner(clique), needs)
  }

  /** These methods name no owner, so another's URI would mean the user's own record with that key. */
  async #ownKey(input: object): Promise<Fields> {
    const { repo, ...rest } = toWire(input)
    if (!repo || (await this.#transport.resolve(repo)) === this.did) return rest
    throw new PearError(403, 'Forbidden', "Only a record's owner can do this")
  }
}
