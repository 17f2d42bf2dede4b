import type { Peer } from '../../access/callers/caller.js'
import { unavailable } from '../../errors.js'
import type { Database } from '../../store/sql/database.js'
import { yieldToEventLoop } from '../../util/async.js'
import type { Feed, FeedQuery } from './feed.js'
import { waitForNews } from './news.js'
import type { AskedFeed, OpenedFeed, ServedPulls } from './served-pulls.js'

export interface WatchCall {
  watch: string
  ids: string[]
  added?: { id: string; feed: AskedFeed; unreachable?: string[] }[]
  waitMs?: number
}

export interface Hints {
  changed: string[]
  unknown: string[]
  refused: string[]
}

interface WatchedFeed {
  hasChanged: boolean
  ended: AbortController
}

interface ServedWatch {
  feeds: Map<string, WatchedFeed>
  /** Ends the call that is waiting. */
  wake?(): void
  expiry?: NodeJS.Timeout
}

// Lasts for several calls, because a load balancer may send the calls of one watch to different processes.
const FORGET_MS = 180_000
/** How many owners may be watched, counted over all feeds. */
const MOST_HELD = { account: 5000, address: 50_000, all: 500_000 }
const MOST_WATCHES = 10_000

/**
 * Tells other hosts which of their readers' feeds to pull. It keeps nothing that the caller cannot
 * send again, so any process can take any call, also after a restart.
 */
export class ServedWatches {
  readonly #watches = new Map<string, ServedWatch>()
  readonly #held = new Map<string, number>()
  #isStopping = false

  constructor(
    private readonly db: Database,
    private readonly feed: Feed,
    private readonly pulls: ServedPulls,
  ) {}

  async watch(
    peer: Peer,
    { watch: secret, ids, added = [], waitMs = 0 }: WatchCall,
    disconnected: AbortSignal,
  ): Promise<Hints> {
    const deadline = Date.now() + waitMs
    const opened = await Promise.all(
      added.map(({ feed }) => this.pulls.open(peer, feed).catch(() => undefined)),
    )
    if (this.#isStopping) throw unavailable('The host is stopping', 'PearUnavailable')
    const watch = this.#watches.get(secret) ?? { feeds: new Map<string, WatchedFeed>() }
    watch.wake?.()
    const wanted = new Set(ids)
    for (const id of watch.feeds.keys()) if (!wanted.has(id)) forget(watch, id)
    const isKept = this.#watches.has(secret) || this.#watches.size < MOST_WATCHES
    const refused = added
      .filter(({ id, unreachable = [] }, index) => {
        const feed = opened[index]
        return !(
          isKept &&
          feed &&
          wanted.has(id) &&
          this.#begin(peer, watch, id, feed, unreachable)
        )
      })
      .map(({ id }) => id)
    const unknown = [...wanted].filter((id) => !watch.feeds.has(id) && !refused.includes(id))
    const changed = (): string[] =>
      [...watch.feeds].flatMap(([id, feed]) => (feed.hasChanged ? id : []))
    if (watch.feeds.size === 0) {
      this.#end(secret)
      await peer.countUnverified()
      return { changed: [], unknown, refused }
    }
    this.#watches.set(secret, watch)
    clearTimeout(watch.expiry)
    watch.expiry = setTimeout(() => this.#end(secret), FORGET_MS).unref()
    if (unknown.length + refused.length + changed().length === 0)
      await hold(watch, deadline, disconnected)
    if (this.#isStopping) throw unavailable('The host is stopping', 'PearUnavailable')
    return { changed: changed(), unknown, refused }
  }

  stop(): void {
    this.#isStopping = true
    for (const secret of this.#watches.keys()) this.#end(secret)
  }

  #begin(
    peer: Peer,
    watch: ServedWatch,
    id: string,
    opened: OpenedFeed,
    unreachable: string[],
  ): boolean {
    forget(watch, id)
    const size = Math.max(1, opened.subjects.length)
    const budgets = new Map([
      [opened.caller.did, MOST_HELD.account],
      [`at ${peer.address}`, MOST_HELD.address],
      ['all', MOST_HELD.all],
    ])
    if ([...budgets].some(([name, most]) => (this.#held.get(name) ?? 0) + size > most)) return false
    const count = (change: number): void => {
      for (const name of budgets.keys()) {
        const held = (this.#held.get(name) ?? 0) + change
        if (held > 0) this.#held.set(name, held)
        else this.#held.delete(name)
      }
    }
    const feed: WatchedFeed = { hasChanged: false, ended: new AbortController() }
    watch.feeds.set(id, feed)
    count(size)
    feed.ended.signal.addEventListener('abort', () => count(-size))
    // On a failure, tell the other host to pull. The pull then fails too, which tells the reader.
    void Promise.allSettled([this.#untilChanged(opened, unreachable, feed.ended.signal)]).then(
      () => {
        if (feed.ended.signal.aborted) return
        feed.hasChanged = true
        watch.wake?.()
      },
    )
    return true
  }

  /** Only what the reader would be sent counts, so a hint tells nothing of writes that they may not see. */
  async #untilChanged(
    { caller, key, subjects, positions }: OpenedFeed,
    unreachable: string[],
    ended: AbortSignal,
  ): Promise<void> {
    const query: FeedQuery = { ...key, subjects, limit: 1, mode: 'peek' }
    while (!ended.aborted) {
      const mark = this.db.signals.mark()
      const step = await this.feed.step(caller, query, positions)
      const isDifferent = (did: string): boolean =>
        step.absent.includes(did)
          ? positions.has(did)
          : step.unreachable.includes(did) !== unreachable.includes(did)
      if (step.changes.length > 0 || subjects.some(isDifferent)) return
      positions = step.positions
      await waitForNews(this.db, key, step, { mark, deadline: Infinity, ended })
    }
  }

  #end(secret: string): void {
    const watch = this.#watches.get(secret)
    if (!watch) return
    this.#watches.delete(secret)
    clearTimeout(watch.expiry)
    for (const id of watch.feeds.keys()) forget(watch, id)
    watch.wake?.()
  }
}

function forget(watch: ServedWatch, id: string): void {
  watch.feeds.get(id)?.ended.abort()
  watch.feeds.delete(id)
}

async function hold(
  watch: ServedWatch,
  deadline: number,
  disconnected: AbortSignal,
): Promise<void> {
  const { promise, resolve } = Promise.withResolvers<void>()
  const wake = (watch.wake = (): void => resolve())
  const timer = setTimeout(wake, disconnected.aborted ? 0 : Math.max(0, deadline - Date.now()))
  disconnected.addEventListener('abort', wake)
  await promise
  clearTimeout(timer)
  // One write wakes many feeds, and one answer takes those that are ready together.
  await yieldToEventLoop()
}
