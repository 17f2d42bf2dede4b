import type { AgentLike, PearClientOptions } from './options.js'
import { Hosts } from './routes/hosts.js'
import { Pds } from './routes/pds.js'
import { type InTurn, takingTurns } from './timing.js'

/** One client's state, which the functions beside this file work on. */
export class Connection {
  /** For changes to storage. */
  readonly inTurn: InTurn = takingTurns()
  /** They hear when the user's cliques change. */
  readonly listeners = new Set<() => void>()
  /** They hear when the client stops, and whether it was cleared too. */
  readonly stopListeners = new Set<(isCleared: boolean) => void>()
  /** The origin of the option with that name. */
  readonly homeHost?: string
  #pds: Pds
  #pdsUser?: string
  #hosts?: Hosts

  constructor(
    agent: AgentLike,
    readonly options: PearClientOptions = {},
  ) {
    this.homeHost =
      options.homeHost === undefined ? undefined : originIn(options.homeHost, 'homeHost')
    if (this.homeHost && options.direct === false)
      throw new TypeError('Homes need the direct route, so homeHost rules out direct: false')
    this.#pds = new Pds(agent)
    // Vue wraps no sealed object in a proxy, and private fields do not work through one.
    Object.seal(this)
  }

  /** That of the account that is signed in now. An agent can sign in as another, at another PDS. */
  get pds(): Pds {
    const { agent } = this.#pds
    if (agent.did && this.#pdsUser && agent.did !== this.#pdsUser) this.#pds = new Pds(agent)
    this.#pdsUser = agent.did ?? this.#pdsUser
    return this.#pds
  }

  /** That account's too. */
  get hosts(): Hosts {
    const did = userOf(this)
    if (this.#hosts?.pds !== this.pds) {
      this.#hosts?.close()
      this.#hosts = new Hosts(did, this.pds, this.options)
    }
    return this.#hosts
  }

  /** Lets the next calls try the hosts that have failed. */
  wake(hasNetworkChanged = false): void {
    this.#hosts?.wake(hasNetworkChanged)
  }

  /** Closes the sockets that no call is using. */
  closeIdle(): void {
    this.#hosts?.closeIdle()
  }

  /** Ends the sockets and the sessions. */
  disconnect(): void {
    this.#hosts?.close()
    this.#hosts = undefined
  }
}

/** Sessions and private data go there, so plain HTTP will do only on this machine. */
export function originIn(url: string, name: string): string {
  const given = /^https?:\/\/[\w.[\]:-]+(?=\/?$)/.exec(`${url}`.toLowerCase())?.[0] ?? ''
  const origin = given.replace(/^(https:.*):443$/, '$1')
  // A PDS gives no token for a host with a port, other than `localhost`.
  if (/^(https:\/\/[\w.-]+|https?:\/\/localhost(:\d+)?)$/.test(origin)) return origin
  throw new TypeError(
    `${name} must be the https:// address of a host, with no port and no path, or be on localhost`,
  )
}

export function userOf({ pds }: Connection): string {
  return pds.user
}

/** Tells followers that the user's cliques have changed. */
export function announce({ listeners }: Connection): void {
  for (const listener of listeners) listener()
}

/** Listens to a browser's events, where there are any. Returns a way to stop. */
export function onEvents(
  names: string[],
  listener: (event: Event) => void,
  target: Partial<EventTarget> = globalThis,
): () => void {
  for (const name of names) target.addEventListener?.(name, listener)
  return () => {
    for (const name of names) target.removeEventListener?.(name, listener)
  }
}
