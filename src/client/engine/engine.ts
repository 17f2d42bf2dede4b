import { ownerIn, parseUri } from '../keys.js'
import type { ReplicaStore } from '../stores/store.js'
import { atMost, pause } from '../timing.js'
import { BLOB_CACHE_BYTES, DIRECT_TIMEOUT_MS, SAVE_AGAIN_MS } from '../tuning.js'
import { BlobCache } from './blob-cache.js'
import { tabsName } from './clear.js'
import type { SyncContext } from './context.js'
import { DocumentCache } from './document-cache.js'
import { type Bond, Drafts, type NewWrite, stoppedError } from './drafts.js'
import { Edits } from './edits.js'
import { WRITE_ROW, feedKeyOf } from './format.js'
import { type Health, SYNCING } from './health.js'
import { randomDigits } from './ids.js'
import { LocalState, type Update } from './local-state.js'
import { hadPear } from './own-writes.js'
import type { Remote } from './remote.js'
import { type ReplicaRecord, replay } from './replay.js'
import { Syncer } from './syncer.js'
import { type PageEvent, TabGroup, type Wants } from './tab-group.js'
import type { Rejected } from './writes.js'

/** What the engine needs of the client that it runs in. */
export interface EngineHost {
  did: string
  store?: ReplicaStore
  remote: Remote
  blobCacheBytes?: number
  addOwner(owner: string): Promise<void>
  /** The account's data is being deleted, by another tab or with the whole database. */
  onCleared(): void
  /** After every update, also of a collection that no replica watches. */
  onUpdate(): void
}

/** A replica, as the engine sees it. */
export interface Watcher {
  feed: string
  /** Changes per request. */
  limit: number
  /** Its feed is in memory. The app must not hear of that yet. It may be told more than once. */
  onLoaded?(): void
  /** Also with no updates, when only the status may have changed. The app must not hear of them yet. */
  onUpdate(updates: Update[]): void
  /** Once every watcher has had the updates, so that a listener finds all replicas in step. */
  announce(): void
}

/** One account's queue and feeds in one store, shared by its replicas, and with the other tabs. */
export class Engine {
  readonly state: LocalState
  /** Resolves once the queue is in memory. */
  readonly loaded: Promise<void>
  readonly edits: Edits
  readonly documents: DocumentCache
  readonly #drafts: Drafts
  readonly #syncer: Syncer
  /** Missing with no store. */
  readonly #blobs?: BlobCache
  readonly #stopping = new AbortController()
  readonly #watchers = new Set<Watcher>()
  /** Undefined for a store that no other tab can share. */
  #tabs?: TabGroup
  #isStarted = false
  #wasActive = false
  #health = new Map<string, Health>()
  #isSaveDue = false

  constructor(private readonly host: EngineHost) {
    const { did, store, remote, addOwner, onCleared, blobCacheBytes = BLOB_CACHE_BYTES } = host
    const state = (this.state = new LocalState(did, store, {
      onUpdate: (updates) => this.#advance(updates),
      onSaved: (saved) => this.#tabs?.tellSaved(saved),
      onCleared,
    }))
    if (store?.commit) this.#blobs = new BlobCache(did, store, state, blobCacheBytes)
    const client = randomDigits(24)
    this.#drafts = new Drafts({
      did,
      client,
      state,
      addOwner,
      open: (feed) => this.#open(feed),
      onShown: (uris) => this.#show([{ uris }]),
    })
    const context: SyncContext = {
      did,
      client,
      state,
      remote,
      stopped: this.stopped,
      isActive: () => this.#isActive,
      onStep: () => this.#advance([]),
    }
    this.#syncer = new Syncer(context, (cid, blob) => this.#drafts.renamed.set(cid, blob))
    this.documents = new DocumentCache(did, store, state)
    const sendRecord = async (uri: string): Promise<void> => {
      await this.#drafts.flush()
      if (state.isBeingCreated(uri)) await this.#syncer.sendTo(ownerIn(state.addressOf(uri)))
    }
    this.edits = new Edits({ ...context, sendRecord }, this.documents)
    this.loaded = this.#start()
  }

  get stopped(): AbortSignal {
    return this.#stopping.signal
  }

  /** Resolves once its feed is loaded. */
  async watch(watcher: Watcher): Promise<void> {
    this.#watchers.add(watcher)
    await this.#open(watcher.feed)
    // With the others that came in the same load, so that none shows its part of a transaction first.
    for (const one of this.#watchers) if (this.state.feed(one.feed)?.isLoaded) one.onLoaded?.()
    this.#show([])
    this.#blobs?.sweep()
    this.documents.sweepAll()
    this.#tabs?.tellWants()
  }

  unwatch(watcher: Watcher): void {
    this.#watchers.delete(watcher)
    this.#tabs?.tellWants()
    this.#followWanted()
  }

  /** The record in this feed, with the user's writes on top. */
  find(feed: string, uri: string): ReplicaRecord | undefined {
    const stored = this.state.feed(feed)
    // Another tab may settle a saved write, and with no feed loaded its record would then vanish.
    const chain = this.state.queue
      .chain(uri)
      .filter(({ state }) => stored?.isLoaded || state === 'draft')
    const owner = ownerIn(uri)
    const isOwner = (did: string): boolean =>
      did === owner || (did === this.host.did && owner === this.state.home)
    const confirmed = stored?.records.get(uri)
    if (chain.length === 0) return confirmed
    const { subjects, cliques } = feedKeyOf(feed)
    const isShown = chain.some((write) => write.feed === feed) || (subjects?.some(isOwner) ?? true)
    const record = replay(isShown ? chain : [], confirmed, this.host.did)
    const isOutside = cliques?.every((clique) => this.state.addressOf(clique) !== record?.clique)
    return isOutside ? undefined : record
  }

  healthOf(feed: string): Health {
    const health = this.#health.get(feed) ?? SYNCING
    const { error, isStalled } = this.state
    if (error) return { ...health, status: 'error', error, retryAt: undefined }
    return isStalled && health.status === 'live' ? { ...health, status: 'syncing' } : health
  }

  write(writes: NewWrite[], bond?: Bond): Promise<void> {
    return this.#drafts.add(writes, bond)
  }

  /** The URI that a new record will keep, if that can be found out now. Until then, the one given serves. */
  async settledUri(feed: string, uri: string): Promise<string> {
    const { did, remote } = this.host
    const { state } = this
    const isWaiting = ownerIn(state.addressOf(uri)) === did && !this.#stopping.signal.aborted
    if (isWaiting && remote.ownHome && !hadPear(state, feed))
      await atMost(DIRECT_TIMEOUT_MS, this.#syncer.addressOwnWrites())
    return state.addressOf(uri)
  }

  /** From a write that is on its way, or from the cache, or else from `fetch`, which gets the CID that the blob has by now. */
  getBlob(
    feed: string,
    uri: string,
    given: string,
    fetch: (cid: string) => Promise<Blob>,
  ): Promise<Blob> {
    const cid = this.#drafts.renamed.get(given)?.ref.$link ?? given
    const unsent = this.#drafts.blobIn(uri, given)
    const get = async (): Promise<Blob> => unsent ?? fetch(cid)
    return this.#blobs?.get({ feed, uri: this.state.addressOf(uri), cid }, get) ?? get()
  }

  /** Removes the rejections that `pick` gives in its turn, and resolves to them. So only one tab gets each. */
  async takeRejections(pick: () => Rejected[]): Promise<Rejected[]> {
    let taken: Rejected[] = []
    await this.state.changeQueue(() => {
      taken = pick()
      return taken.length > 0 ? taken.map(({ key }) => [WRITE_ROW + key]) : undefined
    })
    return taken
  }

  async sync(collection?: string): Promise<void> {
    await this.loaded
    await Promise.all([...this.#wanted().keys()].map((feed) => this.#open(feed)))
    await this.#gatherWrites()
    const isDue = (uri: string): boolean => !collection || parseUri(uri).collection === collection
    const synced = [this.#syncer.sync(collection), this.edits.flushAll(isDue)]
    await Promise.allSettled(synced)
    await Promise.all(synced)
  }

  /** Resolves once the earlier writes for this owner are applied or rejected. */
  async sendTo(owner: string): Promise<void> {
    await this.loaded
    await this.#gatherWrites()
    await this.#syncer.sendTo(owner)
    await this.edits.flushAll((uri) => ownerIn(this.state.addressOf(uri)) === owner)
  }

  /** The person may be looking at this tab now, or no longer. */
  onFocusChanged(): void {
    this.#tabs?.reconsider()
    this.#syncer.retry()
    this.edits.retry()
    if (this.state.error) void this.state.catchUp()
  }

  onPageEvent(event: PageEvent): void {
    this.#tabs?.onPageEvent(event)
  }

  onNetworkChanged(): void {
    this.#syncer.restart()
    this.edits.retry()
    this.#advance([])
  }

  onCliquesChanged(): void {
    this.#syncer.replan()
    this.#tabs?.tellCliquesChanged()
  }

  /** Resolves once nothing more will be saved. Unless it `discards` them, the drafts are saved first. */
  async stop(discards = false): Promise<void> {
    this.#stopping.abort()
    this.#syncer.follow(new Map())
    this.#syncer.restart()
    if (discards) this.state.close()
    await this.loaded
    await this.#drafts.flush()
    await this.edits.stop()
    await this.documents.close()
    await this.state.idle()
    await this.#blobs?.close()
    this.state.close()
    this.#drafts.abandonUnsaved()
    this.#tabs?.leave()
  }

  /** A tab whose store fails cannot hand its writes to the leader, nor hear from it. */
  get #isActive(): boolean {
    if (!this.#isStarted || this.#stopping.signal.aborted) return false
    return (this.#tabs?.isLeader ?? true) || !!this.state.error
  }

  async #gatherWrites(): Promise<void> {
    await this.#drafts.flush()
    this.#tabs?.reconsider()
    // Another process cannot tell this one of what it has queued.
    await this.state.catchUp()
    if (this.#stopping.signal.aborted) throw stoppedError()
  }

  async #start(): Promise<void> {
    const { state } = this
    const { did, store } = this.host
    await state.start()
    if (store?.commit && state.meta) {
      this.#tabs = new TabGroup(tabsName(did, store, state.meta), {
        stopped: this.stopped,
        ownWants: () => this.#ownWants(),
        onRole: () => this.#onRole(),
        onSaved: (saved) => void state.hear(saved),
        onHealth: (health) => this.#takeHealth(health),
        onWantsChanged: () => this.#followWanted(),
        onCliquesChanged: () => this.#syncer.replan(),
        onCleared: () => this.host.onCleared(),
      })
      if (!this.#stopping.signal.aborted) this.#tabs.reconsider()
    }
    await Promise.all([state.adoptStranded(), this.#tabs?.findOthers()])
    this.#isStarted = true
    this.#advance([])
  }

  async #open(feed: string): Promise<void> {
    await this.loaded
    await this.state.open(feed)
    this.#advance([])
  }

  #onRole(): void {
    if (this.#tabs?.isLeader) {
      if (this.#isStarted) void this.#tabs?.findOthers()
      void this.state.catchUp()
    }
    this.#syncer.restart()
    this.#advance([])
  }

  #takeHealth(health: Map<string, Health>): void {
    if (this.#isActive) return
    this.#health = health
    this.#show([])
  }

  #ownWants(): Wants {
    return [...this.#watchers].map(({ feed, limit }) => [feed, limit])
  }

  #wanted(): Map<string, number> {
    return new Map([...(this.#tabs?.wantedByOthers ?? []), ...this.#ownWants()])
  }

  /** Follows the feeds that any tab wants, and frees the rest. */
  #followWanted(): void {
    void this.#openWanted()
    this.#advance([])
    const inUse = [...this.#wanted().keys(), ...this.state.queue.all().map(({ feed }) => feed)]
    this.state.keepOnly(new Set(inUse))
  }

  /** Only a tab that keeps the connection needs the others' feeds, and its own show first. */
  async #openWanted(): Promise<void> {
    await this.loaded
    await this.state.idle()
    for (const feed of this.#isActive ? this.#wanted().keys() : [])
      if (!this.state.feed(feed)) void this.#open(feed)
  }

  #advance(updates: Update[]): void {
    if (!this.#stopping.signal.aborted) {
      this.#syncer.follow(this.#wanted())
      this.#syncer.advance()
    }
    if (this.#isActive && !this.#wasActive) void this.#openWanted()
    // Its own status holds no longer, and this makes the leader say theirs.
    if (this.#wasActive && !this.#isActive) this.#tabs?.tellWants()
    this.#wasActive = this.#isActive
    if (this.#isActive) this.#health = this.#syncer.health()
    if (this.#isActive && this.#tabs?.isLeader)
      this.#tabs.tellHealth([...this.#health.keys()].map((feed) => [feed, this.healthOf(feed)]))
    if (this.state.error) void this.#retrySaving()
    if (updates.length > 0) this.#blobs?.onUpdate(updates)
    this.documents.onUpdate(updates)
    this.edits.onUpdate(updates)
    this.#show(updates)
  }

  async #retrySaving(): Promise<void> {
    if (this.#isSaveDue) return
    this.#isSaveDue = true
    await pause(SAVE_AGAIN_MS, this.#stopping.signal)
    this.#isSaveDue = false
    if (!this.#stopping.signal.aborted) await this.state.catchUp()
  }

  #show(updates: Update[]): void {
    for (const watcher of [...this.#watchers]) watcher.onUpdate(updates)
    for (const watcher of [...this.#watchers]) watcher.announce()
    this.host.onUpdate()
    this.#drafts.settleUnsaved((owner) => this.#syncer.cannotSend(owner))
  }
}
