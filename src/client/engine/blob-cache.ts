// The blobs that the app has shown, for when there is no network. Each lasts only while a replica's record references it.
import { type ReplicaStore, type Row, erase } from '../stores/store.js'
import { takingTurns } from '../timing.js'
import { blobOf } from '../values.js'
import { bytesOf } from './files.js'
import type { LocalState, Update } from './local-state.js'
import type { StoredFile } from './writes.js'

interface Entry {
  /** The feed in whose replica it was last seen. */
  feed: string
  uri: string
  cid: string
  size: number
  usedAt: number
}

type Place = Pick<Entry, 'feed' | 'uri' | 'cid'>

/** A store loads a name whole, so each blob has a name of its own, and one more name lists them. */
export class BlobCache {
  readonly #inTurn = takingTurns()
  /** As this tab last read it. Another may have added to it since. */
  #index = new Map<string, Entry>()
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
    const stored = await this.store.load(this.#nameOf(place)).catch(() => undefined)
    const file = stored?.rows?.[0]?.[1] as StoredFile | undefined
    const blob = file ? blobOf(...file) : await fetch()
    const keeping = this.#inTurn(() => this.#keep(place, blob, !!file)).catch(() => undefined)
    if (!file) await keeping
    return blob
  }

  /** Drops the blobs of the records that have gone or changed. */
  onUpdate(updates: Update[]): void {
    const { state } = this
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

  async #keep(place: Place, blob: Blob, isStored: boolean): Promise<void> {
    if (this.#isClosed || blob.size > this.mostBytes || !this.#isReferenced(place)) return
    const name = this.#nameOf(place)
    // The entry comes first, so that no bytes are ever stored that nothing lists.
    await this.#change((entries) => {
      const others = entries.filter((one) => this.#nameOf(one) !== name)
      const newestFirst = others.sort((a, b) => b.usedAt - a.usedAt)
      const usedAt = Math.max(Date.now(), (newestFirst[0]?.usedAt ?? 0) + 1)
      let bytes = 0
      return [{ ...place, size: blob.size, usedAt }, ...newestFirst].filter(
        ({ size }) => (bytes += size) <= this.mostBytes,
      )
    })
    if (isStored) return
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

  /** `pick` gives the entries that are to be there. The bytes of the others go first. */
  async #change(pick: (entries: Entry[]) => Entry[]): Promise<void> {
    const { store } = this
    while (!this.#isClosed) {
      const { rows = [], revision } = await store.load(indexName(this.did))
      const before = new Map(rows as [string, Entry][])
      this.#index = new Map(pick([...before.values()]).map((one) => [this.#nameOf(one), one]))
      const gone = [...before.keys()].filter((name) => !this.#index.has(name))
      const edits: Row[] = [...this.#index].filter(([name, entry]) => before.get(name) !== entry)
      if (gone.length + edits.length === 0) return
      for (const name of gone) await erase(store, name)
      const edit = { changes: [], rows: edits.concat(gone.map((name): Row => [name])) }
      const next = { ...edit, revision: (revision ?? 0) + 1 }
      if (await store.commit!(indexName(this.did), next, { revision })) return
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

  #nameOf({ uri, cid }: Place): string {
    return `${indexName(this.did)} ${uri} ${cid}`
  }
}

export async function clearBlobCache(store: ReplicaStore, did: string): Promise<void> {
  const { rows = [] } = await store.load(indexName(did))
  for (const [name] of rows) await erase(store, name)
  if (rows.length > 0 || store.delete) await erase(store, indexName(did))
}

function indexName(did: string): string {
  return `pear blobs ${did}`
}
