import { sql } from 'kysely'
import { TooManyRequests, isNamed } from '../../errors.js'
import type { Logger } from '../../host/host.js'
import { UnresolvedDid } from '../../peers/answers.js'
import type { Database, Writer } from '../../store/sql/database.js'
import { type Slots, int, matches, pick, statement } from '../../store/sql/statement.js'
import type { Clock } from '../../util/clock.js'
import { messageOf } from '../../util/message-of.js'
import { Repeater } from '../../util/repeater.js'
import type { Deliveries, Outcome } from './deliveries.js'
import { type Job, OUTBOX_TOPIC } from './outbox.js'

const POLL_MS = 500
const JOBS_AT_ONCE = 32
const LEASE_MS = 30_000
const MAX_ATTEMPTS = 18
const LONGEST_BACKOFF_MS = 6 * 3_600_000
const LONGEST_FOLLOW_BACKOFF_MS = 5 * 60_000

const selectDue = statement((p: Slots<{ now: number }>, db) =>
  db
    .selectFrom('outbox')
    .selectAll()
    .where('due_at', '<=', p.now)
    .orderBy('due_at')
    .limit(sql.lit(JOBS_AT_ONCE)),
)
// Each update matches on the job's due time, so a job that was queued again meanwhile is not lost.
const reschedule = statement((p: Slots<Job & { next: number | null }>, db) =>
  db
    .updateTable('outbox')
    .set({ ...pick(p, 'attempts'), due_at: int(p.next) })
    .where(matches(p, 'owner', 'collection', 'target', 'due_at')),
)
const deleteJob = statement((p: Slots<Job>, db) =>
  db.deleteFrom('outbox').where(matches(p, 'owner', 'collection', 'target', 'due_at')),
)

/** Works through the outbox. Several processes may do so at once: each leases its jobs. */
export class Courier {
  readonly #repeater: Repeater
  readonly #working = new Set<Promise<void>>()
  #unsubscribe?: () => void

  constructor(
    private readonly db: Database,
    private readonly log: Logger,
    private readonly deliveries: Deliveries,
    private readonly clock: Clock,
  ) {
    this.#repeater = new Repeater((stopped) => this.#fill(stopped), POLL_MS, this.#report)
  }

  start(): void {
    const { signals } = this.db
    this.#unsubscribe = signals.subscribe(
      [OUTBOX_TOPIC],
      signals.mark(),
      () => void this.#repeater.run(),
    )
    void this.#repeater.run()
  }

  async stop(): Promise<void> {
    this.#unsubscribe?.()
    await this.#repeater.stop()
    await Promise.all(this.#working)
  }

  readonly #report = (err: unknown): void => this.log.error({ err }, 'cannot work on the outbox')

  /** Does not wait for the jobs that it starts, so that a slow host holds up only its own. */
  async #fill(stopped: AbortSignal): Promise<void> {
    for (const job of await this.#lease(JOBS_AT_ONCE - this.#working.size)) {
      const work: Promise<void> = this.#work(job, stopped)
        .catch(this.#report)
        .then(() => {
          this.#working.delete(work)
          if (!stopped.aborted) void this.#repeater.run()
        })
      this.#working.add(work)
    }
  }

  async #work(job: Job, stopped: AbortSignal): Promise<void> {
    const outcome = await this.deliveries
      .perform(job, stopped)
      .catch((error) => this.#afterFailure(job, error))
    await this.#save((tx) => {
      if (outcome === 'forget') return tx.run(deleteJob, job)
      if (outcome === 'done') return tx.run(reschedule, { ...job, next: null })
      return tx.run(reschedule, { ...job, ...outcome, next: this.clock.now() + outcome.againInMs })
    })
  }

  // One row at a time, so as not to deadlock with an owner's write. Losing one only repeats a job.
  #save<T>(change: (tx: Writer) => Promise<T>): Promise<T> {
    return this.db.write(change, { durable: false })
  }

  async #lease(room: number): Promise<Job[]> {
    const due = (await this.db.all(selectDue, { now: this.clock.now() })).slice(0, room)
    const next = this.clock.now() + LEASE_MS
    const leases = due.map(async (job) => {
      const isWon = await this.#save((tx) => tx.run(reschedule, { ...job, next }))
      return isWon ? [{ ...job, due_at: next }] : []
    })
    return (await Promise.all(leases)).flat()
  }

  #afterFailure({ owner, collection, attempts }: Job, error: unknown): Outcome {
    const askedMs = error instanceof TooManyRequests ? 1000 * error.retryAfterSeconds : 0
    const backoffMs = Math.max(1000 * 2 ** attempts, askedMs)
    // A clique is followed for as long as it has a grant.
    if (owner === '')
      return {
        againInMs: Math.min(backoffMs, LONGEST_FOLLOW_BACKOFF_MS),
        attempts: Math.min(attempts + 1, MAX_ATTEMPTS),
      }
    const isFinal = isNamed(error, 'HostWithoutPear', 'HostTooOld', 'RepoNotFound', 'Forbidden')
    if (isFinal && !(error instanceof UnresolvedDid)) return collection ? 'done' : 'forget'
    if (attempts + 1 < MAX_ATTEMPTS) {
      return {
        againInMs: Math.min(backoffMs, LONGEST_BACKOFF_MS),
        attempts: attempts + 1,
      }
    }
    this.log.warn({ owner, reason: messageOf(error) }, 'giving up on a share notification')
    return 'forget'
  }
}
