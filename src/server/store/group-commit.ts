import { XRPCError } from '@atproto/xrpc-server'
import { OwnerTurn, type WrittenKey } from './owner-turn.js'
import { OwnerWrite } from './owner-write.js'
import type { Database, Writer } from './sql/database.js'
import { isRefusedByDatabase } from './sql/store-error.js'
import { WriteQueues } from './write-queues.js'

export type Change<T> = (write: OwnerWrite) => Promise<T>

/** A write to records. It may be run more than once, and only the last run counts. */
export interface RecordsJob<T = unknown> {
  keys: WrittenKey[]
  actor: string
  /** Starts the other reads that it will need, so that all go out together. */
  readAhead(turn: OwnerTurn): Promise<unknown>
  change: Change<T>
}

/** The ledger's steps. */
interface Steps {
  /** `mayRetry` if the jobs will run again, each alone, should the database refuse them. */
  open(tx: Writer, owner: string, jobs: RecordsJob[], mayRetry: boolean): Promise<OwnerTurn>
  begin(turn: OwnerTurn, actor: string): OwnerWrite
  finish(write: OwnerWrite, change: Change<unknown>): Promise<unknown>
  tell(write: OwnerWrite): void
  writeAlone(owner: string, job: RecordsJob): Promise<unknown>
}

interface Waiting {
  job: RecordsJob
  resolve(result: unknown): void
  reject(error: unknown): void
}

/** One owner's part of a transaction. */
interface Part {
  owner: string
  waiting: Waiting[]
  /** To call after the commit. */
  answers: (() => void)[]
  hasSpoilt?: boolean
}

// So that an account at its quota does not keep making others start over.
const SPOILER_APART_MS = 60_000

const isRefusal = (error: unknown): boolean => error instanceof XRPCError && error.statusCode < 500

/** Runs the writes that are waiting in one transaction, so that they share its statements and its fsync. Each fails alone. */
export class GroupCommit {
  readonly #queues = new WriteQueues<Waiting>((owners) => this.#commit(owners))

  constructor(
    private readonly db: Database,
    private readonly steps: Steps,
  ) {}

  write<T>(owner: string, job: RecordsJob<T>): Promise<T> {
    return new Promise((resolve, reject) => this.#queues.add(owner, { job, resolve, reject }))
  }

  async #commit(owners: string[]): Promise<void> {
    let parts = owners.map((owner): Part => ({ owner, waiting: [], answers: [] }))
    let isCommitting = false
    try {
      await this.db.write(async (tx) => {
        const locked = await this.#lock(tx, owners)
        parts = parts.filter(({ owner }) => locked.includes(owner))
        // All must have ended before a rollback, or one would go on outside the transaction.
        const outcomes = await Promise.allSettled(
          parts.map((part) => this.#run(tx, part, parts.length)),
        )
        for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
        isCommitting = true
      })
    } catch (error) {
      // A commit whose answer was lost may have taken effect, so its writes must not run again.
      if (!isCommitting || isRefusedByDatabase(error)) return this.#retry(parts, error)
      for (const { waiting } of parts) for (const { reject } of waiting) reject(error)
      return
    }
    for (const { answers } of parts) for (const answer of answers) answer()
  }

  /** A group waits for no lock while it holds another, so it is in no deadlock and keeps nobody behind a busy owner. */
  async #lock(tx: Writer, owners: string[]): Promise<string[]> {
    if (owners.length === 1) return tx.lock(owners[0]!).then(() => owners)
    const free = await tx.lockIfFree(owners)
    for (const owner of owners) if (!free.includes(owner)) this.#queues.keepApart(owner)
    return free
  }

  async #run(tx: Writer, part: Part, locked: number): Promise<void> {
    const { steps } = this
    const { owner, answers } = part
    part.waiting = this.#queues.take(owner, locked)
    const jobs = part.waiting.map(({ job }) => job)
    let turn: OwnerTurn
    try {
      turn = await steps.open(tx, owner, jobs, locked > 1 || jobs.length > 1)
    } catch (error) {
      if (!isRefusal(error)) throw error
      for (const { reject } of part.waiting) answers.push(() => reject(error))
      return
    }
    for (const { job, resolve, reject } of part.waiting) {
      const write = steps.begin(turn, job.actor)
      try {
        const result = await steps.finish(write, job.change)
        answers.push(() => {
          steps.tell(write)
          resolve(result)
        })
      } catch (error) {
        // A refusal that has changed nothing leaves the others whole.
        part.hasSpoilt = write.hasBegun || !isRefusal(error)
        if (part.hasSpoilt) throw error
        answers.push(() => reject(error))
      }
    }
    await turn.save()
  }

  /** Starts over in smaller groups, until the error is known to be a write's own. */
  async #retry(parts: Part[], error: unknown): Promise<void> {
    for (const { owner, waiting, hasSpoilt } of parts) {
      if (parts.length > 1) this.#queues.keepApart(owner, waiting, hasSpoilt ? SPOILER_APART_MS : 0)
      else if (waiting.length > 1 && (hasSpoilt || isRefusedByDatabase(error))) {
        for (const { job, resolve, reject } of waiting)
          await this.steps.writeAlone(owner, job).then(resolve, reject)
      } else
        for (const { reject } of waiting.length > 0 ? waiting : this.#queues.take(owner))
          reject(error)
    }
  }
}
