import { recordUri } from '../../protocol/ids.js'
import { isMap } from '../../protocol/json.js'
import { applyPatch, checkPatch, type Patch } from '../../protocol/patch.js'
import type { Query } from '../../protocol/query.js'
import { getBlob } from '../blobs.js'
import { type Connection, userOf } from '../connection.js'
import { PearError } from '../errors.js'
import { badInput, ownerIn, parseUri, toWire } from '../keys.js'
import { addOwner } from '../memory.js'
import type { BlobJson, Change, RecordValue } from '../types.js'
import { toJson } from '../values.js'
import { blobCid, fingerprint, nextNumber, randomDigits, tidAt } from './ids.js'
import { createLink, type Link } from './link.js'
import { baseOf, createLocalState, type LocalState, queueOf, setOrDelete } from './local-state.js'
import { parseValue } from './schema.js'
import type { ReplicaEdit, Row } from './store.js'
import type { CreateOptions, Rejection, ReplicaOptions, ReplicaStatus, Writable } from './types.js'
import { createView, type View } from './view.js'
import {
  fileOf,
  mapBlobs,
  type QueuedWrite,
  replay,
  type ReplicaRecord,
  writeKey,
} from './writes.js'

/** A copy of what the user may read of a collection, with their own writes on top. It runs until `stop`. */
export class Replica<T = RecordValue> {
  status: ReplicaStatus = 'loading'
  /** Why the status is `offline` or `error`. */
  error?: unknown
  /** Owners whose hosts are not answering. What is held of them stays, and writes to them wait. */
  unreachable: string[] = []
  /** How many writes the hosts have yet to acknowledge. */
  pending = 0

  readonly #connection: Connection
  readonly #collection: string
  readonly #options: ReplicaOptions<T>
  readonly #did: string
  readonly #state: LocalState
  readonly #view: View<T>
  readonly #link: Link
  readonly #loaded: Promise<void>
  readonly #listeners = new Set<(changes: Change[]) => void>()
  readonly #rejectionListeners = new Set<(rejection: Rejection<T>) => void>()
  /** Writes that have been asked for, and are not saved yet. */
  readonly #drafts = new Map<string, QueuedWrite[]>()
  #announced?: string

  constructor(connection: Connection, collection: string, options: ReplicaOptions<T>) {
    this.#connection = connection
    this.#collection = collection
    this.#options = options
    this.#did = userOf(connection)
    const name = [this.#did, collection, ...(options.subjects ?? ['*'])].join(' ')
    const state = (this.#state = createLocalState(name, options.store, (...change) =>
      this.#refresh(...change),
    ))
    this.#view = createView(options.schema)
    this.#link = createLink(connection, state, collection, options, () => this.#announce([]))
    // A store that cannot be read fails its next save too, and that shows in the status.
    this.#loaded = state.inTurn(() => state.load().catch(() => undefined))
    void state.change(() => (state.client ? undefined : { rows: [['client', newClient()]] }))
  }

  get(uri: string): ReplicaRecord<T> | undefined {
    return this.#view.records.get(uri)
  }

  /** As listRecords or queryRecords would give them. It is the same array until something changes. */
  list(query?: Query): ReplicaRecord<T>[] {
    return this.#view.list(query)
  }

  /** The records that the schema refuses, as JSON. */
  invalid(): ReplicaRecord[] {
    return [...this.#view.json.values()].filter(({ uri }) => !this.get(uri))
  }

  /** The bytes of a blob in the record at `uri`, also before they have been uploaded. */
  async getBlob(uri: string, blob: object): Promise<Blob> {
    const cid = (toJson(blob) as BlobJson).ref.$link
    const file = queueOf(this.#state, uri)
      .map((write) => fileOf(write, cid))
      .find(Boolean)
    return file ?? getBlob(this.#connection, ownerIn(uri), cid)
  }

  /** Tells of each batch of changes, and with an empty one of each new status. Returns a way to stop. */
  subscribe(listener: (changes: Change[]) => void): () => void {
    this.#listeners.add(listener)
    return () => void this.#listeners.delete(listener)
  }

  /** Tells of each write that was refused and rolled back. It is kept until one tab has heard of it. */
  onRejected(listener: (rejection: Rejection<T>) => void): () => void {
    this.#rejectionListeners.add(listener)
    this.#handOverRejections()
    return () => void this.#rejectionListeners.delete(listener)
  }

  /** Resolves to the new record's URI. Each write resolves once it is saved on the device. */
  async create(value: Writable<T>, { rkey, ...place }: CreateOptions = {}): Promise<string> {
    const { repo: owner = this.#did, grantees } = toWire(place)
    const uri = recordUri({
      owner,
      collection: this.#collection,
      rkey: rkey ?? tidAt(nextNumber()),
    })
    await this.#write({ action: 'create', uri, value, grantees, clique: place.clique })
    await addOwner(this.#connection, owner)
    return uri
  }

  /** Replaces the value. If someone has changed it unseen, this is rejected with `InvalidSwap`. */
  put(uri: string, value: Writable<T>): Promise<void> {
    return this.#write({ action: 'put', uri, value })
  }

  /** Changes some fields, and merges with what others do to the rest. */
  patch(uri: string, patch: Patch): Promise<void> {
    return this.#write({ action: 'patch', uri, patch })
  }

  delete(uri: string): Promise<void> {
    return this.#write({ action: 'delete', uri })
  }

  /** Resolves once all earlier writes are applied or rejected, and the feed is in. Rejects if a request fails. */
  async sync(): Promise<void> {
    await this.#loaded
    await this.#state.inTurn(() => undefined)
    return this.#link.sync()
  }

  /** Unsent writes stay in the store, for the next replica. */
  stop(): void {
    this.status = 'stopped'
    this.#link.stop()
  }

  async #write(asked: Record<string, unknown> & { uri: string }): Promise<void> {
    const state = this.#state
    const { store, schema } = this.#options
    const { uri } = asked
    const { owner, collection } = parseUri(uri)
    if (this.status === 'stopped') throw new Error('The replica is stopped')
    if (store && !store.commit)
      throw new TypeError('This store has no commit, so it cannot keep writes')
    if (collection !== this.#collection || !owner.startsWith('did:'))
      throw badInput(`Expected a URI with a DID and ${this.#collection}`)
    const blobs = new Map<Blob, BlobJson>()
    const write = toJson(asked, '', (blob) => {
      const mimeType = blob.type || 'application/octet-stream'
      return (
        blobs.get(blob) ??
        blobs.set(blob, { $type: 'blob', ref: { $link: '' }, mimeType, size: blob.size }).get(blob)
      )
    }) as QueuedWrite
    if (write.action === 'patch') checkPatch(write.patch!)
    else if (write.action !== 'delete') {
      if (!isMap(write.value)) throw new TypeError('A value must be an object')
      write.value = { $type: collection, ...write.value }
    }

    await this.#loaded
    // What the person saw is fixed now, before more of the feed can come in.
    const shown = this.#view.json.get(uri)
    const earlier = this.#drafts.get(uri) ?? []
    const drafts = [...earlier, write]
    this.#drafts.set(uri, drafts)
    await state
      .change(async () => {
        for (const [blob, { ref, mimeType }] of blobs) {
          const bytes = new Uint8Array(await new Response(blob).arrayBuffer())
          write.files = { ...write.files, [(ref.$link = blobCid(bytes))]: [bytes, mimeType] }
        }
        const before = replay(shown, earlier, this.#did)?.value
        if (write.action === 'put') write.seen = fingerprint(before)
        if (write.patch && before) write.value = applyPatch(before, write.patch)
        if (write.value) parseValue(write.value, schema)
        const { id, last } = state.client ?? newClient()
        write.n = nextNumber(last)
        return {
          rows: [
            ['client', { id, last: write.n }],
            [writeKey(write), write],
          ],
        }
      }, true)
      .catch((error) => {
        write.outcome = 'refused'
        throw error
      })
      .finally(() => {
        const left = this.#drafts.get(uri)!.filter((one) => one !== write)
        setOrDelete(this.#drafts, uri, left[0] && left)
      })
  }

  #refresh(uris: Iterable<string>, edit?: ReplicaEdit, isNews?: boolean): void {
    const state = this.#state
    let changes = this.#view.update(uris, (uri) =>
      replay(baseOf(state, uri), queueOf(state, uri), this.#did),
    )
    // As in the feed, but in one batch with the puts that follow it.
    for (const { action, did } of edit?.changes ?? []) {
      if (action !== 'reset') continue
      const kept = this.list().flatMap((record) =>
        ownerIn(record.uri) === did ? { action: 'put', did, ...(record as object) } : [],
      )
      changes = changes.filter((change) => change.did !== did).concat({ action, did }, kept)
    }
    this.pending = state.writes.size - state.answered.size
    this.#announce(this.status === 'loading' ? [] : changes)
    this.#handOverRejections()
    this.#link.notice(isNews ? edit : undefined)
  }

  #announce(changes: Change[]): void {
    if (this.status === 'stopped') return
    const { error } = this.#state
    Object.assign(this, this.#link.health, error && { status: 'error', error })
    const summary = [this.status, this.error, this.pending, this.unreachable].join()
    if (changes.length === 0 && summary === this.#announced) return
    this.#announced = summary
    // Each in a task of its own, so that a listener that throws stops neither the others nor the replica.
    for (const listener of this.#listeners) queueMicrotask(() => listener(changes))
  }

  #handOverRejections(): void {
    const state = this.#state
    if (state.rejections.size === 0) return
    let taken: [string, QueuedWrite][] = []
    let listeners: ((rejection: Rejection<T>) => void)[] = []
    const take = (): { rows: Row[] } | undefined => {
      listeners = this.status === 'stopped' ? [] : [...this.#rejectionListeners]
      taken = listeners.length > 0 ? [...state.rejections] : []
      return taken[0] && { rows: taken.map(([key]) => [key]) }
    }
    void state.change(take).then(() => {
      for (const [, write] of taken) {
        const { uri, action, value, patch, refusal } = write
        const typed = mapBlobs({ value: value as Writable<T>, patch }, ({ ref }) =>
          fileOf(write, ref?.$link),
        )
        for (const listener of listeners)
          queueMicrotask(() =>
            listener({ uri, action, error: new PearError(...refusal!), ...typed }),
          )
      }
    })
  }
}

function newClient(): { id: string; last: number } {
  return { id: randomDigits(24), last: 0 }
}
