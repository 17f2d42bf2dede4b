import 'fake-indexeddb/auto'
import { PearClient, indexedDbStore } from 'pear-pds/client'
import { onTestFinished } from 'vitest'

let count = 0

/** One person's browser: its storage outlives its tabs, and its network does what a test says. */
export class Device {
  isOffline = false
  requests = []
  rejected = []
  /** Gets the method and a way to send the request, and gives the response. */
  tamper = (_method, send, _init) => send()
  #database = `device ${count++}`

  constructor(account, agent = account.agent) {
    const texts = new Map()
    const storage = {
      getItem: (key) => texts.get(key),
      setItem: (key, text) => texts.set(key, text),
      removeItem: (key) => texts.delete(key),
    }
    Object.assign(this, { agent, storage })
  }

  newClient() {
    const { storage } = this
    const fetchHandler = async (path, init) => {
      if (this.isOffline) throw new TypeError('fetch failed')
      const method = /\.(\w+)(\?|$)/.exec(path)[1]
      this.requests.push(method)
      const response = await this.tamper(
        method,
        (other) => this.agent.fetchHandler(path, { ...init, ...other }),
        init,
      )
      if (this.isOffline) throw new TypeError('fetch failed')
      return response
    }
    const session = { fetchHandler }
    Object.defineProperty(session, 'did', { get: () => this.agent.did })
    return new PearClient(session, { storage })
  }

  newStore = () => indexedDbStore(this.#database)

  /** A tab. */
  open(collection, options = {}) {
    const replica = this.newClient().replica(collection, { store: this.newStore(), ...options })
    onTestFinished(() => replica.stop())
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
