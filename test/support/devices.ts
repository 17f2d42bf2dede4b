import 'fake-indexeddb/auto'
import { PearClient, indexedDbStore } from 'pear-pds/client'
import { onTestFinished } from 'vitest'
import { socketOf } from './device-socket.js'
import { sleep } from './helpers.js'

let count = 0

export const ROUTES = {
  sockets: {},
  'plain requests': { direct: false, WebSocket: false },
}

/** One person's browser: its storage outlives its tabs, and its network does what a test says. */
export class Device {
  /** The last part of each method that was called, on any route. */
  requests = []
  /** The same, for those that went to the user's PDS as plain requests. */
  pdsRequests = []
  rejected = []
  sockets = new Set()
  refusesSockets = false
  /** Gets the method and a way to send the call, and gives the response. On a socket, throwing cuts it. */
  tamper = (_method, send, _init) => send()
  database = `device ${count++}`
  #isOffline = false

  constructor(account, agent = account.agent, options = {}) {
    const texts = new Map()
    const storage = {
      getItem: (key) => texts.get(key),
      setItem: (key, text) => texts.set(key, text),
      removeItem: (key) => texts.delete(key),
    }
    Object.assign(this, { agent, storage, texts, options })
  }

  get isOffline() {
    return this.#isOffline
  }

  set isOffline(isOffline) {
    this.#isOffline = isOffline
    if (isOffline) this.dropSockets()
  }

  dropSockets() {
    for (const socket of this.sockets) socket.close()
  }

  async carry(url, send, init?) {
    if (this.isOffline) throw new TypeError('fetch failed')
    const method = /\.(\w+)(\?|$)/.exec(url)?.[1] ?? 'resolveDid'
    this.requests.push(method)
    const response = await this.tamper(method, send, init)
    if (this.isOffline) throw new TypeError('fetch failed')
    return response
  }

  newClient(options = {}) {
    const session = {
      fetchHandler: (path, init) => {
        this.pdsRequests.push(/\.(\w+)(\?|$)/.exec(path)[1])
        return this.carry(
          path,
          (other) => this.agent.fetchHandler(path, { ...init, ...other }),
          init,
        )
      },
      getTokenInfo: async (refresh) => this.agent.getTokenInfo?.(refresh),
    }
    Object.defineProperty(session, 'did', { get: () => this.agent.did })
    const pear = new PearClient(session, {
      storage: this.storage,
      fetch: (url, init) => this.carry(url, (other) => fetch(url, { ...init, ...other }), init),
      WebSocket: socketOf(this),
      ...this.options,
      ...options,
    })
    onTestFinished(() => pear.stop())
    return pear
  }

  newStore = () => indexedDbStore(this.database)

  /** As a new phone is set up from this one's backup. */
  async copy() {
    const copy = new Device(undefined, this.agent, this.options)
    for (const [key, text] of this.texts) copy.texts.set(key, text)
    const [from, to] = [this.newStore(), copy.newStore()]
    // A backup is of one moment, and these loads all begin before any later commit.
    const names = await from.names()
    const states = await Promise.all(names.map(from.load))
    for (const [index, { records, ...rest }] of states.entries()) {
      const changes = records.map((record) => ({ action: 'put', ...record }))
      await to.commit(names[index], { ...rest, changes }, {})
    }
    return copy
  }

  /** A tab. */
  open(collection, options = {}) {
    const { store, ...rest } = { store: this.newStore(), ...options }
    const replica = this.newClient({ store }).replica(collection, rest)
    replica.onRejected((rejection) => this.rejected.push(rejection))
    return replica
  }

  async join(clique, collection, options?) {
    await this.newClient().getClique(clique)
    const replica = this.open(collection, options)
    await replica.sync()
    return replica
  }

  /** The next `times` pushes arrive, and their answers do not. */
  loseAnswers(times = Infinity) {
    this.tamper = async (method, send) => {
      const response = await send()
      if (method === 'pushWrites' && times-- > 0) throw new TypeError('fetch failed')
      return response
    }
  }
}

export const texts = (replica) => replica.list().map(({ value }) => value.text)

/** Syncs, however many tries that takes. */
export async function settle(replica) {
  for (let tries = 1; ; tries++) {
    try {
      return await replica.sync()
    } catch (error) {
      if (tries === 50) throw error
    }
  }
}

/** A `tamper` that loses, delays and repeats calls. `late` gets a way to send each repeat. */
export function faulty(random, late) {
  return async (method, send) => {
    const fault = random.int(12)
    if (fault === 0) throw new TypeError('fetch failed')
    if (fault === 1 && method === 'pushWrites')
      late.push(() => send({ signal: undefined }).catch(() => {}))
    const response = await send()
    if (fault === 2) throw new TypeError('fetch failed')
    if (fault === 3) await sleep(random.int(80))
    return response
  }
}
