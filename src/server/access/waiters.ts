import { XRPCError } from '@atproto/xrpc-server'
import { LIMITS } from '../limits.js'
import type { Signals } from '../store/sql/signals.js'
import type { Caller } from './callers/caller.js'

// A stock proxy gives up after ten seconds, and its tokens look like any addressed to an owner.
export const PROXIED_WAIT_MS = 8000

export function waitFor(caller: Caller, askedMs = 0): number {
  return Math.min(askedMs, caller.onlyOwner ? PROXIED_WAIT_MS : Infinity)
}

/** Wrap a wait for news in it, so that the other calls of the caller's socket can run meanwhile. */
export function whileIdle<T>(caller: Caller, wait: () => Promise<T>): Promise<T> {
  return caller.whileIdle ? caller.whileIdle(wait) : wait()
}

/** The requests that are being held until there is news. */
export class Waiters {
  /** For each account, a way to end each of its waits, the oldest first. */
  readonly #waiting = new Map<string, Set<AbortController>>()
  isStopping = false

  /** `ended` aborts when the wait must give way, or the client has gone. */
  hold<T>(
    caller: Caller,
    disconnected: AbortSignal,
    wait: (ended: AbortSignal) => Promise<T>,
  ): Promise<T> {
    // Sockets have limits of their own, and close when the host stops.
    return caller.whileIdle ? wait(disconnected) : this.holdRequest(caller, disconnected, wait)
  }

  /** As `hold`, for a wait that keeps an HTTP request open, to this host or from it. */
  async holdRequest<T>(
    caller: Caller,
    disconnected: AbortSignal,
    wait: (ended: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const waiter = this.#admit(caller)
    const end = (): void => waiter.abort()
    if (this.isStopping || disconnected.aborted) end()
    disconnected.addEventListener('abort', end)
    try {
      return await wait(waiter.signal)
    } finally {
      disconnected.removeEventListener('abort', end)
      this.#release(caller.did, waiter)
    }
  }

  /** Holds a request until one of the topics has fired since `mark`, or `ms` have passed. Resolves to whether one has. */
  untilSignal(
    caller: Caller,
    disconnected: AbortSignal,
    signals: Signals,
    { topics, mark, ms }: { topics: string[]; mark: number; ms: number },
  ): Promise<boolean> {
    return this.hold(caller, disconnected, async (ended) => {
      if (ended.aborted) return false
      const { promise: hasFired, resolve } = Promise.withResolvers<boolean>()
      const giveUp = (): void => resolve(false)
      const stop = signals.subscribe(topics, mark, () => resolve(true))
      const timer = setTimeout(giveUp, ms)
      ended.addEventListener('abort', giveUp)
      return whileIdle(caller, () => hasFired).finally(() => {
        stop()
        clearTimeout(timer)
        ended.removeEventListener('abort', giveUp)
      })
    })
  }

  /** Lets every waiter answer now, so that the PDS need not cut them off. */
  stop(): void {
    this.isStopping = true
    for (const waiters of this.#waiting.values()) for (const waiter of waiters) waiter.abort()
  }

  #admit({ did, hasSession }: Caller): AbortController {
    const waiters = this.#waiting.get(did) ?? new Set()
    if (waiters.size >= LIMITS.waitersPerAccount) {
      if (hasSession)
        throw new XRPCError(
          429,
          `An account can have at most ${LIMITS.waitersPerAccount} requests waiting`,
        )
      // A stock proxy does not pass on a hang-up, so the oldest has most likely been given up.
      const [oldest] = waiters
      oldest!.abort()
      waiters.delete(oldest!)
    }
    const waiter = new AbortController()
    this.#waiting.set(did, waiters.add(waiter))
    return waiter
  }

  #release(did: string, waiter: AbortController): void {
    const waiters = this.#waiting.get(did)
    waiters?.delete(waiter)
    if (waiters?.size === 0) this.#waiting.delete(did)
  }
}
