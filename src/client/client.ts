import * as calls from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Fields } from '../protocol/json.js'
import type { Patch } from '../protocol/patch.js'
import { getBlob, uploadBlob } from './blobs.js'
import { listCliques } from './cliques.js'
import { PearError, invalidAnswer, isPearError } from './errors.js'
import { assertKnowsSharers, countRecords, listRecords, queryRecords } from './finding.js'
import { badInput, ownerIn, parseUri, toWire, usesRoles } from './keys.js'
import { CONNECTION, LocalFirstClient } from './local-first-client.js'
import { addOwner } from './memory.js'
import { paged } from './paging.js'
import { post } from './post.js'
import { listChanges } from './reads.js'
import { pause } from './timing.js'
import { call, open, resolve } from './transport.js'
import type * as T from './types.js'

const SWAP_ATTEMPTS = 20
const CAR_TYPE = 'application/vnd.ipld.car'

/** Private data for the account that an @atproto/api agent is signed in to, on any kind of host. */
export class PearClient extends LocalFirstClient {
  readonly #connection = this[CONNECTION]

  describeServer(): Promise<T.ServerDescription> {
    return this.#get(calls.describeServer)
  }

  describeRepo(): Promise<T.RepoDescription> {
    return this.#get(calls.describeRepo)
  }

  async createRecord(input: T.KeyOrUri<T.CreateInput>): Promise<T.Created> {
    const created = await this.#write(calls.createRecord, toWire(input))
    if (input.clique) await addOwner(this.#connection, cliqueOwner(input.clique))
    return created
  }

  async putRecord(input: T.KeyOrUri<T.PutInput>): Promise<T.Stored> {
    return this.#write(calls.putRecord, toWire(input))
  }

  /** Changes some fields, and leaves those that others may be changing. */
  patchRecord(uri: string, patch: Patch): Promise<T.Patched>
  patchRecord(input: T.KeyOrUri<T.PatchInput>): Promise<T.Patched>
  async patchRecord(input: string | object, patch?: Patch): Promise<T.Patched> {
    return this.#write(
      calls.patchRecord,
      toWire(typeof input === 'string' ? { uri: input, patch } : input),
      'patches',
    )
  }

  async deleteRecord(input: string | T.KeyOrUri<T.DeleteInput>): Promise<void> {
    return this.#write(
      calls.deleteRecord,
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
    return (await this.#write(calls.applyWrites, input, needs)).results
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
    return this.#get(calls.getRecord, params, owner, !!options.asOf && 'history')
  }

  /** One page. It tells which owners were unreachable. */
  async listRecords(params: T.ListParams): Promise<T.RecordPage> {
    await assertKnowsSharers(this.#connection, params)
    return listRecords(this.#connection, params)
  }

  /** Every page. */
  records(params: T.ListParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.listRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  /** One page, which may be short or empty and still have a cursor. */
  queryRecords(params: T.QueryParams): Promise<T.RecordPage> {
    return queryRecords(this.#connection, params)
  }

  /** Every page. */
  query(params: T.QueryParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.queryRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  countRecords(params: T.CountParams): Promise<T.RecordCount> {
    return countRecords(this.#connection, params)
  }

  /** For the user's own collection. With only `collection`, it tells how things stand. */
  configureCollection(input: T.ConfigureInput): Promise<T.CollectionSettings> {
    return post(this.#connection, calls.configureCollection, input, undefined, 'history')
  }

  /** Newest first. */
  versions(uri: string, params: { limit?: number } = {}): AsyncGenerator<T.RecordVersion> {
    return paged('versions', (cursor) =>
      this.#get(
        calls.listVersions,
        { ...toWire({ uri }), ...params, cursor },
        ownerIn(uri),
        'history',
      ),
    )
  }

  async restoreVersion(uri: string, cid: string): Promise<T.Stored> {
    return this.#write(calls.restoreVersion, toWire({ uri, cid }), 'history')
  }

  /** For good. Without a key, those of the whole collection. */
  async purgeVersions(input: string | { collection: string; rkey?: string }): Promise<void> {
    return post(
      this.#connection,
      calls.purgeVersions,
      await this.#ownKey(typeof input === 'string' ? { uri: input } : input),
      undefined,
      'history',
    )
  }

  async listChanges(params: T.ChangesParams, signal?: AbortSignal): Promise<T.ChangePage> {
    await assertKnowsSharers(this.#connection, params)
    return listChanges(this.#connection, params, signal)
  }

  /** Put the result in a record before the host's grace period ends. `repo` is that record's owner, or its clique. */
  uploadBlob(
    body: Blob | Uint8Array,
    type?: string,
    options: { repo?: string } = {},
  ): Promise<T.BlobJson> {
    return uploadBlob(this.#connection, body, type, options.repo)
  }

  /** `owner` may also be the URI of a record that references the blob. */
  getBlob(owner: string, cid: string): Promise<Blob> {
    return getBlob(this.#connection, ownerIn(owner), cid)
  }

  /** A link for `<img>` and `<video>`. It stops working when it expires or access is revoked. */
  getBlobUrl(owner: string, cid: string, expiresIn?: number): Promise<T.BlobUrl> {
    const did = ownerIn(owner)
    return this.#get(calls.getBlobUrl, { did, cid, expiresIn }, did)
  }

  async addPermission(input: T.KeyOrUri<T.AddPermissionInput>): Promise<void> {
    return post(this.#connection, calls.addPermission, await this.#ownKey(input))
  }

  async removePermission(input: T.KeyOrUri<T.RemovePermissionInput>): Promise<void> {
    return post(this.#connection, calls.removePermission, await this.#ownKey(input))
  }

  permissions(params: T.KeyOrUri<T.PermissionsParams> = {}): AsyncGenerator<T.Permission> {
    return paged('permissions', async (cursor) =>
      this.#get(calls.listPermissions, { ...(await this.#ownKey(params)), cursor }),
    )
  }

  async checkPermission(
    params: T.KeyOrUri<{ did: string; collection: string; rkey: string }>,
  ): Promise<T.PermissionCheck> {
    return this.#get(calls.checkPermission, await this.#ownKey(params))
  }

  accessLog(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.AccessEvent> {
    return paged('events', (cursor) => this.#get(calls.listAccessLog, { ...params, cursor }))
  }

  members(clique: string, params: { limit?: number } = {}): AsyncGenerator<string> {
    return paged('members', (cursor) =>
      this.#get(calls.getMembers, { ...params, clique, cursor }, cliqueOwner(clique)),
    )
  }

  async isMember(clique: string, did: string): Promise<boolean> {
    return (await this.#get(calls.isMember, { clique, did }, cliqueOwner(clique))).found
  }

  cliques(params: { limit?: number } = {}): AsyncGenerator<T.Clique> {
    return listCliques(this.#connection, params)
  }

  shares(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.Share> {
    return paged('shares', (cursor) => this.#get(calls.listShares, { ...params, cursor }))
  }

  setMuted(did: string, muted: boolean): Promise<void> {
    return post(this.#connection, calls.setMuted, { did, muted })
  }

  /** The response's body is the CAR file, as a stream. */
  exportRepo(): Promise<Response> {
    return open(this.#connection, calls.exportRepo, {}, (response) => {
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
    if ('getReader' in car) await this.#get(calls.listCliques, { limit: 1 }).catch(() => undefined)
    return call(this.#connection, calls.importRepo, {
      params,
      bytes: { body: car as BodyInit, type: CAR_TYPE },
    })
  }

  #get<Output>(
    method: calls.Call<Output>,
    params?: object,
    owner?: string,
    needs?: Feature | false,
  ): Promise<Output> {
    return call(this.#connection, method, { params, owner, needs })
  }

  #write<Output>(
    method: calls.Call<Output>,
    input: { repo?: string },
    needs?: Feature | false,
  ): Promise<Output> {
    const { repo = this.did } = input
    return post(this.#connection, method, { ...input, repo }, repo, needs)
  }

  /** These methods name no owner, so another's URI would mean the user's own record with that key. */
  async #ownKey(input: object): Promise<Fields> {
    const { repo, ...rest } = toWire(input)
    if (!repo || (await resolve(this.#connection, repo)) === this.did) return rest
    throw new PearError(403, 'Forbidden', "Only a record's owner can do this")
  }
}
