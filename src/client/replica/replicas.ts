import { CLIQUE_COLLECTION, isClique } from '../../protocol/ids.js'
import { getBlob } from '../blobs.js'
import { announceClearing, onClearing } from '../clearing.js'
import { type Connection, announce, onEvents, userOf } from '../connection.js'
import { clearAccount, clearLeftovers } from '../engine/clear.js'
import { Engine } from '../engine/engine.js'
import { feedName } from '../engine/format.js'
import { remoteFor } from '../engine/remote.js'
import type { PageEvent } from '../engine/tab-group.js'
import { ownerIn } from '../keys.js'
import { Listeners } from '../listeners.js'
import { addOwner, forget } from '../memory.js'
import type { ReplicaStore } from '../stores/store.js'
import { EMPTY, Replica } from './replica.js'
import type { ReplicaOptions, ReplicaStatus, SyncState } from './types.js'

/** An engine, which runs for as long as something uses it. */
interface Running {
  did: string
  store?: ReplicaStore
  engine: Engine
  replicas: Set<Replica<unknown>>
  /** How many calls are using it. */
  uses: number
  /** A queued clique has no replica to send it, so the engine runs from then until the queue is empty. */
  isSendingClique?: boolean
  unlisten: (() => void)[]
}

const MOST_CLIQUES = 20
const WORST_FIRST: ReplicaStatus[] = ['error', 'offline', 'loading', 'syncing', 'live']

/** One client's replicas. Those with the same store share an engine, so with the client's store there is just one. */
export class Replicas {
  readonly #running = new Set<Running>()
  readonly #stopping = new Set<Promise<void>>()
  readonly #listeners = new Listeners()
  /** For `clear`: each store that has been used, with the feeds that were opened in it. */
  readonly #used = new Map<unknown, { store: ReplicaStore; feeds: Set<string> }>()
  #lastUser?: string
  #announced?: string

  constructor(
    private readonly connection: Connection,
    private readonly onState: (state: SyncState) => void,
  ) {
    this.#lastUser = connection.pds.agent.did
    // Vue wraps no sealed object in a proxy, and private fields do not work through one.
    Object.seal(this)
  }

  open<T>(collection: string, options: ReplicaOptions<T>): Replica<T> {
    const { connection } = this
    const { store = connection.options.store, subjects, cliques } = options
    if (cliques && (subjects || cliques.length > MOST_CLIQUES || !cliques.every(isClique)))
      throw new TypeError(`cliques takes up to ${MOST_CLIQUES} clique ids, and rules out subjects`)
    const running = this.#engineFor(store)
    // The first look at the user's homes needs a session, and so a marker.
    if (connection.homeHost) connection.hosts.markers.note(collection)
    const { did, engine } = running
    if (store) this.#feedsIn(store).add(feedName(did, { collection, subjects, cliques }))
    const replica: Replica<T> = new Replica(
      {
        did,
        connection,
        engine,
        isReadOnly: !!store && !store.commit,
        getBlob: (uri, cid) => getBlob(connection, ownerIn(uri), cid),
        wake: () => connection.wake(),
        onState: () => this.#announce(),
        onStop: () => {
          running.replicas.delete(replica as Replica<unknown>)
          this.#stopIfUnused(running)
        },
      },
      collection,
      options,
    )
    running.replicas.add(replica as Replica<unknown>)
    // Not at once, since a replica may be made while a component renders.
    queueMicrotask(() => this.#announce())
    this.onState(this.#state())
    return replica
  }

  subscribe(listener: () => void): () => void {
    return this.#listeners.add(listener)
  }

  sync(): Promise<void> {
    return this.#withEach((engine) => engine.sync())
  }

  /** Before a call that would overtake the queue. */
  sendTo(owner: string): Promise<void> {
    return this.#withEach((engine) => engine.sendTo(owner))
  }

  /** Keeps the engine of the client's store running for as long as the work takes. */
  withEngine<T>(work: (engine: Engine) => Promise<T>): Promise<T> {
    return this.#use(this.#engineFor(this.connection.options.store), work)
  }

  stop(isCleared = false): void {
    for (const running of [...this.#running]) this.#stopEngine(running, isCleared)
    for (const stop of [...this.connection.stopListeners]) stop(isCleared)
    this.connection.disconnect()
  }

  /** It also works after the agent has been signed out. */
  async clear(): Promise<void> {
    const did = this.connection.pds.agent.did ?? this.#lastUser ?? userOf(this.connection)
    const { store: own } = this.connection.options
    if (own) this.#feedsIn(own)
    this.stop(true)
    announceClearing(this.connection, did)
    await Promise.all(this.#stopping)
    await forget(this.connection, did)
    for (const { store, feeds } of this.#used.values())
      await clearAccount(
        store,
        did,
        [...feeds].filter((name) => name.startsWith(`${did} `)),
      )
  }

  /** The client's store may hold writes even if no replica is open. */
  async #withEach(work: (engine: Engine) => Promise<void>): Promise<void> {
    const { store } = this.connection.options
    if (store) this.#engineFor(store)
    this.connection.wake()
    await Promise.all([...this.#running].map((one) => this.#use(one, work)))
  }

  #use<T>(running: Running, work: (engine: Engine) => Promise<T>): Promise<T> {
    running.uses++
    return work(running.engine).finally(() => {
      running.uses--
      this.#stopIfUnused(running)
    })
  }

  #feedsIn(store: ReplicaStore): Set<string> {
    const key = store.id ?? store
    if (!this.#used.has(key)) this.#used.set(key, { store, feeds: new Set() })
    return this.#used.get(key)!.feeds
  }

  #engineFor(store?: ReplicaStore): Running {
    const { connection } = this
    const did = (this.#lastUser = userOf(connection))
    const isIt = (one: Running): boolean =>
      one.did === did && (one.store?.id ?? one.store) === (store?.id ?? store)
    const known = [...this.#running].find(isIt)
    if (known) return known

    let queuedCliques = '0,0'
    const engine: Engine = new Engine({
      did,
      store,
      remote: remoteFor(connection, did),
      addOwner: (owner) => addOwner(connection, owner, did),
      onCleared: () => void this.#onCleared(running),
      onUpdate: () => {
        const { queue } = engine.state
        const now = [
          queue.unansweredIn(CLIQUE_COLLECTION),
          queue.rejected(CLIQUE_COLLECTION).length,
        ].join()
        if (now !== queuedCliques) queueMicrotask(() => announce(connection))
        queuedCliques = now
        running.isSendingClique ||= queue.unansweredIn(CLIQUE_COLLECTION) > 0
        if (running.isSendingClique && queue.pending() === 0) {
          running.isSendingClique = false
          queueMicrotask(() => this.#stopIfUnused(running))
        }
        this.#announce()
      },
      blobCacheBytes: connection.options.blobCacheBytes,
    })
    const unlisten = listen(connection, engine)
    if (!store?.commit)
      unlisten.push(onClearing(connection, did, () => void this.#onCleared(running)))
    const running: Running = { did, store, engine, replicas: new Set(), uses: 0, unlisten }
    this.#running.add(running)
    return running
  }

  async #onCleared(running: Running): Promise<void> {
    const { did, store, engine } = running
    if (!this.#running.has(running)) return
    // The agent may be another account's by now, whose replicas go on.
    if ([...this.#running].every((one) => one.did === did)) this.stop(true)
    else this.#stopEngine(running, true)
    await Promise.all(this.#stopping)
    if (!store) return
    const { meta } = engine.state
    // The tab that cleared has heard of any failure.
    const isCleared = await clearLeftovers(store, did, engine.state.feedNames(), meta).catch(
      () => false,
    )
    if (isCleared) await forget(this.connection, did).catch(() => undefined)
  }

  #stopIfUnused(running: Running): void {
    if (running.replicas.size === 0 && running.uses === 0 && !running.isSendingClique)
      this.#stopEngine(running, false)
    this.#announce()
  }

  #stopEngine(running: Running, isCleared: boolean): void {
    if (!this.#running.delete(running)) return
    for (const unlisten of running.unlisten) unlisten()
    const stopped = running.engine.stop(isCleared).then(() => {
      this.#stopping.delete(stopped)
      if (this.#running.size === 0) this.connection.closeIdle()
    })
    this.#stopping.add(stopped)
    for (const replica of [...running.replicas]) {
      if (isCleared) replica[EMPTY]()
      else replica.stop()
    }
  }

  #state(): SyncState {
    const running = [...this.#running]
    const replicas = running.flatMap((one) => [...one.replicas])
    const [worst] = WORST_FIRST.flatMap(
      (one) => replicas.find(({ status }) => status === one) ?? [],
    )
    return {
      status: worst?.status ?? 'stopped',
      pending: running.reduce(
        (sum, { engine }) => sum + engine.state.queue.pending() + engine.edits.pending(),
        0,
      ),
      error: worst?.error,
      retryAt: worst?.retryAt,
    }
  }

  #announce(): void {
    const state = this.#state()
    const summary = Object.values(state).join()
    if (summary === this.#announced) return
    this.#announced = summary
    this.onState(state)
    this.#listeners.tell()
  }
}

/** Tells the engine of the browser's events, and of changes to the user's cliques. Gives the ways to stop. */
function listen(connection: Connection, engine: Engine): (() => void)[] {
  const onCliquesChanged = (): void => engine.onCliquesChanged()
  const onPageEvent = ({ type }: Event): void => engine.onPageEvent(type as PageEvent)
  connection.listeners.add(onCliquesChanged)
  return [
    () => connection.listeners.delete(onCliquesChanged),
    onEvents(['focus', 'visibilitychange'], () => {
      connection.wake()
      engine.onFocusChanged()
    }),
    onEvents(['online', 'offline'], () => {
      connection.wake(true)
      engine.onNetworkChanged()
    }),
    onEvents(['pagehide', 'pageshow'], onPageEvent),
    onEvents(['freeze', 'resume'], onPageEvent, globalThis.document),
  ]
}
