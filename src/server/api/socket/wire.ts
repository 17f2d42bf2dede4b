import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'
import { CLOSE_CODES, HEARTBEAT_MS, SOCKET_NSID } from '../../../protocol/direct.js'

export interface WireListener {
  /** The message counts as unhandled until this settles. It must not reject. */
  onMessage(bytes: Buffer): Promise<void>
  onEnd(): void
}

const MESSAGES_PER_SECOND = 500
const BURST = 2500
const UNHANDLED_BYTES = 2_000_000
const ANONYMOUS_BYTES = 100_000
const SILENT_BEATS = 3
const CLOSING_MS = 5000
// A close frame holds 123 bytes of reason.
const REASON_CHARACTERS = 120
const HEARTBEAT = JSON.stringify({ $type: `${SOCKET_NSID}#heartbeat` })

/** One WebSocket, kept from costing too much: its heartbeats, its rate of messages and its backlog. */
export class Wire {
  /** Until then, it may send only a little. */
  isAuthenticated = false
  isOpen = true
  #listener?: WireListener
  #timer?: NodeJS.Timeout
  #allowance = BURST
  #countedAt = performance.now()
  #unhandledBytes = 0
  #silentBeats = 0
  #isCutOff = false
  #hasRead = false
  #hasFlushed = false

  constructor(
    private readonly ws: WebSocket,
    private readonly socket: Socket,
  ) {}

  listen(listener: WireListener): void {
    const { ws, socket } = this
    this.#listener = listener
    this.#timer = setInterval(() => this.#beat(), HEARTBEAT_MS).unref()
    socket.on('data', () => {
      this.#hasRead = true
      if (!this.isAuthenticated && socket.bytesRead > ANONYMOUS_BYTES)
        this.#cutOff(CLOSE_CODES.noSession, 'Authenticate first')
    })
    ws.on('message', (bytes: Buffer, isBinary) => void this.#receive(bytes, isBinary))
    ws.on('ping', () => this.#count()).on('pong', () => this.#count())
    // For a broken frame, the library has sent a close with the fitting code.
    ws.on('error', () => this.#end()).on('close', () => this.#end())
  }

  /** Resolves once the system has taken the text, which a slow reader delays. */
  send(text: string): Promise<void> {
    return new Promise((resolve) =>
      this.ws.send(text, () => {
        this.#hasFlushed = true
        resolve()
      }),
    )
  }

  close(code: number, reason: string): void {
    if (!this.isOpen) return
    this.ws.close(code, reason.replace(/[^ -~]/g, '?').slice(0, REASON_CHARACTERS))
    this.#end()
  }

  /** Reads no more, and so not the client's reply to the close. Ending this side saves it waiting for that. */
  #cutOff(code: number, reason: string): void {
    this.close(code, reason)
    this.#isCutOff = true
    this.ws.pause()
    this.socket.end()
  }

  #end(): void {
    if (!this.isOpen) return
    this.isOpen = false
    clearInterval(this.#timer)
    // The client has a moment to read why, and can send nothing more that would be kept.
    if (!this.socket.destroyed) setTimeout(() => this.ws.terminate(), CLOSING_MS).unref()
    this.#listener?.onEnd()
  }

  async #receive(bytes: Buffer, isBinary: boolean): Promise<void> {
    this.#count()
    if (isBinary) this.close(CLOSE_CODES.badMessage, 'A message must be text')
    if (!this.isOpen) return
    this.#unhandledBytes += bytes.length
    if (this.#unhandledBytes > UNHANDLED_BYTES) this.ws.pause()
    await this.#listener!.onMessage(bytes)
    this.#unhandledBytes -= bytes.length
    if (this.#isCutOff) return
    if (this.ws.isPaused && this.#unhandledBytes <= UNHANDLED_BYTES) this.ws.resume()
  }

  #count(): void {
    const now = performance.now()
    const earned = ((now - this.#countedAt) / 1000) * MESSAGES_PER_SECOND
    this.#countedAt = now
    this.#allowance = Math.min(BURST, this.#allowance + earned) - 1
    if (this.#allowance < 0)
      this.#cutOff(CLOSE_CODES.overLimit, `At most ${MESSAGES_PER_SECOND} messages a second`)
  }

  /** A client that takes nothing of what is waiting for it is as good as gone, whatever it sends. */
  #beat(): void {
    const { ws } = this
    const isAlive = this.#hasFlushed || (this.#hasRead && ws.bufferedAmount === 0)
    this.#hasRead = this.#hasFlushed = false
    this.#silentBeats = isAlive ? 0 : this.#silentBeats + 1
    if (this.#silentBeats >= SILENT_BEATS) return ws.terminate()
    ws.ping()
    ws.send(HEARTBEAT)
  }
}
