// A browser and a host in which a seed decides the order of everything: store calls, tab messages, locks and requests.
import { AsyncLocalStorage } from 'node:async_hooks'
import { vi } from 'vitest'
import { Engine } from '../../src/client/engine/engine.js'
import { PearError } from '../../src/client/errors.js'
import { memoryStore } from '../../src/client/stores/memory.js'
import { applyPatch } from '../../src/protocol/patch.js'

export const [ME, OWNER, OTHER] = ['did:web:me.test', 'did:web:owner.test', 'did:web:other.test']
export const feedOf = (collection) => `${ME} ${collection} *`
export const uriOf = (owner, collection) => `habitat://${owner}/${collection}/counter`
/** The tab that is starting. */
const starting = new AsyncLocalStorage()

/** Holds up each waiting step until the seed picks it. */
export class Schedule {
  #waiting = []

  constructor(readonly random) {}

  later = () => (this.random.chance(0.25) ? null : new Promise((go) => this.#waiting.push(go)))

  /** Resolves to false if nothing was waiting. */
  async step() {
    await new Promise((resolve) => setImmediate(resolve))
    const { length } = this.#waiting
    const among = this.random.chance(0.66) ? Math.min(2, length) : length
    this.#waiting.splice(this.random.int(among), 1)[0]?.()
    return length > 0
  }

  async steps(most) {
    for (let count = 0; count < most && (await this.step()); count++);
  }

  async rest() {
    await this.steps(20_000)
    if (await this.step()) throw new Error('The tabs never come to rest')
  }
}

/** Each owner has one counter in each collection. */
export class Host {
  /** Whether the user's own host reaches the owners for a read of this collection. */
  isReached = (_collection) => true
  /** The answer to a read that is not held waits for this. */
  delay = (_owner, _collection) => undefined
  /** Gets the parameters of each read, and may throw. */
  onRead = (_params) => {}
  #log = []
  #last = new Map()
  #wakers = []
  #pages = 0
  #route = 0
  #isDown = false

  constructor(readonly schedule) {}

  valueOf = (uri) => this.#log.findLast((change) => change.uri === uri)?.value

  /** Patches several records in one transaction, or one alone. */
  commit(patches) {
    const transaction = patches.length > 1 ? this.#log.length + 1 : undefined
    for (const [uri, patch] of patches) {
      const value = applyPatch(this.valueOf(uri) ?? { $type: uri.split('/')[3] }, patch)
      this.#log.push({ action: 'put', did: uri.split('/')[2], uri, cid: 'cid', value, transaction })
    }
    this.#wake()
  }

  /** While it is down, calls fail before or after they have taken effect. */
  setDown(isDown) {
    this.#isDown = isDown
    this.#wake()
  }

  /** No cursor serves any more. */
  reroute() {
    this.#route++
    this.#wake()
  }

  #wake() {
    for (const wake of this.#wakers.splice(0)) wake()
  }

  #assertUp() {
    if (this.#isDown) throw new TypeError('fetch failed')
  }

  /** Without `owner`, it is the user's own host, which relays all but `except`. */
  #page(owner, { collection, cursor = `0  ${this.#route}`, except = [] }) {
    const excepted = owner ? undefined : except
    if (!owner && !this.isReached(collection))
      return { changes: [], cursor, hasMore: false, excepted, unreachable: [OWNER, OTHER] }
    const [from, wasExcepted, route, lastPage] = cursor.split(' ')
    if (Number(route) !== this.#route) throw new PearError(400, 'InvalidCursor', 'Another route')
    const changes = this.#log.filter(
      ({ did, uri }, at) =>
        uri.includes(collection) &&
        (owner ? did === owner : !except.includes(did)) &&
        (at >= Number(from) || wasExcepted.includes(did)),
    )
    const newest = [...new Map(changes.map((change) => [change.uri, change])).values()].map(
      (change) => ({
        ...change,
        // A listing has no numbers.
        transaction:
          lastPage &&
          changes.findLast((one) => one.uri === change.uri && one.transaction)?.transaction,
      }),
    )
    const next = `${this.#log.length} ${excepted ?? ''} ${route} ${this.#pages++}`
    const isNews = newest.length > 0 || `${excepted ?? ''}` !== wasExcepted
    const dropped = (excepted ?? []).filter((did) => lastPage && !wasExcepted.includes(did))
    newest.unshift(...dropped.map((did) => ({ action: 'reset', did })))
    return { changes: newest, cursor: next, hasMore: false, excepted, isNews }
  }

  #push(owner, { client, writes }) {
    for (const { n, ...write } of writes) {
      if (n <= (this.#last.get(client + owner) ?? 0)) continue
      this.#last.set(client + owner, n)
      const parts = write.writes ?? [write]
      this.commit(parts.map(({ collection, patch }) => [uriOf(owner, collection), patch]))
    }
    return { through: this.#last.get(client + owner), refused: [] }
  }

  /** `inTurn` runs each request in its turn. `isDirect` says whether the socket to an owner's host opens. */
  remote(inTurn, { runsPear, isDirect }) {
    const call = async (work) => {
      const answer = await inTurn(() => (this.#assertUp(), work()))
      this.#assertUp()
      return answer
    }
    const held = (signal) =>
      new Promise((wake) => {
        this.#wakers.push(wake)
        signal.addEventListener('abort', wake)
      })
    return {
      runsPear: () => call(() => runsPear),
      owners: () => call(() => [OWNER, OTHER].filter((one) => runsPear === 'no' || isDirect(one))),
      hasDirectSocket: (owner) => call(() => isDirect(owner)),
      blobLimit: async () => 1,
      assertRoute: async () => {},
      push: ({ owner }, push) => call(() => this.#push(owner, push)),
      listChangesTogether: ({ owner }, feeds) =>
        call(() => feeds.map((feed) => (this.onRead(feed), this.#page(owner, feed)))),
      listChanges: ({ owner, signal }, params, isHeld) =>
        call(async () => {
          for (;;) {
            signal.throwIfAborted()
            this.#assertUp()
            this.onRead(params)
            const page = this.#page(owner, params)
            if (!isHeld) await this.delay(owner, params.collection)
            if (!isHeld || page.isNews) return page
            await held(signal)
            await this.schedule.later()
          }
        }),
    }
  }
}

/** Tabs that share a store. With `hasLocks` false, each of them leads. */
export class Browser {
  isStoreFull = false
  hasTogether = true
  names = async () => []
  messages = 0
  #store = memoryStore()
  #channels = new Set()
  #locks = []

  constructor(
    readonly schedule,
    readonly host,
    readonly route,
    hasLocks,
  ) {
    const [channels, { later }] = [this.#channels, schedule]
    const count = () => this.messages++
    vi.stubGlobal(
      'BroadcastChannel',
      class {
        /** Only one sender's messages keep their order. */
        #lines = new Map()
        tab = starting.getStore()
        constructor() {
          channels.add(this)
        }
        addEventListener(_, listener) {
          this.listener = listener
        }
        postMessage(message) {
          count()
          for (const other of channels.has(this) && !this.tab.hasCrashed ? channels : []) {
            if (other === this) continue
            const data = structuredClone(message)
            const line = (this.#lines.get(other) ?? Promise.resolve())
              .then(later)
              .then(() => Promise.all([this.tab.unmuted, this.tab.thawed, other.tab.thawed]))
            this.#lines.set(
              other,
              line.then(() => channels.has(other) && other.listener({ data })),
            )
          }
        }
        close() {
          channels.delete(this)
        }
      },
    )
    const locks = {
      request: (name, options, hold) => this.#request(name, options, hold),
      query: async () => (await later(), { held: this.#locks.filter(({ isHeld }) => isHeld) }),
    }
    vi.stubGlobal('navigator', { locks: hasLocks ? locks : undefined })
  }

  #request(name, { steal, signal }, hold) {
    const { promise, resolve, reject } = Promise.withResolvers()
    const grantNext = () => {
      const first = this.#locks.find((one) => one.name === name)
      if (first && !first.isHeld) void first.grant()
    }
    const drop = (one) => (this.#locks = this.#locks.filter((other) => other !== one))
    const lock = {
      name,
      reject,
      async grant() {
        lock.isHeld = true
        await later()
        await hold()
        drop(lock)
        resolve()
        grantNext()
      },
    }
    const { later } = this.schedule
    const holder = steal && this.#locks.find((one) => one.name === name && one.isHeld)
    if (holder) {
      drop(holder)
      void Promise.resolve(later()).then(() => holder.reject({ name: 'AbortError' }))
    }
    signal?.addEventListener('abort', () => lock.isHeld || drop(lock))
    this.#locks[steal ? 'unshift' : 'push'](lock)
    grantNext()
    return promise
  }

  /** `onShown` gets the tab whenever an app would render. */
  open(collections, onShown) {
    const { later } = this.schedule
    const call = async (work) => {
      await Promise.all([later(), tab.thawed])
      if (tab.hasCrashed) throw new Error('The tab has crashed')
      const result = await work()
      await Promise.all([later(), tab.thawed])
      return result
    }
    const save = (work) =>
      call(() => (this.isStoreFull ? Promise.reject(new Error('The disk is full')) : work()))
    const { load, commit, together } = this.#store
    const store = {
      names: this.names,
      load: (name) => call(() => load(name)),
      commit: (...args) => save(() => commit(...args)),
      together: this.hasTogether && {
        load: (loads) => call(() => together.load(loads)),
        commit: (commits) => save(() => together.commit(commits)),
      },
    }
    const remote = this.host.remote(call, this.route)
    const nothing = async () => {}
    const tab = {
      collections,
      remote,
      /** By URI. As in a replica, a value changes only when the engine says that it may have. */
      shown: new Map(),
      statusOf: (collection) => tab.engine.healthOf(feedOf(collection)).status,
      patch: (uris, patch) =>
        tab.engine.write(
          uris.map((uri) => ({
            feed: feedOf(uri.split('/')[3]),
            asked: { action: 'patch', uri, patch },
            validate() {},
          })),
          uris.length > 1 ? 'transaction' : undefined,
        ),
      /** Whatever it was doing stays half done, and it says nothing to the others. */
      crash: () => {
        tab.hasCrashed = true
        tab.thaw?.()
        void tab.engine.stop(true)
      },
      /** What it tells the others is delayed. */
      mute() {
        tab.unmuted = new Promise((resolve) => (tab.unmute = resolve))
      },
      freeze() {
        tab.thaw?.()
        tab.thawed = new Promise((resolve) => (tab.thaw = resolve))
      },
    }
    const onUpdate = () => tab.hasCrashed || onShown(tab)
    const host = { did: ME, store, remote, addOwner: nothing, onCleared: nothing, onUpdate }
    const engine = (tab.engine = starting.run(tab, () => new Engine(host)))
    for (const collection of collections) {
      const feed = feedOf(collection)
      const show = (updates) => {
        for (const uri of updates.flatMap(({ uris }) => [...uris]))
          if (uri.includes(collection)) tab.shown.set(uri, engine.find(feed, uri))
      }
      void engine.watch({ feed, limit: 500, onUpdate: show, announce() {} })
    }
    return tab
  }
}
