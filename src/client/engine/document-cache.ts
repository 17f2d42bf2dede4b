// The documents that the app has opened, for when there is no network. Each is a bag of updates that its host
// has, in no order. It lasts while a replica holds its record.
import { type ReplicaStore, type Row, erase } from '../stores/store.js'
import { takingTurns } from '../timing.js'
import { DISCARD_ROW, DOCUMENT_ROW, documentName } from './format.js'
import { randomDigits } from './ids.js'
import type { LocalState, Update } from './local-state.js'

export class DocumentCache {
  /** How many providers have each document open. */
  readonly #open = new Map<string, number>()
  /** As this tab last saw them, so that adding need not load the document. */
  readonly #revisions = new Map<string, number | undefined>()
  readonly #inTurn = takingTurns()
  #isClosed = false

  constructor(
    private readonly did: string,
    private readonly store: ReplicaStore | undefined,
    private readonly state: LocalState,
  ) {}

  /** Keeps the document, whether or not a replica has its record yet. Returns a way to let go. */
  hold(uri: string): () => void {
    this.#open.set(uri, (this.#open.get(uri) ?? 0) + 1)
    return () => {
      const count = this.#open.get(uri)! - 1
      if (count === 0) this.#open.delete(uri)
      else this.#open.set(uri, count)
      this.#sweep([this.state.addressOf(uri)])
    }
  }

  isOpen(uri: string): boolean {
    const address = this.state.addressOf(uri)
    return [...this.#open.keys()].some((one) => this.state.addressOf(one) === address)
  }

  /** A store that fails gives nothing. */
  async load(uri: string): Promise<Uint8Array[]> {
    const rows = await this.#withStore(uri, async (store, name) => (await store.load(name)).rows)
    return rows?.map(([, bytes]) => bytes as Uint8Array) ?? []
  }

  /** Without `feed`, only to a document that the device keeps already. */
  async add(uri: string, updates: Uint8Array[], feed?: string): Promise<void> {
    await this.#withStore(uri, async (store, name) => {
      if (!(await this.#isListed(uri, feed))) return
      const rows = updates.map(rowOf)
      while (!(await this.#commit(store, name, rows, this.#revisions.get(name))))
        this.#revisions.set(name, (await store.load(name)).revision)
    })
    // The record may have gone just before.
    if (feed) this.#sweep([this.state.addressOf(uri)])
  }

  /** `make` gets what is stored, and gives what is to be. */
  async replace(
    uri: string,
    feed: string,
    make: (stored: Uint8Array[]) => Uint8Array[],
  ): Promise<void> {
    await this.#withStore(uri, async (store, name) => {
      for (let isDone = !(await this.#isListed(uri, feed)); !isDone;) {
        const { rows = [], revision } = await store.load(name)
        const made = make(rows.map(([, bytes]) => bytes as Uint8Array))
        const edit = [...rows.map(([key]): Row => [key]), ...made.map(rowOf)]
        isDone = await this.#commit(store, name, edit, revision)
      }
    })
  }

  async drop(uri: string): Promise<void> {
    const row = DOCUMENT_ROW + this.state.addressOf(uri)
    await this.#withStore(uri, async (store, name) => {
      if (!this.state.account.rows.has(row)) return
      await erase(store, name)
      await this.state.changeQueue(() => [[row]])
    })
  }

  /** Drops the documents whose records have gone. */
  onUpdate(updates: Update[]): void {
    // The queue's too, since the user's own delete stays there until after the feed has dropped the record.
    for (const { uris } of updates) this.#sweep(uris)
  }

  /** The same, for those that went while their feed was closed. */
  sweepAll(): void {
    const { rows } = this.state.account
    const urisIn = (prefix: string): string[] =>
      [...rows.keys()].flatMap((key) => (key.startsWith(prefix) ? key.slice(prefix.length) : []))
    this.#sweep(urisIn(DOCUMENT_ROW))
    const unkept = urisIn(DISCARD_ROW).filter((uri) => !rows.has(DOCUMENT_ROW + uri))
    if (unkept.length > 0)
      void this.state.changeQueue(() => unkept.map((uri) => [DISCARD_ROW + uri]))
  }

  /** Resolves once nothing more will be saved. */
  close(): Promise<void> {
    return this.#inTurn(() => void (this.#isClosed = true))
  }

  #sweep(uris: Iterable<string>): void {
    const { state } = this
    for (const uri of uris) {
      const feed = state.feed(state.account.rows.get(DOCUMENT_ROW + uri) as string)
      if (!feed?.isLoaded || feed.error || feed.records.has(uri)) continue
      if (!this.isOpen(uri) && state.queue.chain(uri).length === 0) void this.drop(uri)
    }
  }

  /** The row comes first, so that nothing is ever stored that a sign-out would not find. */
  async #isListed(uri: string, feed?: string): Promise<boolean> {
    const { state } = this
    const row = DOCUMENT_ROW + state.addressOf(uri)
    if (feed && !state.account.rows.has(row)) await state.changeQueue(() => [[row, feed]])
    return state.account.rows.has(row) && state.account.isRowSaved(row)
  }

  async #commit(store: ReplicaStore, name: string, rows: Row[], from?: number): Promise<boolean> {
    const revision = (from ?? 0) + 1
    const isSaved = await store.commit!(name, { changes: [], rows, revision }, { revision: from })
    if (isSaved) this.#revisions.set(name, revision)
    return isSaved
  }

  #withStore<T>(
    uri: string,
    work: (store: ReplicaStore, name: string) => Promise<T>,
  ): Promise<T | undefined> {
    const { did, store, state } = this
    const run = (): Promise<T> | undefined =>
      store?.commit && !this.#isClosed
        ? work(store, documentName(did, state.addressOf(uri)))
        : undefined
    return this.#inTurn(run).catch(() => undefined)
  }
}

function rowOf(bytes: Uint8Array): Row {
  return [randomDigits(16), bytes]
}
