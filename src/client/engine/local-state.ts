import {
  type ReplicaEdit,
  type ReplicaState,
  type ReplicaStore,
  type Row,
} from '../stores/store.js'
import { takingTurns } from '../timing.js'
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

export type NamedEdit = [name: string, edit: ReplicaEdit]

export interface StateListener {
  onUpdate(updates: Update[]): void
  /** For edits that the other tabs have yet to hear of, and must show together. */
  onSaved(edits: NamedEdit[]): void
  /** The account's data has been deleted from the store, by another tab or with the whole database. */
  onCleared(): void
}

const MOST_CONFLICTS = 100

/**
 * All that the engine holds: the account's queue, and the records of each open feed. Every change
 * runs in its turn and on top of the last, and is made again if another tab has saved first.
 */
export class LocalState {
  readonly queue = new Queue()
  /** It has the queue's rows. */
  readonly account: Partition
  readonly #feeds = new Map<string, Partition>()
  readonly #inTurn = takingTurns()
  readonly #damagedRows = new Set<string>()
  #isClosed = false
  /** What the listener will hear when the present turn is over, if that is one of `#asOne`. */
  #held?: { updates: Update[]; edits: NamedEdit[] }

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

  changeQueue(make: () => Row[] | undefined, isDurable = false): Promise<void> {
    return this.#inTurn(() => this.#changeQueue(make, isDurable))
  }

  changeFeed(feed: Partition, make: () => Edit | undefined): Promise<void> {
    return this.#inTurn(async () => {
      await this.#change(feed, make)
      // A tab of an earlier release may still be writing there.
      await this.#adopt([feed])
    })
  }

  /** Changes several feeds, or with `isDue` false in its turn, none. Nobody sees one change without the others. */
  changeFeeds(isDue: () => boolean, changes: [Partition, () => Edit | undefined][]): Promise<void> {
    return this.#asOne(async () => {
      if (isDue()) for (const [feed, make] of changes) await this.#change(feed, make)
    })
  }

  /** Finds what a tab saved just before it closed, and saves what the store has failed to take. */
  async catchUp(): Promise<void> {
    await this.changeQueue(() => [])
    for (const feed of this.#feeds.values()) if (feed.error) await this.changeFeed(feed, () => ({}))
  }

  /** Takes in what another tab has saved. */
  hear(edits: NamedEdit[]): Promise<void> {
    return this.#asOne(async () => {
      const stale: Partition[] = []
      for (const [name, edit] of edits) {
        const partition = name === this.did ? this.account : this.#feeds.get(name)
        if (!partition?.isLoaded || this.#isClosed) continue
        const { revision } = partition.saved
        if (revision !== undefined && edit.revision! <= revision) continue
        if (edit.revision! - 1 !== revision || partition.error) stale.push(partition)
        else this.#tell([this.#updateOf(partition, partition.applySaved(edit), edit)])
      }
      if (stale.length > 0) await this.#load(stale)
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

  #asOne(work: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      const { updates, edits } = (this.#held = {
        updates: [] as Update[],
        edits: [] as NamedEdit[],
      })
      await work().finally(() => (this.#held = undefined))
      if (edits.length > 0) this.listener.onSaved(edits)
      this.listener.onUpdate(updates)
    })
  }

  #tell(updates: Update[], saved?: NamedEdit): void {
    if (saved && this.#held) this.#held.edits.push(saved)
    else if (saved) this.listener.onSaved([saved])
    if (this.#held) this.#held.updates.push(...updates)
    else this.listener.onUpdate(updates)
  }

  #changeQueue(make: () => Row[] | undefined, isDurable: boolean): Promise<void> {
    return this.#change(this.account, () => {
      const rows = make()
      return rows && { rows, isDurable }
    })
  }

  async #change(partition: Partition, make: () => Edit | undefined): Promise<void> {
    for (let conflicts = 0; !this.#isClosed; conflicts++) {
      const edit = make()
      if (!edit) return
      let saved: ReplicaEdit | undefined
      try {
        saved = await partition.save(edit)
        if (!saved && conflicts === MOST_CONFLICTS) throw new Error('The store takes no commit')
        if (!saved) await this.#reload([partition])
      } catch (error) {
        const touched = partition.applyUnsaved(edit, error)
        return this.#tell([this.#updateOf(partition, touched, edit)])
      }
      if (!saved) continue
      const touched = partition.applySaved(saved)
      return this.#tell([this.#updateOf(partition, touched, edit)], [partition.name, saved])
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
      await this.#change(feed, () => (feed.saved.revision === revision ? { rows } : undefined))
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

  /**
   * The queue is read after the feeds, so it knows of every write that they hold. A feed is read
   * again if the queue has dropped a write that it lacks. So no value shows twice, or goes back.
   */
  async #reload(partitions: Partition[]): Promise<void> {
    const read = new Map<Partition, ReplicaState | undefined>()
    let stale = partitions.filter((one) => one !== this.account)
    let account: ReplicaState | undefined
    for (let round = 0; round === 0 || (stale.length > 0 && round < 3); round++) {
      for (const feed of stale) read.set(feed, await feed.read())
      account = await this.account.read()
      const rows = new Map(account?.rows?.map(([key, value]) => [key, value]))
      stale = [...this.#feeds.values()].filter((feed) => {
        const { revision = 0 } = read.get(feed) ?? feed.saved
        return (
          (feed.isLoaded || read.has(feed)) && revision < Number(rows.get(FEED_ROW + feed.name))
        )
      })
    }
    if (account && !this.#isSameAccountData(metaIn(account.rows))) {
      this.close()
      return this.listener.onCleared()
    }
    const isNew = account && account.revision !== this.account.saved.revision
    if (isNew || !this.account.isLoaded) read.set(this.account, account)
    this.#tell([...read].map(([one, state]) => this.#updateOf(one, one.replace(state))))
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
