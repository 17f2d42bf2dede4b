import * as calls from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Fields } from '../protocol/json.js'
import { type Patch, hasEscapes } from '../protocol/patch.js'
import type { Query } from '../protocol/query.js'
import { getBlob, uploadBlob } from './blobs.js'
import { listCliques } from './cliques.js'
import { type Connection, userOf } from './connection.js'
import { PearError, isPearError } from './errors.js'
import { exportRepo } from './exports.js'
import { assertKnowsSharers, countRecords, listRecords, queryRecords } from './finding.js'
import { CAR_TYPE, moveHome } from './home-moves.js'
import { callHome } from './homes.js'
import { listShares, setMuted } from './inbox.js'
import { badInput, ownerIn, parseUri, toWire, usesRoles } from './keys.js'
import { CONNECTION, LocalFirstClient } from './local-first-client.js'
import { addOwnerAfter } from './memory.js'
import { paged } from './paging.js'
import { post } from './post.js'
import { listChanges } from './reads.js'
import type { RecordSchema } from './replica/schema.js'
import {
  type NamedSchema,
  type Typed,
  type TypedPage,
  type TypedQuery,
  typed,
  typedPage,
} from './replica/typed-reads.js'
import { pause } from './timing.js'
import { call, resolve } from './transport.js'
import type * as T from './types.js'

const SWAP_ATTEMPTS = 20

type GetOptions = { includePermissions?: boolean; asOf?: string }

/**
 * Private data for the account that a session is signed in to, on any kind of host. A refusal throws a `PearError`.
 *
 * @example
 * const pear = new PearClient(session, { store: indexedDbStore('notes') })
 * const notes = pear.replica('com.example.note')
 * await notes.create({ text: 'Hello' })
 */
export class PearClient extends LocalFirstClient {
  describeServer(): Promise<T.ServerDescription> {
    return get(this[CONNECTION], calls.describeServer)
  }

  describeRepo({ repo }: T.InRepo = {}): Promise<T.RepoDescription> {
    return get(this[CONNECTION], calls.describeRepo, { repo }, repo)
  }

  async createRecord(input: T.KeyOrUri<T.CreateInput>): Promise<T.Created> {
    const created = change(this[CONNECTION], calls.createRecord, toWire(input))
    return input.clique
      ? addOwnerAfter(this[CONNECTION], cliqueOwner(input.clique), created)
      : created
  }

  async putRecord(input: T.KeyOrUri<T.PutInput>): Promise<T.Stored> {
    return change(this[CONNECTION], calls.putRecord, toWire(input))
  }

  /** Changes some fields, and leaves those that others may be changing. */
  patchRecord(uri: string, patch: Patch): Promise<T.Patched>
  patchRecord(input: T.KeyOrUri<T.PatchInput>): Promise<T.Patched>
  async patchRecord(input: string | object, patch?: Patch): Promise<T.Patched> {
    const json = toWire(typeof input === 'string' ? { uri: input, patch } : input)
    return change(this[CONNECTION], calls.patchRecord, json, featureOfPatches([json]))
  }

  async deleteRecord(input: string | T.KeyOrUri<T.DeleteInput>): Promise<void> {
    return change(
      this[CONNECTION],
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
      ? featureOfPatches(typed)
      : typed.some(usesRoles) && 'roles'
    const input = { repo, writes: typed.map((write) => ({ ...write, repo: undefined })) }
    return (await change(this[CONNECTION], calls.applyWrites, input, needs)).results
  }

  /** Replaces a record with `replace(value)`. If it changes meanwhile, this starts over. */
  async update(
    uri: string,
    replace: (value: T.RecordValue) => object | Promise<object>,
  ): Promise<T.Stored> {
    for (let attempt = 1; ; attempt++) {
      const { cid, value } = await this.getRecord(uri)
      const record = await replace(value)
      try {
        return await this.putRecord({ uri, record, swapRecord: cid })
      } catch (error) {
        if (!isPearError(error, 'InvalidSwap') || attempt === SWAP_ATTEMPTS) throw error
        await pause(Math.random() * 20 * attempt)
      }
    }
  }

  /** With a `schema` the value has its type, and one that does not fit throws a `TypeError`. */
  getRecord<Value>(
    uri: string,
    options: GetOptions & { schema: RecordSchema<Value> },
  ): Promise<Typed<T.PrivateRecord, Value>>
  getRecord(uri: string, options?: GetOptions): Promise<T.PrivateRecord>
  async getRecord(
    uri: string,
    { schema, ...options }: GetOptions & { schema?: RecordSchema<unknown> } = {},
  ): Promise<Typed<T.PrivateRecord, unknown>> {
    const { owner, collection, rkey } = parseUri(uri)
    const params = { repo: owner, collection, rkey, ...options }
    const record = await get(
      this[CONNECTION],
      calls.getRecord,
      params,
      owner,
      !!options.asOf && 'history',
    )
    return schema ? typed(record, schema) : record
  }

  /** One page. It tells which owners were unreachable. */
  async listRecords(params: T.ListParams): Promise<T.RecordPage> {
    await assertKnowsSharers(this[CONNECTION], params)
    return listRecords(this[CONNECTION], params)
  }

  /** Every page. */
  records(params: T.ListParams): AsyncGenerator<T.ListedRecord> {
    return paged('records', (cursor) =>
      this.listRecords({ ...params, cursor: cursor ?? params.cursor }),
    )
  }

  /** One page, which may be short or empty and still have a cursor. */
  queryRecords(params: T.QueryParams): Promise<T.RecordPage> {
    return queryRecords(this[CONNECTION], params)
  }

  /** Every page. With a record schema first, paths and values are typed, and records that do not fit are left out. */
  query<Value, const Q extends Query>(
    schema: NamedSchema<Value>,
    params?: TypedQuery<NoInfer<Value>, Q>,
  ): AsyncGenerator<Typed<T.ListedRecord, Value>>
  query(params: T.QueryParams): AsyncGenerator<T.ListedRecord>
  query(
    first: T.QueryParams | NamedSchema<unknown>,
    more?: object,
  ): AsyncGenerator<Typed<T.ListedRecord, unknown>> {
    const params: T.QueryParams =
      'safeParse' in first ? { ...more, collection: first.$type } : first
    return paged('records', async (cursor): Promise<TypedPage<unknown>> => {
      const page = await this.queryRecords({ ...params, cursor: cursor ?? params.cursor })
      return 'safeParse' in first ? typedPage(page, first) : page
    })
  }

  countRecords(params: T.CountParams): Promise<T.RecordCount> {
    return countRecords(this[CONNECTION], params)
  }

  /** For the user's own collection, or a home's. With only `collection`, it tells how things stand. */
  configureCollection(input: T.ConfigureInput): Promise<T.CollectionSettings> {
    return post(this[CONNECTION], calls.configureCollection, input, input.repo, 'history')
  }

  /** Newest first. */
  versions(uri: string, params: { limit?: number } = {}): AsyncGenerator<T.RecordVersion> {
    return paged('versions', (cursor) =>
      get(
        this[CONNECTION],
        calls.listVersions,
        { ...toWire({ uri }), ...params, cursor },
        ownerIn(uri),
        'history',
      ),
    )
  }

  /** Those that still have versions, the last deleted first. Give a `cid` to `restoreVersion`. */
  deletedRecords(
    params: { collection: string; limit?: number } & T.InRepo,
  ): AsyncGenerator<T.DeletedRecord> {
    return paged('records', async (cursor) => {
      const key = await ownKey(this[CONNECTION], params)
      return get(this[CONNECTION], calls.listDeleted, { ...key, cursor }, key.repo, 'people')
    })
  }

  /** With `inClique`, a deleted record also returns to the clique that it was in. */
  async restoreVersion(
    uri: string,
    cid: string,
    { inClique }: { inClique?: boolean } = {},
  ): Promise<T.Stored & { clique?: string }> {
    const needs = inClique ? 'restoreInClique' : 'history'
    return change(this[CONNECTION], calls.restoreVersion, toWire({ uri, cid, inClique }), needs)
  }

  /** For its owner: the size of a record's document, who edits it, and the compactions that can be undone. */
  describeDocument(uri: string): Promise<T.DocumentDescription> {
    return get(this[CONNECTION], calls.describeDocument, toWire({ uri }), ownerIn(uri), 'documents')
  }

  /** Undoes the compaction with the id `before`, and all after it. No edit is lost. */
  rewindDocument(uri: string, before: number): Promise<void> {
    return change(this[CONNECTION], calls.rewindDocument, toWire({ uri, before }), 'documents')
  }

  /** For good, and with them what compactions of documents have replaced. Without a key, those of the whole collection. */
  async purgeVersions(
    input: string | ({ collection: string; rkey?: string } & T.InRepo),
  ): Promise<void> {
    const key = await ownKey(this[CONNECTION], typeof input === 'string' ? { uri: input } : input)
    return post(this[CONNECTION], calls.purgeVersions, key, key.repo, 'history')
  }

  async listChanges(params: T.ChangesParams, signal?: AbortSignal): Promise<T.ChangePage> {
    await assertKnowsSharers(this[CONNECTION], params)
    return listChanges(this[CONNECTION], params, signal)
  }

  /** Put the result in a record before the host's grace period ends. `repo` is that record's owner, or its clique. */
  uploadBlob(
    body: Blob | Uint8Array,
    type?: string,
    options: { repo?: string } = {},
  ): Promise<T.BlobJson> {
    return uploadBlob(this[CONNECTION], body, type, options.repo)
  }

  /** `owner` may also be the URI of a record that references the blob. */
  getBlob(owner: string, cid: string): Promise<Blob> {
    return getBlob(this[CONNECTION], ownerIn(owner), cid)
  }

  /** A link for `<img>` and `<video>`. It stops working when it expires or access is revoked. */
  getBlobUrl(owner: string, cid: string, expiresIn?: number): Promise<T.BlobUrl> {
    const did = ownerIn(owner)
    return get(this[CONNECTION], calls.getBlobUrl, { did, cid, expiresIn }, did)
  }

  async addPermission(input: T.KeyOrUri<T.AddPermissionInput>): Promise<void> {
    const key = await ownKey(this[CONNECTION], input)
    return post(this[CONNECTION], calls.addPermission, key, key.repo)
  }

  /** With `only`, it removes just the entry that is named, and leaves no deny. */
  async removePermission(input: T.KeyOrUri<T.RemovePermissionInput>): Promise<void> {
    const key = await ownKey(this[CONNECTION], input)
    return post(this[CONNECTION], calls.removePermission, key, key.repo, !!input.only && 'people')
  }

  permissions(params: T.KeyOrUri<T.PermissionsParams> = {}): AsyncGenerator<T.Permission> {
    return paged('permissions', async (cursor) => {
      const key = await ownKey(this[CONNECTION], params)
      const needs = params.grantee !== undefined && 'people'
      return get(this[CONNECTION], calls.listPermissions, { ...key, cursor }, key.repo, needs)
    })
  }

  async checkPermission(
    params: T.KeyOrUri<{ did: string; collection: string; rkey: string } & T.InRepo>,
  ): Promise<T.PermissionCheck> {
    const key = await ownKey(this[CONNECTION], params)
    return get(this[CONNECTION], calls.checkPermission, key, key.repo)
  }

  /**
   * One page of who reaches a record, or without `rkey` a whole collection. It may be short or empty and
   * still have a cursor. The members of the cliques in `unreachable` may have more than it says.
   *
   * @example
   * const { people, anyone, unreachable } = await pear.listAccess({ uri })
   */
  async listAccess(params: T.KeyOrUri<T.AccessParams>): Promise<T.AccessPage> {
    const key = await ownKey(this[CONNECTION], params)
    return get(this[CONNECTION], calls.listAccess, key, key.repo, 'people')
  }

  /** One page of all that an account reaches, with the same cautions as `listAccess`. The app needs every collection. */
  async listReach(params: T.ReachParams): Promise<T.ReachPage> {
    const key = await ownKey(this[CONNECTION], params)
    return get(this[CONNECTION], calls.listReach, key, key.repo, 'people')
  }

  /** Shuts an account out of everything. Lifting the block gives back all of its entries and memberships. */
  async setBlocked(did: string, blocked: boolean, { repo }: T.InRepo = {}): Promise<void> {
    const input = await ownKey(this[CONNECTION], { did, blocked, repo })
    return post(this[CONNECTION], calls.setBlocked, input, input.repo, 'people')
  }

  blocked(params: { limit?: number } & T.InRepo = {}): AsyncGenerator<T.Block> {
    return paged('blocked', async (cursor) => {
      const key = await ownKey(this[CONNECTION], params)
      return get(this[CONNECTION], calls.listBlocked, { ...key, cursor }, key.repo, 'people')
    })
  }

  /** One page, with the names of the cliques that it mentions. With `did` or `uri` it may be empty and have a cursor. */
  listAccessLog(params: T.AccessLogParams = {}): Promise<T.AccessLogPage> {
    const needs = (params.did ?? params.uri) !== undefined && 'people'
    return get(this[CONNECTION], calls.listAccessLog, params, params.repo, needs)
  }

  /** Every page. */
  accessLog(params: Omit<T.AccessLogParams, 'cursor'> = {}): AsyncGenerator<T.AccessEvent> {
    return paged('events', (cursor) => this.listAccessLog({ ...params, cursor }))
  }

  members(clique: string, params: { limit?: number } = {}): AsyncGenerator<string> {
    return paged('members', (cursor) =>
      get(this[CONNECTION], calls.getMembers, { ...params, clique, cursor }, cliqueOwner(clique)),
    )
  }

  async isMember(clique: string, did: string): Promise<boolean> {
    return (await get(this[CONNECTION], calls.isMember, { clique, did }, cliqueOwner(clique))).found
  }

  cliques(params: { limit?: number } = {}): AsyncGenerator<T.Clique> {
    return listCliques(this[CONNECTION], params)
  }

  shares(params: { collection?: string; limit?: number } = {}): AsyncGenerator<T.Share> {
    return listShares(this[CONNECTION], params)
  }

  setMuted(did: string, muted: boolean): Promise<void> {
    return setMuted(this[CONNECTION], did, muted)
  }

  /** The response's body is the CAR file, as a stream. */
  exportRepo({ repo }: T.InRepo = {}): Promise<Response> {
    return exportRepo(this[CONNECTION], repo)
  }

  /** With `keepDeleted`, a record that was deleted here after the export was made stays deleted. */
  async importRepo(
    car: Blob | Uint8Array | ReadableStream<Uint8Array>,
    params: { keepDeleted?: boolean } & T.InRepo = {},
  ): Promise<T.ImportCounts> {
    // A stream cannot be sent twice. Any call, even a refused one, renews a stale nonce or token.
    if ('getReader' in car)
      await get(
        this[CONNECTION],
        calls.listCliques,
        { limit: 1, repo: params.repo },
        params.repo,
      ).catch(() => undefined)
    return call(this[CONNECTION], calls.importRepo, {
      owner: params.repo,
      params,
      bytes: { body: car as BodyInit, type: CAR_TYPE },
    })
  }

  /** Puts a `did:key` of the user's in the home's DID, for when its host is gone. No key removes theirs. */
  setRotationKey(home: string, key?: string): Promise<T.Home> {
    return callHome(this[CONNECTION], calls.setRotationKey, home, { key })
  }

  /**
   * Moves a home, with its DID and all of its data, to another Pear host. Replicas keep their writes
   * meanwhile, and follow it. After a failure it is safe to call this again.
   *
   * @example
   * await pear.moveHome(home, { to: 'https://homes.example.org' })
   */
  moveHome(home: string, { to }: { to: string }): Promise<T.Home> {
    return moveHome(this[CONNECTION], home, to)
  }
}

function get<Output>(
  connection: Connection,
  method: calls.Call<Output>,
  params?: object,
  owner?: string,
  needs?: Feature | false,
): Promise<Output> {
  return call(connection, method, { params, owner, needs })
}

function featureOfPatches(writes: Fields[]): Feature {
  return writes.some(({ patch }) => hasEscapes(patch)) ? 'finding' : 'patches'
}

function change<Output>(
  connection: Connection,
  method: calls.Call<Output>,
  input: { repo?: string },
  needs?: Feature | false,
): Promise<Output> {
  const { repo = userOf(connection) } = input
  return post(connection, method, { ...input, repo }, repo, needs)
}

/** A host without homes ignores `repo` here, so another's URI would mean the user's own record with that key. */
async function ownKey(connection: Connection, input: object): Promise<Fields & T.InRepo> {
  const { repo, ...rest } = toWire(input)
  if (!repo || (await resolve(connection, repo)) === userOf(connection)) return rest
  if (connection.homeHost && repo.startsWith('did:')) return { ...rest, repo }
  throw new PearError(403, 'Forbidden', "Only a record's owner can do this")
}
