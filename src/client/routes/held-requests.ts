import { LONGEST_REQUEST_WAIT_MS } from '../../protocol/direct.js'
import { isOutage } from '../errors.js'
import { withDeadline } from '../timing.js'
import { OUTAGE_REUSE_MS, ROUND_MS, SHORTEST_TURN_MS } from '../tuning.js'

interface Holder {
  since: number
  /** It asked for the longest wait, since nobody else was in line. */
  isAlone: boolean
  /** Cuts its request short, in `ms`. */
  end(ms: number): void
}

/**
 * With no socket, the calls that wait for one host's news take turns to hold a single request open.
 * A browser has only six connections to a host, and writes need some of them.
 */
export class HeldRequests {
  readonly #line = new Set<(hasTurn: boolean) => void>()
  #holder?: Holder
  #outage?: { error: unknown; at: number }

  /** Resolves to nothing if the request had to give way, or `woken` aborted before its turn. */
  async hold<T>(
    woken: AbortSignal | undefined,
    ask: (waitMs: number, signal: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    if (!(await this.#turn(woken))) return undefined
    const holder = this.#holder!
    holder.isAlone = this.#line.size === 0
    const waitMs = holder.isAlone ? LONGEST_REQUEST_WAIT_MS : this.#turnMs
    let isEnded = false
    try {
      return await withDeadline(2 * LONGEST_REQUEST_WAIT_MS, woken, (signal, extend) => {
        holder.end = (ms) => {
          isEnded = true
          extend(ms)
        }
        return ask(waitMs, signal).catch((error) => {
          if (isEnded && signal.aborted) return undefined
          throw error
        })
      })
    } finally {
      this.#holder = undefined
      const [next] = this.#line
      next?.(true)
    }
  }

  /** For when a socket has opened, which the calls should try instead. */
  endAll(): void {
    for (const leave of [...this.#line]) leave(false)
    this.#holder?.end(0)
  }

  /** While the host is down, all of its feeds share one try. */
  async unlessDown<T>(ask: () => Promise<T>): Promise<T> {
    if (this.#outage && Date.now() - this.#outage.at < OUTAGE_REUSE_MS) throw this.#outage.error
    try {
      return await ask()
    } catch (error) {
      if (isOutage(error)) this.#outage = { error, at: Date.now() }
      throw error
    }
  }

  wake(): void {
    this.#outage = undefined
  }

  get #turnMs(): number {
    return Math.max(SHORTEST_TURN_MS, Math.floor(ROUND_MS / (this.#line.size + 1)))
  }

  #turn(woken?: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const giveUp = (): void => leave(false)
      const leave = (hasTurn: boolean): void => {
        this.#line.delete(leave)
        woken?.removeEventListener('abort', giveUp)
        if (hasTurn) this.#holder = { since: Date.now(), isAlone: false, end: () => undefined }
        resolve(hasTurn)
      }
      const holder = this.#holder
      if (woken?.aborted || !holder) return leave(!woken?.aborted)
      this.#line.add(leave)
      woken?.addEventListener('abort', giveUp)
      if (holder.isAlone) holder.end(Math.max(0, holder.since + this.#turnMs - Date.now()))
    })
  }
}
