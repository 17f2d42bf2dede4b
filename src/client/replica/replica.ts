import { cliqueOwner } from '../../protocol/ids.js'
import type { Patch } from '../../protocol/patch.js'
import type { Query } from '../../protocol/query.js'
import type { Connection } from '../connection.js'
import { type Asked, type NewWrite, stoppedError } from '../engine/drafts.js'
import type { RefusedEdits } from '../engine/edits.js'
import type { Engine, Watcher } from '../engine/engine.js'
import { bytesOf, mapBlobs } from '../engine/files.js'
import { feedName } from '../engine/format.js'
import type { Update } from '../engine/local-state.js'
import type { ReplicaRecord } from '../engine/replay.js'
import { PearError } from '../errors.js'
import { badInput, ownerIn, parseUri } from '../keys.js'
import { Listeners } from '../listeners.js'
import type { BlobJson, Change, RecordValue } from '../types.js'
import { blobOf, toJson } from '../values.js'
import { creating, deleting, patching } from './new-writes.js'
import type { ListQuery, PatchFor, QueryFor } from './paths.js'
import { Rejections } from './rejections.js'
import { readValue } from './schema.js'
import type {
  CreateOptions,
  DeleteOptions,
  PatchOptions,
  Rejection,
  ReplicaOptions,
  ReplicaStatus,
  Writable,
} from './types.js'
import { View } from './view.js'

/** What a replica needs of its client. */
export interface ReplicaHost {
  did: string
  connection: Connection
  engine: Engine
  isReadOnly: boolean
  /** Of a blob in the record at `uri`. */
  getBlob(uri: string, cid: string): Promise<Blob>
  /** Before a sync, so that nothing waits for a backoff. */
  wake(): void
  onState(): void
  onStop(): void
}

/** For the client: stops the replica and empties it. */
export const EMPTY: unique symbol = Symbol()
/** For transactions and documents. */
export const INSIDE: unique symbol = Symbol()

/**
 * A copy of what the user may read of a collection, with their own writes on top. It runs until `stop`.
 * Its methods are bound to it, so they also work behind a `Proxy`.
 */
export class Replica<T = RecordValue> {
  status: ReplicaStatus = 'loading'
  /** Why the status is `offline` or `error`. */
  error?: unknown
  /** When it tries again after that error, in milliseconds since 1970. */
  retryAt?: number
  /** Owners whose hosts are not answering. What is held of them stays, and writes to them wait. */
  unreachable: string[] = []
  /** How many writes to this collection the hosts have yet to acknowledge. A document's edits count as one. */
  pending = 0
  /** Refused writes, oldest first. Each stays, also over a reload, until it is dismissed or `onRejected` takes it. */
  rejections: Rejection<T>[] = []
  /** The documents whose edits the host has refused. They stay on the device until they are taken, or discarded. */
  refusedEdits: RefusedEdits[] = []

  readonly #host: ReplicaHost
  readonly #collection: string
  readonly #options: ReplicaOptions<T>
  readonly #watcher: Watcher
  readonly #view: View<T>
  readonly #rejections: Rejections<T>
  readonly #listeners = new Listeners<[Change[]]>()
  readonly #loaded: Promise<void>
  #isLoaded = false
  #announced?: string
  #unannounced: Change[] = []

  constructor(host: ReplicaHost, collection: string, options: ReplicaOptions<T>) {
    const { limit = 500 } = options
    const feed = feedName(host.did, { ...options, collection })
    this.#host = host
    this.#collection = collection
    this.#options = options
    this.#view = new View((uri) => host.engine.find(feed, uri), options)
    this.#rejections = new Rejections(host.engine, collection)
    this.#watcher = {
      feed,
      limit,
      onLoaded: () => this.#load(),
      onUpdate: (updates) => this.#update(updates),
      announce: () => this.#announce(),
    }
    this.#loaded = host.engine.watch(this.#watcher)
    const methods = Replica.prototype as unknown as Record<string | symbol, () => unknown>
    for (const name of Reflect.ownKeys(methods)) {
      if (name === 'constructor') continue
      Object.defineProperty(this, name, {
        value: methods[name]!.bind(this),
        writable: true,
        configurable: true,
      })
    }
  }

  /** Changing the result changes nothing that is stored or sent. */
  get(uri: string): ReplicaRecord<T> | undefined {
    return this.#view.get(this.#host.engine.state.addressOf(uri)) ?? this.#view.get(uri)
  }

  /** As listRecords or queryRecords would give them, up to `limit`. It is the same array until one of them changes. */
  list<const Q extends ListQuery = Query>(query?: QueryFor<T, Q> & ListQuery): ReplicaRecord<T>[] {
    return this.#view.list(query)
  }

  /** The records that the schema refuses, as JSON. */
  invalid(): ReplicaRecord[] {
    return this.#view.invalid()
  }

  /** The bytes of a blob in the record at `uri`, also before they have been uploaded. The store keeps them for offline use. */
  async getBlob(uri: string, blob: object): Promise<Blob> {
    const { engine, getBlob } = this.#host
    const { $link } = (toJson(blob) as BlobJson).ref
    if (!this.#isLoaded) await this.#loaded
    return engine.getBlob(this.#watcher.feed, uri, $link, (cid) => getBlob(uri, cid))
  }

  /** Tells of each batch of changes, and with an empty one of any other news. Returns a way to stop. */
  subscribe(listener: (changes: Change[]) => void): () => void {
    return this.#listeners.add(listener)
  }

  /** Hands each refused write to one tab's listeners, and forgets it. To keep them instead, use `rejections`. */
  onRejected(listener: (rejection: Rejection<T>) => void): () => void {
    return this.#rejections.listen(listener)
  }

  /**
   * Resolves to the new record's URI. Like every write, it shows before the call returns, and resolves
   * once it is saved. It rejects, and shows nothing, if the schema or any host would refuse the value.
   * Before the user's own home can be made, the URI has their DID, and goes on working for them.
   *
   * @example
   * const uri = await items.create({ text: 'Milk', photo: file }, { clique })
   */
  async create(value: Writable<T>, options?: CreateOptions): Promise<string> {
    const asked = creating(this.#host.did, this.#collection, value, options)
    await this.#write(asked)
    return this.#host.engine.settledUri(this.#watcher.feed, asked.uri)
  }

  /** Replaces the value. If someone has changed it unseen, the host rejects this with `InvalidSwap`. */
  put(uri: string, value: Writable<T>): Promise<void> {
    return this.#write({ action: 'put', uri, value })
  }

  /** Changes some fields, and merges with what others do to the rest. */
  patch<const P extends Patch>(
    uri: string,
    patch: PatchFor<T, P>,
    options?: PatchOptions,
  ): Promise<void> {
    return this.#write(patching(uri, patch, options))
  }

  delete(uri: string, options?: DeleteOptions): Promise<void> {
    return this.#write(deleting(uri, options))
  }

  /**
   * Undoes the user's own `delete` of this record, with its author, clique and blobs. The host takes
   * those from the record's versions, so without `keepVersions` it rejects this with `VersionNotFound`.
   *
   * @example
   * const item = items.get(uri)
   * await items.delete(uri)
   * await items.undelete(item)
   */
  undelete({ uri, value, clique, createdBy }: ReplicaRecord<T>): Promise<void> {
    return this.#write({ action: 'undelete', uri, value, clique, createdBy })
  }

  /**
   * Puts a copy in another clique and deletes the record, and resolves to the copy's URI. The record stays unless the
   * copy is stored, and stays too if someone has changed it unseen. For another owner's clique, its blobs must be at hand.
   */
  async move(uri: string, clique: string): Promise<string> {
    const { did, engine } = this.#host
    const { feed } = this.#watcher
    const find = (): ReplicaRecord | undefined => engine.find(feed, engine.state.addressOf(uri))
    if (!this.#isLoaded) await this.#loaded
    const record = find()
    if (!record) throw new PearError(400, 'RecordNotFound', 'The replica has no such record')
    const target = engine.state.addressOf(clique)
    if (record.clique === target) return record.uri
    if (engine.edits.unsent(uri, true).length > 0)
      throw badInput('A record that has a document cannot be moved')
    const isSameOwner = cliqueOwner(target) === ownerIn(record.uri)
    const blobs: BlobJson[] = []
    if (!isSameOwner) mapBlobs(record.value, (_, blob) => void blobs.push(blob))
    const files = new Map<string, Blob>()
    for (const blob of blobs)
      files.set(blob.ref.$link, blobOf(await bytesOf(await this.getBlob(uri, blob)), blob.mimeType))
    if (find()?.value !== record.value && blobs.length > 0) return this.move(uri, clique)

    const value = mapBlobs(record.value, (cid) => files.get(cid))
    const copy = creating(did, this.#collection, value, { clique })
    const writes = [copy, deleting(uri, { ifUnchanged: true })].map((asked) => ({
      ...this.#newWrite(asked),
      // The value is not the app's, and may be of an earlier version of its schema.
      validate: () => true,
    }))
    await engine.write(writes, isSameOwner ? 'transaction' : 'inTurn')
    return engine.settledUri(feed, copy.uri)
  }

  /** Resolves once its earlier writes are applied or rejected, and the feed is in. Rejects if a request fails. */
  async sync(): Promise<void> {
    await this.#loaded
    if (this.status === 'stopped') throw stoppedError()
    this.#host.wake()
    await this.#host.engine.sync(this.#collection)
  }

  /** Unsent writes stay in the store. The client's other replicas send them, or else the next one does. */
  stop(): void {
    if (this.status === 'stopped') return
    this.status = 'stopped'
    this.#rejections.stop()
    this.#host.engine.unwatch(this.#watcher)
    this.#host.onStop()
  }

  [EMPTY](): void {
    this.stop()
    Object.assign(this, {
      pending: 0,
      unreachable: [],
      rejections: [],
      refusedEdits: [],
      error: undefined,
      retryAt: undefined,
    })
    this.#listeners.tell(this.#view.clear())
  }

  [INSIDE](): Pick<ReplicaHost, 'did' | 'connection' | 'engine' | 'isReadOnly'> & {
    collection: string
    feed: string
    newWrite(asked: Asked): NewWrite
  } {
    const [collection, { feed }] = [this.#collection, this.#watcher]
    return { ...this.#host, collection, feed, newWrite: (asked) => this.#newWrite(asked) }
  }

  async #write(asked: Asked): Promise<void> {
    return this.#host.engine.write([this.#newWrite(asked)])
  }

  #newWrite(asked: Asked): NewWrite {
    const { owner, collection } = parseUri(asked.uri)
    if (this.status === 'stopped') throw stoppedError()
    if (this.#host.isReadOnly)
      throw new TypeError('This store has no commit, so it cannot keep writes')
    if (collection !== this.#collection || !owner.startsWith('did:'))
      throw badInput(`Expected a URI with a DID and ${this.#collection}`)
    const { schema, upgrade } = this.#options
    // A patch leaves the rest of an old value as it is.
    const options = { schema, upgrade: asked.action === 'patch' ? upgrade : undefined }
    return {
      feed: this.#watcher.feed,
      asked,
      validate: (value) => schema && readValue(value, options),
    }
  }

  #load(): void {
    if (this.#isLoaded) return
    const { state } = this.#host.engine
    const stored = state.feed(this.#watcher.feed)?.records.keys() ?? []
    this.#isLoaded = true
    this.#view.update([...stored, ...this.#ownAmong(state.queue.uris())])
  }

  #update(updates: Update[]): void {
    // Until the stored records are in, only the user's writes show.
    const own = updates.filter(
      ({ feed }) => !feed || (feed === this.#watcher.feed && this.#isLoaded),
    )
    const uris = own.flatMap(({ feed, uris: touched }) =>
      feed ? [...touched] : this.#ownAmong(touched),
    )
    let changes = this.#view.update(uris)
    // As in the feed, but in one batch with the puts that follow it.
    for (const did of new Set(own.flatMap(({ resets = [] }) => resets))) {
      const kept = this.list().flatMap((record) =>
        ownerIn(record.uri) === did ? { action: 'put', did, ...(record as object) } : [],
      )
      changes = changes
        .filter((change) => change.did !== did)
        .concat({ action: 'reset', did }, kept)
    }
    this.#unannounced = this.#unannounced.concat(changes)
  }

  #ownAmong(uris: Iterable<string>): string[] {
    return [...uris].filter((uri) => parseUri(uri).collection === this.#collection)
  }

  #announce(): void {
    const changes = this.#unannounced.splice(0)
    if (this.status === 'stopped') return
    const { engine } = this.#host
    this.pending =
      engine.state.queue.pending(this.#collection) + engine.edits.pending(this.#collection)
    const refused = engine.edits.refused(this.#collection)
    if (summaryOf(refused) !== summaryOf(this.refusedEdits)) this.refusedEdits = refused
    if (this.#isLoaded) {
      const { status, error, retryAt, unreachable } = engine.healthOf(this.#watcher.feed)
      Object.assign(this, { status, error, retryAt })
      if (`${unreachable}` !== `${this.unreachable}`) this.unreachable = [...unreachable]
    }
    this.#rejections.refresh()
    const hasNewRejections = this.rejections !== this.#rejections.current
    this.rejections = this.#rejections.current
    const summary = [
      this.status,
      this.error,
      this.retryAt,
      this.pending,
      this.unreachable,
      summaryOf(refused),
    ].join()
    const isNews = changes.length > 0 || hasNewRejections || summary !== this.#announced
    this.#announced = summary
    if (!isNews) return
    this.#host.onState()
    this.#listeners.tell(changes)
  }
}

function summaryOf(refused: RefusedEdits[]): string {
  return refused.map(({ uri, error }) => uri + error.error).join()
}
