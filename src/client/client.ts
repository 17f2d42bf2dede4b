import { cliqueOwner, splitRecordUri, toGrantee } from '../protocol/ids.js'
import { changesThroughProxy, listThroughProxy } from './proxied-reads.js'
import { Replica, type ReplicaOptions } from './replica.js'
import { type AgentLike, PearError, Transport, errorOf, isPearError, json } from './transport.js'
import type * as T from './types.js'
import { accountNames } from '../protocol/account-names.js'

export interface PearClientOptions {
  /** Whose records to list when a call names no subjects, on a PDS without Pear. That has no inbox. */
  sharers?: string[]
}

const SWAP_ATTEMPTS = 20

/** Private data for the account that an @atproto/api agent is signed in to, on any kind of host. */
export class PearClient {
  readonly #transport: Transport

  constructor(
    agent: AgentLike,
    private readonly options: PearClientOptions = {},
  ) {
    this.#transport = new Transport(agent)
  }

  /** Whether the user's PDS runs Pear. If not, they can still read what others share. */
  hasPear(): Promise<boolean> {
    return this.#transport.hasPear()
  }

  describeServer(): Promise<T.ServerDescription> {
    return this.#get('server.describeServer')
  }

  describeRepo(): Promise<T.RepoDescription> {
    return this.#get('repo.describeRepo')
  }

  async createRecord(input: T.CreateInput): Promise<T.Created> {
    return this.#post('repo.createRecord', { ...withGrantees(input), repo: this.#transport.did })
  }

  async putRecord(input: T.PutInput): Promise<T.Stored> {
    return this.#post('repo.putRecord', { ...withGrantees(input), repo: this.#transport.did })
  }

  async deleteRecord(input: T.DeleteInput): Promise<void> {
    return this.#post('repo.deleteRecord', { ...input, repo: this.#transport.did })
  }

  /** All of the writes commit, or none does. */
  async applyWrites(writes: T.Write[]): Promise<T.WriteResult[]> {
    const typed = writes.flatMap((write) =>
      Object.entries(write).map(([kind, input]) => ({
        ...withGrantees(input),
        $type: `network.habitat.repo.applyWrites#${kind}`,
      })),
    )
    const input = { repo: this.#transport.did, writes: typed }
    return (await this.#post<{ results: T.WriteResult[] }>('repo.applyWrites', input)).results
  }

  /** Replaces one of the user's records with `change(value)`. If it changes meanwhile, this starts over. */
  async update(
    uri: string,
    change: (value: T.RecordValue) => object | Promise<object>,
  ): Promise<T.Stored> {
    const { owner, collection, rkey } = parseUri(uri)
    if (owner !== this.#transport.did)
      throw new PearError(403, 'Forbidden', 'Only its owner can change a record')
    for (let attempt = 1; ; attempt++) {
      const { cid, value } = await this.getRecord(uri)
      const record = await change(value)
      try {
        return await this.putRecord({ collection, rkey, record, swapRecord: cid })
      } catch (error) {
        if (!isPearError(error, 'InvalidSwap') || attempt === SWAP_ATTEMPTS) throw error
        await new Promise((resolve) => setTimeout(resolve, Math.random() * 20 * attempt))
      }
    }
  }

  async getRecord(
    uri: string,
    options: { includePermissions?: boolean } = {},
  ): Promise<T.PrivateRecord> {
    const { owner, collection, rkey } = parseUri(uri)
    return this.#read(owner, 'repo.getRecord', { repo: owner, collection, rkey, ...options })
  }

  /** One page. It tells which owners were unreachable. */
  async listRecords(params: T.ListParams): Promise<T.RecordPage> {
    if (params.subjects?.length === 0) return { records: [] }
    if (await this.hasPear()) return this.#get('repo.listRecords', params)
    return listThroughProxy(this.#transport, await this.#proxiedOwners(params.subjects), params)
  }

  /** Every page. */
  records(params: T.ListParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.listRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  async listChanges(params: T.ChangesParams, signal?: AbortSignal): Promise<T.ChangePage> {
    // An empty list cannot be sent, and would arrive as everyone.
    if (params.subjects?.length !== 0 && (await this.hasPear())) {
      return json(this.#transport.own('sync.listChanges', { params, signal }))
    }
    return changesThroughProxy(
      this.#transport,
      await this.#proxiedOwners(params.subjects),
      params,
      signal,
    )
  }

  /** A live copy of what the user may read of a collection. It runs until `stop`. */
  replica(collection: string, options: ReplicaOptions = {}): Replica {
    return new Replica(
      (params, signal) => this.listChanges(params, signal),
      this.#transport.did,
      collection,
      options,
    )
  }

  /** Put the result in a record before the host's grace period ends. */
  async uploadBlob(body: Blob | Uint8Array, type?: string): Promise<T.BlobJson> {
    type ||= (body instanceof Blob && body.type) || 'application/octet-stream'
    const response = this.#transport.own('repo.uploadBlob', {
      bytes: { body: body as BodyInit, type },
    })
    return (await json<{ blob: T.BlobJson }>(response)).blob
  }

  async getBlob(did: string, cid: string): Promise<Blob> {
    if (await this.hasPear())
      return (await this.#transport.own('repo.getBlob', { params: { did, cid } })).blob()
    // A stock proxy stops at 10 MB, and a link does not.
    const response = await fetch((await this.getBlobUrl(did, cid)).url)
    if (!response.ok) throw await errorOf(response)
    return response.blob()
  }

  /** A link for `<img>` and `<video>`. It stops working when it expires or access is revoked. */
  getBlobUrl(did: string, cid: string, expiresIn?: number): Promise<T.BlobUrl> {
    return this.#read(did, 'repo.getBlobUrl', { did, cid, expiresIn })
  }

  addPermission(input: T.AddPermissionInput): Promise<void> {
    return this.#post('permissions.addPermission', withGrantees(input))
  }

  removePermission(input: T.RemovePermissionInput): Promise<void> {
    return this.#post('permissions.removePermission', withGrantees(input))
  }

  permissions(params: T.PermissionsParams = {}): AsyncGenerator<T.Permission> {
    return paged('permissions', (cursor) =>
      this.#get('permissions.listPermissions', { ...params, cursor }),
    )
  }

  checkPermission(params: {
    did: string
    collection: string
    rkey: string
  }): Promise<T.PermissionCheck> {
    return this.#get('permissions.checkPermission', params)
  }

  accessLog(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.AccessEvent> {
    return paged('events', (cursor) =>
      this.#get('permissions.listAccessLog', { ...params, cursor }),
    )
  }

  /** Resolves to the clique's id. */
  async createClique(input: { members?: string[]; name?: string } = {}): Promise<string> {
    return (await this.#post<{ clique: string }>('clique.createClique', input)).clique
  }

  deleteClique(clique: string): Promise<void> {
    return this.#post('clique.deleteClique', { clique: { clique } })
  }

  addMembers(clique: string, members: string[]): Promise<void> {
    return this.#post('clique.addMembers', { clique: { clique }, members })
  }

  removeMembers(clique: string, members: string[]): Promise<void> {
    return this.#post('clique.removeMembers', { clique: { clique }, members })
  }

  members(clique: string, params: { limit?: number } = {}): AsyncGenerator<string> {
    return paged('members', (cursor) =>
      this.#read(cliqueOwner(clique), 'clique.getMembers', { ...params, clique, cursor }),
    )
  }

  async isMember(clique: string, did: string): Promise<boolean> {
    return (
      await this.#read<{ found: boolean }>(cliqueOwner(clique), 'clique.isMember', { clique, did })
    ).found
  }

  cliques(params: { limit?: number } = {}): AsyncGenerator<T.Clique> {
    return paged('cliques', (cursor) => this.#get('clique.listCliques', { ...params, cursor }))
  }

  shares(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.Share> {
    return paged('shares', (cursor) => this.#get('inbox.listShares', { ...params, cursor }))
  }

  setMuted(did: string, muted: boolean): Promise<void> {
    return this.#post('inbox.setMuted', { did, muted })
  }

  /** The response's body is the CAR file, as a stream. */
  exportRepo(): Promise<Response> {
    return this.#transport.own('repo.exportRepo', {})
  }

  /** With `keepDeleted`, a record that was deleted here after the export was made stays deleted. */
  async importRepo(
    car: Blob | Uint8Array | ReadableStream<Uint8Array>,
    params: { keepDeleted?: boolean } = {},
  ): Promise<T.ImportCounts> {
    // A stream cannot be sent twice. Any call, even a refused one, renews a stale nonce or token.
    if ('getReader' in car)
      await this.#get('clique.listCliques', { limit: 1 }).catch(() => undefined)
    const bytes = { body: car as BodyInit, type: 'application/vnd.ipld.car' }
    return json(this.#transport.own('repo.importRepo', { params, bytes }))
  }

  #get<R>(method: string, params?: object): Promise<R> {
    return json(this.#transport.own(method, { params }))
  }

  #post<R>(method: string, input: object): Promise<R> {
    return json(this.#transport.own(method, { json: input }))
  }

  #read<R>(owner: string, method: string, params: object): Promise<R> {
    return json(this.#transport.read(owner, method, { params }))
  }

  async #proxiedOwners(subjects = this.options.sharers): Promise<string[]> {
    if (!subjects) {
      throw new PearError(
        400,
        'HostWithoutPear',
        'Your PDS cannot tell who shares with you. Name subjects, or set sharers',
      )
    }
    const names = subjects.flatMap(accountNames)
    return [...new Set(await Promise.all(names.map((name) => this.#transport.resolve(name))))]
  }
}

function withGrantees(input: object): object {
  const { grantees } = input as { grantees?: T.GranteeInput[] }
  return {
    ...input,
    grantees: grantees?.map((one) => (typeof one === 'string' ? toGrantee(one) : one)),
  }
}

function parseUri(uri: string): { owner: string; collection: string; rkey: string } {
  const key = splitRecordUri(uri)
  if (!key)
    throw new PearError(
      400,
      'InvalidRequest',
      'A record URI is habitat://<did>/<collection>/<rkey>',
    )
  return key
}

async function* paged<Field extends string, Item>(
  field: Field,
  fetchPage: (cursor?: string) => Promise<{ cursor?: string } & Record<Field, Item[]>>,
): AsyncGenerator<Item> {
  let cursor: string | undefined
  do {
    const page = await fetchPage(cursor)
    yield* page[field]
    cursor = page.cursor
  } while (cursor)
}
