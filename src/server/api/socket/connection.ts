import { setMaxListeners } from 'node:events'
import { XRPCError } from '@atproto/xrpc-server'
import { CLOSE_CODES, type Message, SOCKET_NSID } from '../../../protocol/direct.js'
import {
  type DirectSession,
  type DirectSessions,
  sessionOver,
} from '../../access/callers/direct-sessions.js'
import { invalid, unauthorized } from '../../errors.js'
import type { Host } from '../../host/host.js'
import type { Source } from '../../host/rate-limits.js'
import { Semaphore } from '../../util/semaphore.js'
import { reportFailure } from '../http/failures.js'
import { turnFor } from '../http/request-body.js'
import type { Capacity } from './capacity.js'
import { READY, failureText, parseMessage } from './messages.js'
import type { SocketMethods } from './socket-methods.js'
import type { Wire, WireListener } from './wire.js'

export interface SocketContext {
  sessions: DirectSessions
  methods: SocketMethods
  capacity: Capacity
  host: Pick<Host, 'clock' | 'log'>
}

interface OpenCall {
  controller: AbortController
  isQuery: boolean
}

const AUTHENTICATE_MS = 10_000
const CALLS_AT_ONCE = 8
const QUERY_BYTES = 16_000

/** One client's conversation: its session, and the calls that are open under it. */
export class Connection implements WireListener {
  readonly #calls = new Map<number, OpenCall>()
  // A call keeps its turn until its answer has left, so a slow reader slows only its own work.
  // Writes have turns apart, so that they do not wait for a long first sync.
  readonly #queryTurns = new Semaphore(CALLS_AT_ONCE)
  readonly #procedureTurns = new Semaphore(CALLS_AT_ONCE)
  readonly #hangUp = new AbortController()
  #session?: DirectSession
  #expiry: NodeJS.Timeout
  #freeAccountSocket?: () => void

  constructor(
    private readonly wire: Wire,
    private readonly source: Source,
    private readonly address: string | undefined,
    private readonly context: SocketContext,
  ) {
    // Each room that the client is present in listens to it.
    setMaxListeners(0, this.#hangUp.signal)
    this.#expiry = setTimeout(() => this.#fail(notAuthenticated()), AUTHENTICATE_MS).unref()
  }

  async onMessage(bytes: Buffer): Promise<void> {
    try {
      const turn = turnFor(bytes.length, this.#session?.did ?? '')
      // Small messages must not wait, or a call could overtake the session that it follows.
      if (turn) await turn
      if (!this.wire.isOpen) return
      const message = parseMessage(bytes)
      if (message.$type === `${SOCKET_NSID}#authenticate`) this.#authenticate(message.session)
      else if (message.$type === `${SOCKET_NSID}#call`) await this.#call(message, bytes.length)
      else this.#abandon(message.id)
    } catch (error) {
      this.#fail(error)
    }
  }

  onEnd(): void {
    clearTimeout(this.#expiry)
    this.#freeAccountSocket?.()
    this.#hangUp.abort()
    for (const { controller } of this.#calls.values()) controller.abort()
  }

  #authenticate(token: string): void {
    const { sessions, capacity, host } = this.context
    const [before, session] = [this.#session, sessions.open(token)]
    if (before && before.did !== session.did)
      throw unauthorized('A socket serves one account', 'InvalidSession')
    this.#freeAccountSocket ??= capacity.takeAccountSocket(session.did)
    this.#session = session
    this.wire.isAuthenticated = true
    clearTimeout(this.#expiry)
    const lifeMs = session.expiresAt - host.clock.now()
    this.#expiry = setTimeout(() => this.#fail(sessionOver()), lifeMs).unref()
    if (before && !opensTheSame(before, session)) this.#endQueries()
    void this.wire.send(READY)
  }

  /** Those that wait were admitted under scopes that the client may no longer have. */
  #endQueries(): void {
    const error = invalid("The session's scopes have changed", 'SessionChanged')
    for (const [id, { isQuery }] of this.#calls) {
      if (!isQuery) continue
      this.#abandon(id)
      void this.wire.send(failureText(id, error))
    }
  }

  /** Its id is free at once, since the client cannot tell when the work has stopped. */
  #abandon(id: number): void {
    this.#calls.get(id)?.controller.abort()
    this.#calls.delete(id)
  }

  /** Resolves when the call is over, or first waits for news: from then on its message is no backlog. */
  #call(message: Message<'call'>, size: number): Promise<void> {
    return new Promise((onIdle) => {
      this.#run(message, size, onIdle)
        .catch((error) => this.#fail(error))
        .finally(onIdle)
    })
  }

  async #run(message: Message<'call'>, size: number, onIdle: () => void): Promise<void> {
    const { id } = message
    const { methods, capacity } = this.context
    const session = this.#currentSession()
    if (this.#calls.has(id)) throw invalid(`A call with the id ${id} is open`)
    const isQuery = methods.isQuery(message.method)
    // It may wait for minutes, and would keep all of its message in memory.
    if (isQuery && size > QUERY_BYTES) throw invalid(`A query holds at most ${QUERY_BYTES} bytes`)
    let free: () => void
    try {
      free = capacity.takeCall(session.did, this.address)
    } catch (error) {
      return this.wire.send(failureText(id, error as XRPCError))
    }

    const controller = new AbortController()
    const { signal } = controller
    const turns = isQuery ? this.#queryTurns : this.#procedureTurns
    const whileIdle = <T>(wait: () => Promise<T>): Promise<T> => {
      onIdle()
      turns.release()
      return wait().finally(() => turns.acquire())
    }
    this.#calls.set(id, { controller, isQuery })
    await turns.acquire()
    try {
      const socket = { source: this.source, hungUp: this.#hangUp.signal }
      const answer = await methods.answer({ message, size, session, signal, whileIdle, ...socket })
      if (answer === undefined || signal.aborted) return
      this.#calls.delete(id)
      this.#currentSession()
      await (isQuery ? this.#sendIfRoom(id, session.did, answer) : this.wire.send(answer))
    } finally {
      turns.release()
      free()
    }
  }

  /** Only a query's answer can be large, and only a query can safely be failed after it has run. */
  #sendIfRoom(id: number, did: string, answer: string): Promise<void> {
    try {
      const free = this.context.capacity.takeUnsent(did, answer.length)
      return this.wire.send(answer).finally(free)
    } catch (error) {
      return this.wire.send(failureText(id, error as XRPCError))
    }
  }

  #currentSession(): DirectSession {
    if (!this.#session) throw notAuthenticated()
    if (this.#session.expiresAt <= this.context.host.clock.now()) throw sessionOver()
    return this.#session
  }

  #fail(cause: unknown): void {
    const { statusCode, payload } = reportFailure(this.context.host.log, SOCKET_NSID, cause)
    const code = statusCode < 500 ? 4000 + statusCode : CLOSE_CODES.failed
    this.wire.close(code, payload.message ?? '')
  }
}

function opensTheSame(a: DirectSession, b: DirectSession): boolean {
  return a.hasSession === b.hasSession && JSON.stringify(a.scopes) === JSON.stringify(b.scopes)
}

function notAuthenticated(): XRPCError {
  return unauthorized('Authenticate first', 'InvalidSession')
}
