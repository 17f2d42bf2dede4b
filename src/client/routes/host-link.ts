import { SOCKET_PATH } from '../../protocol/direct.js'
import { isSessionError } from '../errors.js'
import type { PearClientOptions } from '../options.js'
import { backoffMs, pause } from '../timing.js'
import { LONGEST_RECONNECT_MS } from '../tuning.js'
import { Socket } from './socket.js'

export interface Issued {
  session: string
  expiresInMs: number
}

/** Where a host's sessions come from. */
export interface SessionSource {
  /** Changes when a session that is in use no longer opens enough. */
  generation(): number
  issue(): Promise<Issued>
}

interface Session {
  token: string
  generation: number
  renewAt: number
}

// Longer than a heartbeat, which is what prompts a renewal: a hidden tab's timers run late.
const SHORTEST_MARGIN_MS = 30_000

/** The client's one connection to one host: a session that it keeps fresh, and a socket on demand. */
export class HostLink {
  #session?: Session
  #issuing?: Promise<Session>
  #socket?: Socket
  /** The session that the socket has been given. */
  #presented?: Session
  #opening?: Promise<Socket | undefined>
  /** Since a socket last lived to hear a heartbeat, or until the client closed it. */
  #failures = 0
  #retryAt = 0
  #isClosed = false

  constructor(
    readonly origin: string,
    private readonly source: SessionSource,
    private readonly options: PearClientOptions,
    private readonly onReconnected: () => void,
  ) {}

  get isFailing(): boolean {
    return !this.#socket && this.#failures > 0
  }

  async token(): Promise<string> {
    return (await this.#fresh()).token
  }

  /** For when the host no longer takes the session. */
  forgetSession(): void {
    this.#session = undefined
  }

  /** Undefined if there is none to be had now. After repeated failures, nobody waits for the next try. */
  async socket(): Promise<Socket | undefined> {
    if (this.#socket) {
      if (this.#presented?.generation !== this.source.generation()) await this.#renew()
      return this.#socket
    }
    const isPatient = this.#failures <= 1
    if (!isPatient && Date.now() < this.#retryAt) return undefined
    this.#opening ??= this.#open().finally(() => (this.#opening = undefined))
    return isPatient ? this.#opening : undefined
  }

  /** The network may be back. If it has changed, the socket may be dead without knowing. */
  wake(hasNetworkChanged: boolean): void {
    if (hasNetworkChanged) this.#socket?.close()
    this.#retryAt = 0
  }

  closeIdle(): void {
    this.#socket?.closeIfIdle()
    // A call that is waiting for it gets to use it first.
    void this.#opening?.then((socket) => setTimeout(() => socket?.closeIfIdle()))
  }

  close(): void {
    this.#isClosed = true
    this.#socket?.close()
  }

  async #fresh(): Promise<Session> {
    const known = this.#session
    const generation = this.source.generation()
    if (known?.generation === generation && Date.now() < known.renewAt) return known
    this.#issuing ??= this.#issue().finally(() => (this.#issuing = undefined))
    const session = await this.#issuing
    return session.generation < generation ? this.#fresh() : session
  }

  async #issue(): Promise<Session> {
    const generation = this.source.generation()
    const { session: token, expiresInMs } = await this.source.issue()
    const marginMs = Math.min(expiresInMs / 2, Math.max(SHORTEST_MARGIN_MS, expiresInMs / 5))
    this.#session = { token, generation, renewAt: Date.now() + expiresInMs - marginMs }
    return this.#session
  }

  async #renew(): Promise<void> {
    try {
      const session = await this.#fresh()
      if (session === this.#presented) return
      this.#presented = session
      this.#socket?.authenticate(session.token)
    } catch (error) {
      // The calls then meet the error on the user's PDS, and report it. Otherwise the next heartbeat tries again.
      if (isSessionError(error)) this.#socket?.drop()
    }
  }

  async #open(): Promise<Socket | undefined> {
    const { WebSocket = globalThis.WebSocket } = this.options
    if (!WebSocket) return undefined
    try {
      await pause(this.#retryAt - Date.now())
      const session = await this.#fresh()
      if (this.#isClosed) return undefined
      const ws = new WebSocket(this.origin.replace(/^http/, 'ws') + SOCKET_PATH)
      const socket = new Socket(ws, session.token, {
        onHeartbeat: () => {
          this.#failures = 0
          void this.#renew()
        },
        onClose: (isLost) => {
          if (this.#socket !== socket) return
          this.#socket = undefined
          if (isLost) this.#backOff(this.#failures + 1)
          else this.#failures = 0
        },
      })
      await socket.ready
      this.#socket = socket
      this.#presented = session
      if (this.#isClosed) socket.close()
      else if (session.generation !== this.source.generation()) await this.#renew()
      if (this.#failures > 1) this.onReconnected()
      return this.#socket
    } catch (error) {
      this.#backOff(Math.max(2, this.#failures + 1), error)
      return undefined
    }
  }

  #backOff(failures: number, error?: unknown): void {
    this.#failures = failures
    this.#retryAt = Date.now() + backoffMs(failures, error, LONGEST_RECONNECT_MS)
    // It may be why the host closed the socket, and one that is sound costs little to replace.
    if (failures <= 2 || failures % 4 === 0) this.forgetSession()
  }
}
