// The blobs that the app has shown, for when there is no network. Each lasts only while a replica's record references it.
import { type ReplicaStore, type Row, erase } from '../stores/store.js'
import { takingTurns } from '../timing.js'
import { blobOf } from '../values.js'
import { type Entry, type Place, blobName, changeIndex } from './blob-index.js'
import { bytesOf } from './files.js'
import { nextNumber } from './ids.js'
import type { LocalState, Update } from './local-state.js'
import type { StoredFile } from './writes.js'

export class BlobCache {
  readonly #inTurn = takingTurns()
  /** As this tab last read it. Another may have added to it since. */
  #index = new Map<string, Entry>()
  /** Saved with the next change, so that showing a blob does not rewrite the index. */
  readonly #used = new Map<string, Pick<Entry, 'feed' | 'usedAt'>>()
  #isClosed = false

  constructor(
    private readonly did: string,
    private readonly store: ReplicaStore,
    private readonly state: LocalState,
    private readonly mostBytes: number,
  ) {}

  /** The cache can fail or be full, and the blob still comes from `fetch`. */
  async get(place: Place, fetch: () => Promise<Blob>): Promise<Blob> {
    if (!this.#isReferenced(place)) return fetch()
    const stored = await this.#load(place)
    if (stored) {
      this.#used.set(this.#nameOf(place), { feed: place.feed, usedAt: nextNumber() })
      return stored
    }
    // As after a move, whose copy has another URI.
    const twin = [...this.#index.values()].find(({ cid }) => cid === place.cid)
    const blob = (twin && (await this.#load(twin))) ?? (await fetch())
    await this.#keep(place, blob)
    return blob
  }

  /** Drops the blobs of the records that have gone or changed. */
  onUpdate(updates: Update[]): void {
    const { state } = this
    for (const update of updates)
      if (!update.feed) for (const uri of update.uris) this.#keepUploads(uri)
    const uris = new Set(updates.flatMap((update) => [...update.uris]))
    const isLost = ({ feed, uris: some }: Update): boolean =>
      [...some].some((uri) => feed && !state.feed(feed)?.records.has(uri))
    if (updates.some(isLost) || [...this.#index.values()].some(({ uri }) => uris.has(uri)))
      this.sweep(uris)
  }

  /** Without `changed`, it looks into every record, as after a load. */
  sweep(changed?: Set<string>): void {
    const isDead = (entry: Entry): boolean => {
      const feed = this.state.feed(entry.feed)
      if (!feed?.isLoaded || feed.error) return false
      const isAsBefore = changed?.has(entry.uri) === false && feed.records.has(entry.uri)
      return !isAsBefore && !this.#isReferenced(entry)
    }
    this.#inTurn(() => this.#change((entries) => entries.filter((one) => !isDead(one)))).catch(
      () => undefined,
    )
  }

  /** Resolves once nothing more will be saved. */
  close(): Promise<void> {
    return this.#inTurn(() => void (this.#isClosed = true))
  }

  #keep(place: Place, blob: Blob): Promise<void> {
    return this.#inTurn(() => this.#save(place, blob)).catch(() => undefined)
  }

  async #save(place: Place, blob: Blob): Promise<void> {
    if (this.#isClosed || blob.size > this.mostBytes || !this.#isReferenced(place)) return
    const name = this.#nameOf(place)
    // The entry comes first, so that no bytes are ever stored that nothing lists.
    await this.#change((entries) => {
      const others = entries.filter((one) => this.#nameOf(one) !== name)
      const newestFirst = others.sort((a, b) => b.usedAt - a.usedAt)
      const usedAt = nextNumber(newestFirst[0]?.usedAt)
      let bytes = 0
      return [{ ...place, size: blob.size, usedAt }, ...newestFirst].filter(
        ({ size }) => (bytes += size) <= this.mostBytes,
      )
    })
    const rows: Row[] = [['file', [await bytesOf(blob), blob.type]]]
    const { revision } = await this.store.load(name)
    await this.store.commit!(
      name,
      { changes: [], rows, revision: (revision ?? 0) + 1 },
      { revision },
    )
    // Another tab may have dropped the entry meanwhile.
    await this.#change((entries) => entries)
    if (!this.#index.has(name)) await erase(this.store, name)
  }

  async #change(pick: (entries: Entry[]) => Entry[]): Promise<void> {
    if (this.#isClosed) return
    const used = new Map(this.#used)
    this.#used.clear()
    const withUse = (entry: Entry): Entry => {
      const use = used.get(this.#nameOf(entry))
      return use ? { ...entry, ...use } : entry
    }
    this.#index = await changeIndex(this.store, this.did, (entries) => pick(entries.map(withUse)))
  }

  async #load(place: Place): Promise<Blob | undefined> {
    const stored = await this.store.load(this.#nameOf(place)).catch(() => undefined)
    const file = stored?.rows?.[0]?.[1] as StoredFile | undefined
    return file && blobOf(...file)
  }

  /** A write is about to leave the queue, and its files with it. */
  #keepUploads(uri: string): void {
    for (const { state, feed, intent } of this.state.queue.chain(uri))
      for (const [cid, file] of Object.entries((state === 'applied' && intent.files) || {})) {
        const place = { feed, uri, cid }
        if (!this.#index.has(this.#nameOf(place))) void this.#keep(place, blobOf(...file))
      }
  }

  /** Also by a write that is on its way, or by the record that such a write would replace. */
  #isReferenced({ feed, uri, cid }: Place): boolean {
    const { state } = this
    const written = state.queue.chain(state.addressOf(uri)).map(({ intent }) => intent.value)
    return JSON.stringify([state.feed(feed)?.records.get(state.addressOf(uri)), written]).includes(
      `"${cid}"`,
    )
  }

  #nameOf(place: Place): string {
    return blobName(this.did, place)
  }
}
