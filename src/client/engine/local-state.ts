import { type ReplicaEdit, type ReplicaStore, type Row, togetherOf } from '../stores/store.js'
import { takingTurns } from '../timing.js'
import { SLOW_STORE_MS } from '../tuning.js'
import { readdressed } from './addresses.js'
import {
  FEED_ROW,
  FORMAT,
  HOME_ROW,
  META_ROW,
  type Meta,
  WRITE_ROW,
  assertReadable,
  fromFormat1,
  isSavedWrite,
  metaIn,
  writeRow,
} from './format.js'
import { randomDigits } from './ids.js'
import { type Edit, Partition, type Touched } from './partition.js'
import { Queue } from './queue.js'
import { readOneByOne, readTogether, saveAll } from './store-access.js'
import type { Write } from './writes.js'

/** The records that may look different now. Without `feed`, that is because of the queue. */
export interface Update {
  uris: Iterable<string>
  feed?: string
  /** The owners whom the feed has listed anew. */
  resets?: string[]
  /** Without `feed`: the account's rows that may have changed. */
  rows?: Iterable<string>
}

/** What a tab tells the others of a save. */
export interface Saved {
  /** They must show together. */
  edits: [name: string, edit: ReplicaEdit][]
  /** Of all that the tab holds, by name. A tab that is behind in one has missed a save. Older clients do not say. */
  revisions?: [name: string, revision?: number][]
}

/** Gives no edit if there is nothing to do, or no longer. */
type Make = () => Edit | undefined

export interface StateListener {
  onUpdate(updates: Update[]): void
  onSaved(saved: Saved): void
  /** The account's data has been deleted from the store, by another tab or with the whole database. */
  onCleared(): void
}

const MOST_CONFLICTS = 100
/** After these, a change no longer waits for its basis to stand still, so that a busy tab cannot starve it. */
const MOST_BASIS_CONFLICTS = 10

/**
 * All that the engine holds: the account's queue, and the records of each open feed. Every change
 * runs in its turn and on top of the last, and is made again if another tab has saved first.
 */
export class LocalState {
  readonly queue = new Queue()
  /** It has the queue's rows. */
  readonly account: Partition
  /** Whether the store has not answered for a while, as when a frozen tab holds a transaction open. */
  isStalled = false
  readonly #feeds = new Map<string, Partition>()
  readonly #turns = takingTurns()
  readonly #damagedRows = new Set<string>()
  #isClosed = false
  /** What the listener will hear when the present turn is over, if that is one of `#asOne`. */
  #held?: { updates: Update[]; edits: Saved['edits'] }

  constructor(
    private readonly did: string,
    private readonly store: ReplicaStore | undefined,
    private readonly listener: StateListener,
  ) {
    this.account = new Partition(did, store?.commit && store)
  }

  get meta(): Meta | undefined {
    return this.account.rows.get(META_ROW) as Meta | undefined
  }

  /** The user's own home, if their writes go to one. */
  get home(): string | undefined {
    return this.account.rows.get(HOME_ROW) as string | undefined
  }

  /** The URI or the id by which the hosts know a record or a clique. */
  addressOf(name: string): string {
    return readdressed(name, this.did, this.home)
  }

  /** Whether the record's host has yet to answer the write that creates it, or brings it back. */
  isBeingCreated(uri: string): boolean {
    const isUnmade = ({ state, intent: { action } }: Write): boolean =>
      state !== 'applied' && (action === 'create' || action === 'undelete')
    return [uri, this.addressOf(uri)].some((one) => this.queue.chain(one).some(isUnmade))
  }

  /** What is wrong with the store. */
  get error(): unknown {
    const failed = [this.account, ...this.#feeds.values()].find(({ error }) => error)
    return failed?.error ?? (this.#damagedRows.size > 0 ? DAMAGED : undefined)
  }

  /** Loads the queue. A store that fails shows in `error`, and the engine goes on in memory. */
  async start(): Promise<void> {
    await this.#inTurn(() => this.#load([]))
    const meta = { format: FORMAT, id: randomDigits(24) }
    await this.changeQueue(() => (this.meta ? undefined : [[META_ROW, meta]]))
  }

  /** Brings in the writes of format 1 from feeds that no replica may ever open again. */
  async adoptStranded(): Promise<void> {
    const names = (await this.store?.names?.().catch(() => [])) ?? []
    for (const name of names) {
      if (!name.startsWith(`${this.did} `) || this.account.rows.has(FEED_ROW + name)) continue
      await this.open(name)
    }
  }

  feed(name: string): Partition | undefined {
    return this.#feeds.get(name)
  }

  feedNames(): string[] {
    return [...this.#feeds.keys()]
  }

  async open(name: string): Promise<Partition> {
    const feed = this.#feeds.get(name) ?? new Partition(name, this.store)
    this.#feeds.set(name, feed)
    await this.#inTurn(async () => {
      // Together, since each load reads the queue too.
      const unloaded = [...this.#feeds.values()].filter(({ isLoaded }) => !isLoaded)
      if (unloaded.length === 0) return
      await this.#load(unloaded)
      const unlisted = (): Row[] =>
        unloaded.flatMap(({ name: one }): Row[] =>
          this.account.rows.has(FEED_ROW + one) ? [] : [[FEED_ROW + one, 0]],
        )
      await this.#adopt(unloaded, unlisted)
    })
    return feed
  }

  /** Frees the memory of the feeds that are not named. */
  keepOnly(names: Set<string>): void {
    for (const [name, { isLoaded }] of this.#feeds)
      if (isLoaded && !names.has(name)) this.#feeds.delete(name)
  }

  /** `basis` has the feeds whose records `make` reads. */
  changeQueue(
    make: () => Row[] | undefined,
    isDurable = false,
    basis: Partition[] = [],
  ): Promise<void> {
    return this.#inTurn(() => this.#changeQueue(make, isDurable, basis))
  }

  changeFeed(feed: Partition, make: Make): Promise<void> {
    return this.#inTurn(async () => {
      await this.#changeFeeds(new Map([[feed, make]]))
      // A tab of an earlier release may still be writing there.
      await this.#adopt([feed])
    })
  }

  /** Changes several feeds, or with `isDue` false in its turn, none. Nobody sees one change without the others. */
  changeFeeds(isDue: () => boolean, changes: Map<Partition, Make>): Promise<void> {
    return this.#asOne(async () => {
      if (isDue()) await this.#changeFeeds(changes)
    })
  }

  /** Finds what a tab saved just before it closed, and saves what the store has failed to take. */
  async catchUp(): Promise<void> {
    await this.changeQueue(() => [], false, [...this.#feeds.values()])
    for (const feed of this.#feeds.values()) if (feed.error) await this.changeFeed(feed, () => ({}))
  }

  /** Takes in what another tab has saved. */
  hear({ edits, revisions = [] }: Saved): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#isClosed) return
      const news = new Map<Partition, ReplicaEdit>()
      for (const [name, edit] of edits) {
        const partition = this.#behind(name, edit.revision)
        if (partition) news.set(partition, edit)
      }
      const behind = revisions.flatMap(([name, revision]) => this.#behind(name, revision) ?? [])
      const stale = [...new Set([...news.keys(), ...behind])]
      const isNext = (one: Partition): boolean =>
        !one.error && news.has(one) && news.get(one)!.revision! - 1 === one.saved.revision
      if (!stale.every(isNext)) return this.#load(stale)
      this.#tell([...news].map(([one, edit]) => this.#updateOf(one, one.applySaved(edit), edit)))
    })
  }

  /** Takes back writes that the store never got. `pick` gives their keys in its turn, when no step is half done. */
  takeBack(pick: () => string[]): Promise<void> {
    return this.#inTurn(() => {
      const keys = pick()
      for (const key of keys) this.account.forgetRow(WRITE_ROW + key)
      const uris = keys.flatMap((key) => this.queue.set(key))
      if (uris.length > 0) this.listener.onUpdate([{ uris }])
    })
  }

  /** Resolves when the changes that were asked for earlier are done. */
  idle(): Promise<void> {
    return this.#inTurn(() => undefined)
  }

  /** From now on, nothing is saved. */
  close(): void {
    this.#isClosed = true
  }

  /** The partition of this name, if it is in memory and has yet to reach the revision. */
  #behind(name: string, revision = 0): Partition | undefined {
    const partition = name === this.did ? this.account : this.#feeds.get(name)
    return partition?.isLoaded && (partition.saved.revision ?? 0) < revision ? partition : undefined
  }

  #inTurn<T>(work: () => T | Promise<T>): Promise<T> {
    const setStalled = (isStalled: boolean): void => {
      if (this.isStalled === isStalled) return
      this.isStalled = isStalled
      this.listener.onUpdate([])
    }
    return this.#turns(async () => {
      const timer = setTimeout(() => setStalled(true), SLOW_STORE_MS)
      try {
        return await work()
      } finally {
        clearTimeout(timer)
        setStalled(false)
      }
    })
  }

  #asOne(work: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      const held = (this.#held = { updates: [], edits: [] })
      await work().finally(() => (this.#held = undefined))
      this.#tell(held.updates, held.edits)
    })
  }

  #tell(updates: Update[], edits: Saved['edits'] = []): void {
    if (this.#held) {
      this.#held.edits.push(...edits)
      this.#held.updates.push(...updates)
      return
    }
    if (edits.length > 0) {
      const all = [this.account, ...this.#feeds.values()]
      const revisions: Saved['revisions'] = all.map(({ name, saved }) => [name, saved.revision])
      this.listener.onSaved({ edits, revisions })
    }
    this.listener.onUpdate(updates)
  }

  #changeQueue(
    make: () => Row[] | undefined,
    isDurable: boolean,
    basis: Partition[] = [],
  ): Promise<void> {
    const edit: Make = () => {
      const rows = make()
      return rows && { rows, isDurable }
    }
    return this.#change(new Map([[this.account, edit]]), basis)
  }

  /** The queue is the basis: a write that another tab has just sent hides what comes for its record, which must not show first. */
  async #changeFeeds(changes: Map<Partition, Make>): Promise<void> {
    if (!togetherOf(this.store)) {
      for (const change of changes) await this.#change(new Map([change]))
      return
    }
    // What the store has failed to take of several feeds may be parts of one transaction.
    const failed = [...this.#feeds.values()].filter(({ error }) => error)
    const along = failed.some((feed) => changes.has(feed)) ? failed : []
    const unchanged = along.map((feed): [Partition, Make] => [feed, () => ({})])
    await this.#change(new Map([...unchanged, ...changes]), [this.account])
  }

  /** Makes all of the changes, or if one gives no edit, none. With a store that has no `together`, it takes only one. */
  async #change(changes: Map<Partition, Make>, basis: Partition[] = []): Promise<void> {
    const partitions = [...changes.keys()]
    const together = togetherOf(this.store)
    for (let conflicts = 0; !this.#isClosed && partitions.length > 0; conflicts++) {
      const edits = new Map<Partition, Edit>()
      for (const [partition, make] of changes) {
        const edit = make()
        if (!edit) return
        edits.set(partition, edit)
      }
      const toSave = new Map([...edits].map(([one, edit]) => [one, one.toSave(edit)]))
      try {
        if (!(await saveAll(together, toSave, conflicts < MOST_BASIS_CONFLICTS ? basis : []))) {
          if (conflicts === MOST_CONFLICTS) throw new Error('The store takes no commit')
          await this.#reload(partitions)
          continue
        }
      } catch (error) {
        return this.#tell(
          [...edits].map(([one, edit]) => this.#updateOf(one, one.applyUnsaved(edit, error), edit)),
        )
      }
      return this.#tell(
        [...toSave].map(([one, edit]) => this.#updateOf(one, one.applySaved(edit), edits.get(one))),
        [...toSave].map(([{ name }, edit]) => [name, edit]),
      )
    }
  }

  /** The writes are safe in the queue before they leave their feed, and a repeat changes nothing. */
  async #adopt(feeds: Partition[], moreRows: () => Row[] = () => []): Promise<void> {
    const copy = (): Row[] | undefined => {
      const writes = feeds.flatMap((feed) => fromFormat1(feed.name, feed.rows))
      const rows = [
        ...writes.filter(({ key }) => !this.queue.get(key)).map(writeRow),
        ...moreRows(),
      ]
      return rows.length > 0 ? rows : undefined
    }
    for (let tries = 0; tries < MOST_CONFLICTS; tries++) {
      await this.#changeQueue(copy, true)
      const feed = feeds.find(({ rows }) => rows.size > 0)
      if (!feed || this.account.error || this.#isClosed) return
      // The queue's name goes too. Otherwise an older tab could send later numbers under it, ahead of these.
      const rows = [...feed.rows.keys()].map((key): Row => [key])
      const { revision } = feed.saved
      const make: Make = () => (feed.saved.revision === revision ? { rows } : undefined)
      await this.#change(new Map([[feed, make]]))
    }
  }

  async #load(partitions: Partition[]): Promise<void> {
    await this.#reload(partitions).catch((error) => {
      for (const partition of partitions.length > 0 ? partitions : [this.account]) {
        partition.isLoaded = true
        partition.applyUnsaved({}, error)
      }
      this.#tell([])
    })
  }

  async #reload(partitions: Partition[]): Promise<void> {
    const { account } = this
    const stale = partitions.filter((one) => one !== account)
    const loaded = [...this.#feeds.values()].filter(({ isLoaded }) => isLoaded)
    const feeds = [...new Set([...stale, ...loaded])]
    const together = togetherOf(this.store)
    const states = await (together
      ? readTogether(together, [...feeds, account])
      : readOneByOne(account, feeds, stale))
    const queue = states.get(account)
    if (queue && !this.#isSameAccountData(metaIn(queue.rows))) {
      this.close()
      return this.listener.onCleared()
    }
    const isNew = queue && queue.revision !== account.saved.revision
    if (!isNew && account.isLoaded) states.delete(account)
    this.#tell([...states].map(([one, state]) => this.#updateOf(one, one.replace(state))))
  }

  #isSameAccountData(stored?: Meta): boolean {
    assertReadable(stored)
    // Two tabs that started at once each made one up.
    if (stored) this.account.forgetRow(META_ROW)
    return !this.meta || !this.account.isRowSaved(META_ROW) || stored?.id === this.meta.id
  }

  #updateOf(partition: Partition, touched: Touched, { changes = [] }: Edit = {}): Update {
    if (partition !== this.account) {
      const resets = changes.flatMap(({ action, did }) => (action === 'reset' ? did : []))
      return { uris: touched.uris, feed: partition.name, resets }
    }
    const uris = new Set<string>()
    for (const row of touched.rows) {
      if (!row.startsWith(WRITE_ROW)) continue
      const value = partition.rows.get(row)
      const write = isSavedWrite(value) ? value : undefined
      // It is left as it is, for a client that can read it.
      if (value && !write) this.#damagedRows.add(row)
      else this.#damagedRows.delete(row)
      for (const uri of this.queue.set(row.slice(WRITE_ROW.length), write)) uris.add(uri)
    }
    return { uris, rows: touched.rows }
  }
}

const DAMAGED = new Error('The store holds a write that cannot be read')
