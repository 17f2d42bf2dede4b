import type { Call } from '../../../codegen/calls.js'
import { HEARTBEAT_MS, MESSAGE_BYTES, type Message, SOCKET_NSID } from '../../protocol/direct.js'
import { checkAnswer } from '../answers.js'
import { PearError, tooLarge } from '../errors.js'
import type { WebSocketLike } from '../options.js'
import { abandoned, withDeadline } from '../timing.js'
import { DIRECT_TIMEOUT_MS, IDLE_SOCKET_MS, SOCKET_ANSWER_MS } from '../tuning.js'
import { byteLength } from '../values.js'
import { type Request, nsidOf, queryOf } from './request.js'

type HostMessage = Message<'ready' | 'result' | 'failure' | 'heartbeat'>
type Answer = Message<'result' | 'failure'>

export interface SocketListener {
  onHeartbeat(): void
  /** `isLost` is false if the client closed it. */
  onClose(isLost: boolean): void
}

/** The call may or may not have reached the host. */
export class SocketLost extends Error {
  constructor(
    reason = '',
    /** It has not worked for a while, and finding out whether another route does may take as long again. */
    readonly wasSilent = false,
  ) {
    super(`The connection was lost. ${reason}`.trim())
  }
}

// Two heartbeats in a row are missing.
const SILENCE_MS = 2.5 * HEARTBEAT_MS

/** One WebSocket to one host, which carries many calls at once. It closes when it has had none for a while. */
export class Socket {
  /** Resolves once the host has taken the first session. */
  readonly ready: Promise<void>
  readonly #calls = new Map<number, (answer: Answer | Error) => void>()
  #onReady!: (error?: Error) => void
  #closedBy?: Error
  #lastId = 0
  #silence?: ReturnType<typeof setTimeout>
  #idle?: ReturnType<typeof setTimeout>

  constructor(
    private readonly ws: WebSocketLike,
    session: string,
    private readonly listener: SocketListener,
  ) {
    this.ready = new Promise((resolve, reject) => {
      this.#onReady = (error) => (error ? reject(error) : resolve())
    })
    ws.addEventListener('open', () => this.authenticate(session))
    ws.addEventListener('message', ({ data }) => this.#receive(data))
    ws.addEventListener('error', () => this.drop())
    ws.addEventListener('close', ({ reason }) => this.drop(reason))
    this.#expectMessage(DIRECT_TIMEOUT_MS)
  }

  authenticate(session: string): void {
    this.#send({ $type: `${SOCKET_NSID}#authenticate`, session })
  }

  /** `waitMs` is how long the host may hold a call that has nothing to say. `json` must be plain JSON. */
  async call<Output>(method: Call<Output>, request: Request, waitMs = 0): Promise<Output> {
    const id = ++this.#lastId
    const message: Message<'call'> = {
      $type: `${SOCKET_NSID}#call`,
      id,
      method: nsidOf(method),
      query: queryOf(request.params) || undefined,
      input: request.json as Message<'call'>['input'],
      waitMs: waitMs || undefined,
    }
    const answer = await withDeadline(waitMs + SOCKET_ANSWER_MS, request.signal, (signal) =>
      this.#exchange(message, signal),
    )
    if (answer.$type === `${SOCKET_NSID}#result`) return checkAnswer(method, answer.output ?? {})
    const { status, error, message: text, retryAfterSeconds } = answer
    throw new PearError(
      Number(status),
      `${error}`,
      `${text}`,
      Number(retryAfterSeconds) || undefined,
    )
  }

  closeIfIdle(): void {
    if (this.#calls.size === 0) this.close()
  }

  close(): void {
    this.#end(new SocketLost(), false)
  }

  /** As if the network had cut it. */
  drop(reason?: string): void {
    this.#end(new SocketLost(reason), true)
  }

  #exchange(message: Message<'call'>, signal: AbortSignal): Promise<Answer> {
    const { id } = message
    return new Promise((resolve, reject) => {
      if (this.#closedBy || signal.aborted) throw this.#closedBy ?? abandoned()
      this.#send(message)
      clearTimeout(this.#idle)
      this.#calls.set(id, (answer) => {
        this.#calls.delete(id)
        this.#awaitUse()
        if (answer instanceof Error) reject(answer)
        else resolve(answer)
      })
      signal.addEventListener('abort', () => {
        if (!this.#calls.has(id)) return
        this.#send({ $type: `${SOCKET_NSID}#cancel`, id })
        this.#calls.get(id)?.(abandoned())
      })
    })
  }

  #send(message: Message<'authenticate' | 'call' | 'cancel'>): void {
    const text = JSON.stringify(message)
    // The host would close the socket, and with it every other call.
    if (byteLength(text) > MESSAGE_BYTES) throw tooLarge()
    if (!this.#closedBy) this.ws.send(text)
  }

  #receive(data: string): void {
    if (this.#closedBy) return
    let message: HostMessage
    try {
      message = { ...JSON.parse(data) }
    } catch {
      return this.drop('The host sent a message that is not JSON.')
    }
    this.#expectMessage(SILENCE_MS)
    if (message.$type === `${SOCKET_NSID}#heartbeat`) this.listener.onHeartbeat()
    else if (message.$type === `${SOCKET_NSID}#ready`) {
      this.#onReady()
      this.#awaitUse()
    } else if (/#(result|failure)$/.test(message.$type)) this.#calls.get(message.id)?.(message)
  }

  #expectMessage(ms: number): void {
    clearTimeout(this.#silence)
    this.#silence = setTimeout(
      () => this.#end(new SocketLost('The host has gone silent.', true), true),
      ms,
    )
  }

  #awaitUse(): void {
    clearTimeout(this.#idle)
    if (this.#calls.size === 0 && !this.#closedBy)
      this.#idle = setTimeout(() => this.close(), IDLE_SOCKET_MS)
  }

  #end(error: Error, isLost: boolean): void {
    if (this.#closedBy) return
    this.#closedBy = error
    clearTimeout(this.#silence)
    clearTimeout(this.#idle)
    this.ws.close()
    this.listener.onClose(isLost)
    this.#onReady(error)
    for (const settle of [...this.#calls.values()]) settle(error)
  }
}
