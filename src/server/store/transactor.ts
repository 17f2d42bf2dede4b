// The one door to a write of an owner's data.

import { XRPCError } from '@atproto/xrpc-server'
import { isNamed } from '../errors.js'
import { yieldToEventLoop } from '../util/async.js'
import { type Clock, systemClock } from '../util/clock.js'
import { KeyedQueue } from '../util/keyed-queue.js'
import { Counters } from './counters.js'
import type { AccountKey } from './encryption/account-key.js'
import type { Store } from './encryption/store.js'
import { assertHomeTakesWrite } from './homes.js'
import { lookupAccount } from './lookups.js'
import { RowCache } from './row-cache.js'
import type { Writer } from './sql/database.js'
import { isRefusedByDatabase } from './sql/store-error.js'
import { type Quota, selectWriter, type StorageDefaults, StorageLimits } from './storage-limits.js'
import { type Requester, WriteContext, actorOf } from './write-context.js'

export const selectAccount = lookupAccount.one

/** Hears of a write's events inside its transaction, so what it adds commits with them or not at all. */
export type WriteListener = (ctx: WriteContext) => void | Promise<void>

export interface TransactOptions {
  /** Who asked for the write. Left out for the host's own work, which a home's state does not hold up. */
  caller?: Requester
  /** Its rows and events name the owner, whoever asked. An import brings its own authors. */
  isUnattributed?: boolean
  /** It changes a home's state or stewards, and checks those itself. */
  isAboutHome?: boolean
  /** One step of a long job. On SQLite it then runs off the event loop. */
  isBulk?: boolean
  /**
   * Its number of writes, if it may share a commit with the owner's others. Should one of those fail it runs again,
   * so it must change nothing but the store.
   */
  batchSize?: number
  /** Starts the `find`s that the work will repeat, so that they cost one round trip. */
  prefetch?(tx: Writer): Promise<unknown>[]
}

interface Job extends TransactOptions {
  work(ctx: WriteContext): Promise<unknown>
  resolve(result: unknown): void
  reject(error: unknown): void
}

const LINGER = { ms: 3, quietTurns: 3 }
const LARGEST_BATCH = 128
/** Large writes are slow. Those that a batch has not reached by then wait for the next. */
const LONGEST_BATCH_MS = 50

/** One owner's writes run one at a time, so swaps, quotas and the numbers of changes are exact. */
export class Transactor {
  /** The writes that wait, for each owner who has any under way. So an owner takes one connection. */
  readonly #queues = new Map<string, Job[]>()
  readonly #actors = new KeyedQueue()

  constructor(
    private readonly db: Store,
    private readonly listeners: WriteListener[],
    private readonly defaults: StorageDefaults = {},
    private readonly onCommit?: (ctx: WriteContext) => void,
    readonly clock: Clock = systemClock,
  ) {}

  /**
   * Runs `work` under the owner's lock, then the listeners, then the check of the quota. It resolves once all of
   * that is on disk. If any of it throws, none of it is stored. `work` must wait for nothing but the store.
   */
  transact<T>(
    owner: string,
    work: (ctx: WriteContext) => Promise<T>,
    options: TransactOptions = {},
  ): Promise<T> {
    const enqueue = (): Promise<T> =>
      new Promise((resolve, reject) => this.#enqueue(owner, { ...options, work, resolve, reject }))
    // One account cannot fill the owners' queues with its long writes.
    return options.batchSize
      ? enqueue()
      : this.#actors.run([actorOf(options.caller ?? { did: owner })], enqueue)
  }

  /** For bytes that are stored ahead of their transaction. */
  async keyOf(owner: string): Promise<AccountKey | undefined> {
    const { vault } = this.db
    const wrapped = (await this.db.first(selectAccount, { owner }))?.data_key
    if (wrapped) return vault.unwrap(owner, wrapped)
    return vault.fingerprint ? this.transact(owner, async ({ key }) => key) : undefined
  }

  /** With `writer`, also how much of it that account has stored. */
  async usage(
    owner: string,
    writer = owner,
  ): Promise<{ bytes: number; writerBytes: number; limits: StorageLimits }> {
    const account = await this.db.first(selectAccount, { owner })
    const row =
      writer === owner ? undefined : await this.db.first(selectWriter, { owner, did: writer })
    return {
      bytes: account?.bytes ?? 0,
      writerBytes: row?.bytes ?? 0,
      limits: this.limitsOf(account),
    }
  }

  limitsOf(account?: Quota): StorageLimits {
    return new StorageLimits(this.defaults, account)
  }

  #enqueue(owner: string, job: Job): void {
    if (!this.#queues.get(owner)?.push(job)) void this.#drain(owner, [job])
  }

  async #drain(owner: string, queue: Job[]): Promise<void> {
    this.#queues.set(owner, queue)
    while (queue.length > 0) {
      await linger(queue)
      queue.unshift(...(await this.#commit(owner, takeBatch(queue))))
    }
    this.#queues.delete(owner)
  }

  /** Answers each job that it runs, and resolves to those that it has not reached. */
  async #commit(owner: string, jobs: Job[]): Promise<Job[]> {
    const answers: (() => void)[] = []
    let isCommitting = false
    try {
      await this.db.write(
        async (tx) => {
          await this.#runBatch(new RowCache(tx, this.db.dialect), owner, jobs, answers)
          isCommitting = true
        },
        { isBulk: jobs[0]!.isBulk, mayBeLong: !jobs[0]!.batchSize },
      )
    } catch (error) {
      // A commit whose answer was lost may have taken effect, so its writes must not run again.
      const isRolledBack = !isCommitting || isRefusedByDatabase(error)
      const failed = isCommitting ? jobs.slice(0, answers.length) : jobs
      if (failed.length > 1 && isRolledBack && !isOutage(error))
        for (const job of failed) await this.#commit(owner, [job])
      else for (const { reject } of failed) reject(error)
      return jobs.slice(failed.length)
    }
    for (const answer of answers) answer()
    return jobs.slice(answers.length)
  }

  async #runBatch(
    cache: RowCache,
    owner: string,
    jobs: Job[],
    answers: (() => void)[],
  ): Promise<void> {
    const { tx } = cache
    await tx.lock(owner)
    // A read that fails here fails again where its row is needed.
    await Promise.allSettled([
      tx.find(lookupAccount, { owner }),
      ...jobs.flatMap(({ prefetch }) => prefetch?.(tx) ?? []),
    ])
    const counters = await Counters.read(tx, this.db.vault, owner)
    const deadline = performance.now() + LONGEST_BATCH_MS
    for (const { caller, isUnattributed, isAboutHome, work, resolve, reject } of jobs) {
      const { writeCount } = cache
      const ctx = new WriteContext(
        tx,
        counters,
        caller && !isUnattributed ? caller : { did: owner },
        this.limitsOf(counters.account),
        this.clock.now(),
      )
      try {
        if (caller && !isAboutHome && (counters.account.is_home || caller.steward))
          await assertHomeTakesWrite(tx, { owner, steward: caller.steward?.did, now: ctx.now })
        const result = await work(ctx)
        if (ctx.events.length > 0) for (const listener of this.listeners) await listener(ctx)
        await ctx.finish()
        answers.push(() => {
          this.onCommit?.(ctx)
          resolve(result)
        })
      } catch (error) {
        // A refusal that has written nothing leaves the rest of the batch whole.
        if (jobs.length === 1 || !isRefusal(error) || cache.writeCount > writeCount) throw error
        answers.push(() => reject(error))
      }
      if (performance.now() > deadline) break
    }
    await counters.save()
  }
}

/** Waits for as long as more writes keep arriving, so that they share one fsync. */
async function linger(queue: Job[]): Promise<void> {
  const end = performance.now() + LINGER.ms
  for (let quiet = 0; quiet < LINGER.quietTurns && performance.now() < end;) {
    const before = queue.length
    await yieldToEventLoop()
    quiet = queue.length === before ? quiet + 1 : 0
  }
}

function takeBatch(queue: Job[]): Job[] {
  let size = 0
  const end = queue.findIndex(({ batchSize = Infinity }) => (size += batchSize) > LARGEST_BATCH)
  return queue.splice(0, end < 0 ? queue.length : Math.max(end, 1))
}

function isRefusal(error: unknown): boolean {
  return error instanceof XRPCError && error.statusCode < 500
}

/** Each write of the batch would only wait for the same failure again. */
function isOutage(error: unknown): boolean {
  return isNamed(error, 'StoreUnavailable') && !isRefusedByDatabase(error)
}
