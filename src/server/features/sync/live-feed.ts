import { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { cliqueOwner, collectionUri } from '../../../protocol/ids.js'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Subjects } from '../../access/subjects.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Change } from './change.js'
import type { Cursors, FeedKey } from './cursors.js'
import type { Feed, FeedQuery, FeedStep } from './feed.js'
import type { RemoteFeed } from './remote-feed.js'

export interface FeedAnswer {
  changes: Change[]
  cursor: string
  hasMore: boolean
  unreachable: string[]
}

// A stock proxy gives up after ten seconds, and its tokens look like any addressed to an owner.
const PROXIED_WAIT_MS = 8000
// For what sends no signal: remote cliques, and hosts that do not answer.
const RECHECK_MS = 3000
const SHORTEST_REMOTE_WAIT_MS = 100

const selectJoinedCliques = statement((p: Slots<{ reader: string }>, _, dialect) => {
  const joined = sql`select clique from member m
    where did = ${p.reader} and ${dialect.via('member_by_did', 'm')}`
  return sql<{ clique: string }>`
    ${joined} and clique < 'clique:' || ${p.reader} || '/'
    union all ${joined} and clique > 'clique:' || ${p.reader} || '0'`
})

/** Answers listChanges, holding the request if it has nothing to say yet. */
export class LiveFeed {
  readonly #waiting = new Map<string, number>()
  #isStopping = false

  constructor(
    private readonly db: Database,
    private readonly authenticator: Authenticator,
    private readonly directory: Directory,
    private readonly subjects: Subjects,
    private readonly cursors: Cursors,
    private readonly feed: Feed,
    private readonly remoteFeed: RemoteFeed,
  ) {}

  async listChanges(
    caller: Caller,
    params: FeedQuery & { cursor?: string; waitMs?: number },
    disconnected: AbortSignal,
  ): Promise<FeedAnswer> {
    const key = { reader: caller.did, collection: params.collection }
    const waitMs = Math.min(params.waitMs ?? 0, caller.onlyOwner ? PROXIED_WAIT_MS : Infinity)
    const deadline = Date.now() + waitMs
    const query = { ...params, subjects: await this.subjects.parse(params.subjects) }
    const opened = await this.cursors.open(key, params.cursor)
    let mark = this.db.signals.mark()
    let step = await this.feed.step(caller, query, opened.positions)
    const isIdle = (): boolean =>
      step.changes.length === 0 && !step.hasMore && Date.now() < deadline && !this.#isStopping

    if (isIdle()) {
      this.#countWaiter(caller.did, 1)
      try {
        while (isIdle()) {
          await this.#waitForNews(key, step, { mark, deadline, disconnected })
          disconnected.throwIfAborted()
          mark = this.db.signals.mark()
          step = await this.feed.step(
            await this.authenticator.recheck(caller),
            query,
            step.positions,
          )
        }
      } finally {
        this.#countWaiter(caller.did, -1)
      }
    }
    const { changes, positions, hasMore, unreachable } = step
    const cursor = await this.cursors.seal(
      key,
      positions,
      changes.length === 0 ? opened : undefined,
    )
    return { changes, cursor, hasMore, unreachable }
  }

  /** Lets every waiter answer now, so that the PDS need not cut them off. */
  stop(): void {
    this.#isStopping = true
    this.db.signals.wakeAll()
  }

  #countWaiter(did: string, change: number): void {
    const count = (this.#waiting.get(did) ?? 0) + change
    if (count > LIMITS.waitersPerAccount) {
      throw new XRPCError(
        429,
        `An account can have at most ${LIMITS.waitersPerAccount} requests waiting`,
      )
    }
    if (count === 0) this.#waiting.delete(did)
    else this.#waiting.set(did, count)
  }

  async #waitForNews(
    key: FeedKey,
    { watch, positions }: FeedStep,
    { mark, deadline, disconnected }: { mark: number; deadline: number; disconnected: AbortSignal },
  ): Promise<void> {
    const joined = (await this.db.all(selectJoinedCliques, key)).map(({ clique }) => clique)
    const cliqueOwners = [...new Set(watch.foreignCliques.map(cliqueOwner))]
    const hosted = await Promise.all(cliqueOwners.map((did) => this.directory.isHosted(did)))
    const topics = [key.reader, ...joined, ...watch.foreignCliques, ...cliqueOwners].concat(
      watch.local.flatMap((owner) => [owner, collectionUri(owner, key.collection)]),
    )
    const start = Date.now()
    const until = Math.min(
      deadline,
      watch.nextExpiry,
      hosted.includes(false) ? start + RECHECK_MS : Infinity,
    )

    const { promise: news, resolve: wake } = Promise.withResolvers<void>()
    const timers = [setTimeout(wake, Math.max(0, until - start))]
    const unsubscribe = this.db.signals.subscribe(topics, mark, wake)
    const onDisconnect = (): void => wake()
    disconnected.addEventListener('abort', onDisconnect)
    if (disconnected.aborted) wake()
    const remoteWaits = watch.remote.map((owner) => {
      const controller = new AbortController()
      void this.remoteFeed
        .waitForChange(
          key,
          owner,
          positions,
          Math.min(PROXIED_WAIT_MS, Math.max(0, until - start)),
          controller.signal,
        )
        .catch(() => false)
        .then((hasChange) => {
          if (controller.signal.aborted) return
          // A host that answers at once with nothing must not set this spinning.
          const earliest = start + (hasChange ? SHORTEST_REMOTE_WAIT_MS : RECHECK_MS)
          timers.push(setTimeout(wake, Math.max(0, earliest - Date.now())))
        })
      return controller
    })
    await news
    for (const controller of remoteWaits) controller.abort()
    timers.forEach(clearTimeout)
    unsubscribe()
    disconnected.removeEventListener('abort', onDisconnect)
  }
}
