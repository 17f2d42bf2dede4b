import { setTimeout as sleep } from 'node:timers/promises'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Subjects } from '../../access/subjects.js'
import { type Waiters, waitFor, whileIdle } from '../../access/waiters.js'
import { invalid } from '../../errors.js'
import { parseClique } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import type { Database } from '../../store/sql/database.js'
import { type Change, ChangePage, type SeenThrough } from './change.js'
import { type Cursors, type FeedKey, type OpenedCursor, outageMark } from './cursors.js'
import type { Feed, FeedQuery, FeedStep } from './feed.js'
import { waitForNews } from './news.js'

export interface FeedAnswer {
  changes: Change[]
  cursor: string
  hasMore: boolean
  unreachable: string[]
  excepted: string[]
  absent: string[]
  seenThrough: SeenThrough[]
}

type AskedFeed = Omit<FeedQuery, 'mode'> & { cursor?: string }

interface OpenedFeed {
  key: FeedKey
  query: FeedQuery
  opened: OpenedCursor
}

const PAUSE_AFTER_FALSE_HINT_MS = 1000
// A heartbeat waits behind a page, and on a slow link it must still come in time.
const SOCKET_PAGE_BYTES = 500_000

/** Answers listChanges, holding the request if it has nothing to say yet. */
export class LiveFeed {
  constructor(
    private readonly db: Database,
    private readonly authenticator: Authenticator,
    private readonly subjects: Subjects,
    private readonly cursors: Cursors,
    private readonly feed: Feed,
    private readonly waiters: Waiters,
  ) {}

  async listChanges(
    caller: Caller,
    params: AskedFeed & { waitMs?: number },
    disconnected: AbortSignal,
  ): Promise<FeedAnswer> {
    const waitMs = waitFor(caller, params.waitMs)
    const deadline = Date.now() + waitMs
    const feed = await this.#open(caller, params, waitMs > 0 ? 'waiting' : 'now')
    const { key, query, opened } = feed
    let mark = this.db.signals.mark()
    let step = await this.feed.step(caller, query, opened.positions)
    // An outage that begins or ends is news too.
    const outage = params.cursor === undefined ? markOf(step) : opened.outage
    const isIdle = (): boolean =>
      step.changes.length === 0 &&
      !step.hasMore &&
      markOf(step) === outage &&
      Date.now() < deadline &&
      !this.waiters.isStopping

    if (isIdle()) {
      await this.waiters.hold(caller, disconnected, async (ended) => {
        for (let hints = 0; isIdle() && !ended.aborted;) {
          const isHint = await whileIdle(caller, () =>
            waitForNews(this.db, key, step, { mark, deadline, ended }),
          )
          // A host whose hints lead to nothing must not set this spinning.
          if (isHint && ++hints > 2)
            await sleep(Math.min(PAUSE_AFTER_FALSE_HINT_MS, Math.max(0, deadline - Date.now())))
          disconnected.throwIfAborted()
          if (this.waiters.isStopping) break
          mark = this.db.signals.mark()
          step = await this.feed.step(
            await this.authenticator.recheck(caller),
            query,
            step.positions,
          )
        }
      })
    }
    return this.#answer(feed, step)
  }

  /** A page of each, from one instant. They share the bytes of one page over HTTP, also on a socket. */
  async listTogether(caller: Caller, asked: AskedFeed[]): Promise<FeedAnswer[]> {
    const named = new Set(
      asked.flatMap(({ subjects = [], cliques = [] }) => [...subjects, ...cliques]),
    )
    if (named.size > LIMITS.subjectsPerCall)
      throw invalid(
        `The feeds can name at most ${LIMITS.subjectsPerCall} owners and cliques in all`,
      )
    const feeds: OpenedFeed[] = []
    for (const params of asked) feeds.push(await this.#open(caller, params, 'now'))
    const used = { bytes: 0 }
    const steps = await this.feed.steps(
      feeds.map(({ query, opened }) => ({
        caller,
        query,
        from: opened.positions,
        page: new ChangePage(query.limit, LIMITS.pageBytes, used),
      })),
    )
    return Promise.all(feeds.map((feed, index) => this.#answer(feed, steps[index]!)))
  }

  async #open(caller: Caller, params: AskedFeed, mode: FeedQuery['mode']): Promise<OpenedFeed> {
    const cliques = params.cliques && [...new Set(params.cliques.map(parseClique))].sort()
    const key = { reader: caller.did, collection: params.collection, cliques }
    const subjects = await this.subjects.parse(params.subjects ?? cliques?.map(cliqueOwner))
    const bytes = caller.whileIdle && SOCKET_PAGE_BYTES
    const query = { ...params, subjects, cliques, bytes, mode }
    return { key, query, opened: await this.cursors.open(key, params.cursor) }
  }

  async #answer({ key, opened }: OpenedFeed, step: FeedStep): Promise<FeedAnswer> {
    const { changes, positions, hasMore, unreachable, excepted, absent, seenThrough } = step
    const reached = { positions, outage: markOf(step) }
    const cursor = await this.cursors.seal(key, reached, changes.length === 0 ? opened : undefined)
    return { changes, cursor, hasMore, unreachable, excepted, absent, seenThrough }
  }
}

/** Stands for the owners whom the feed leaves out, for either reason. */
function markOf({ unreachable, excepted }: FeedStep): string | undefined {
  return outageMark([...unreachable, ...excepted.map((did) => `except ${did}`)])
}
