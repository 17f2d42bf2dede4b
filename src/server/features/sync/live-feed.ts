import { setTimeout as sleep } from 'node:timers/promises'
import { XRPCError } from '@atproto/xrpc-server'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Subjects } from '../../access/subjects.js'
import { LIMITS } from '../../limits.js'
import type { Database } from '../../store/sql/database.js'
import type { Change } from './change.js'
import { type Cursors, outageMark } from './cursors.js'
import type { Feed, FeedQuery } from './feed.js'
import { waitForNews } from './news.js'

export interface FeedAnswer {
  changes: Change[]
  cursor: string
  hasMore: boolean
  unreachable: string[]
}

// A stock proxy gives up after ten seconds, and its tokens look like any addressed to an owner.
const PROXIED_WAIT_MS = 8000
const PAUSE_AFTER_FALSE_HINT_MS = 1000

/** Answers listChanges, holding the request if it has nothing to say yet. */
export class LiveFeed {
  /** For each account, a way to end each of its waits, the oldest first. */
  readonly #waiting = new Map<string, Set<AbortController>>()
  #isStopping = false

  constructor(
    private readonly db: Database,
    private readonly authenticator: Authenticator,
    private readonly subjects: Subjects,
    private readonly cursors: Cursors,
    private readonly feed: Feed,
  ) {}

  async listChanges(
    caller: Caller,
    params: Omit<FeedQuery, 'mode'> & { cursor?: string; waitMs?: number },
    disconnected: AbortSignal,
  ): Promise<FeedAnswer> {
    const key = { reader: caller.did, collection: params.collection }
    const waitMs = Math.min(params.waitMs ?? 0, caller.onlyOwner ? PROXIED_WAIT_MS : Infinity)
    const deadline = Date.now() + waitMs
    const subjects = await this.subjects.parse(params.subjects)
    const query: FeedQuery = { ...params, subjects, mode: waitMs > 0 ? 'waiting' : 'now' }
    const opened = await this.cursors.open(key, params.cursor)
    let mark = this.db.signals.mark()
    let step = await this.feed.step(caller, query, opened.positions)
    // An outage that begins or ends is news too.
    const outage = params.cursor === undefined ? outageMark(step.unreachable) : opened.outage
    const isIdle = (): boolean =>
      step.changes.length === 0 &&
      !step.hasMore &&
      outageMark(step.unreachable) === outage &&
      Date.now() < deadline &&
      !this.#isStopping

    if (isIdle()) {
      const waiter = this.#admit(caller)
      const ended = waiter.signal
      const onDisconnect = (): void => waiter.abort()
      disconnected.addEventListener('abort', onDisconnect)
      try {
        for (let hints = 0; isIdle() && !ended.aborted && !disconnected.aborted;) {
          const isHint = await waitForNews(this.db, key, step, { mark, deadline, ended })
          // A host whose hints lead to nothing must not set this spinning.
          if (isHint && ++hints > 2)
            await sleep(Math.min(PAUSE_AFTER_FALSE_HINT_MS, Math.max(0, deadline - Date.now())))
          disconnected.throwIfAborted()
          if (this.#isStopping) break
          mark = this.db.signals.mark()
          step = await this.feed.step(
            await this.authenticator.recheck(caller),
            query,
            step.positions,
          )
        }
      } finally {
        disconnected.removeEventListener('abort', onDisconnect)
        this.#release(caller.did, waiter)
      }
    }
    const { changes, positions, hasMore, unreachable } = step
    const reached = { positions, outage: outageMark(unreachable) }
    const cursor = await this.cursors.seal(key, reached, changes.length === 0 ? opened : undefined)
    return { changes, cursor, hasMore, unreachable }
  }

  /** Lets every waiter answer now, so that the PDS need not cut them off. */
  stop(): void {
    this.#isStopping = true
    for (const waiters of this.#waiting.values()) for (const waiter of waiters) waiter.abort()
  }

  #admit({ did, isRemote }: Caller): AbortController {
    const waiters = this.#waiting.get(did) ?? new Set()
    if (waiters.size >= LIMITS.waitersPerAccount) {
      if (!isRemote)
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
