import { yieldToEventLoop } from '../../util/async.js'
import type { WriteOptions, Writer } from '../sql/database.js'
import { hashTopic } from '../sql/signals.js'
import { Checkpointer } from './checkpointer.js'
import type { SqliteConnection } from './connection.js'
import type { SqliteSignals } from './signals.js'
import type { ThreadConnection } from './thread-connection.js'
import { writeOnThread } from './thread-transaction.js'

const GROUP_LIMIT_MS = 10

interface Job extends Required<Pick<WriteOptions, 'durable' | 'isBulk' | 'mayBeLong'>> {
  change(tx: Writer): Promise<unknown>
  resolve(result: unknown): void
  reject(error: unknown): void
}

/** Commits the transactions that are waiting as one, so that they share one fsync. */
export class SqliteWriter {
  readonly #checkpointer: Checkpointer
  #queue: Job[] = []
  #draining?: Promise<void>
  #isDurable?: boolean

  constructor(
    private readonly connection: SqliteConnection,
    private readonly signals: SqliteSignals,
    private readonly thread: ThreadConnection,
  ) {
    this.#checkpointer = new Checkpointer(thread)
  }

  write<T>(
    change: (tx: Writer) => Promise<T>,
    { durable = true, isBulk = false, mayBeLong = isBulk }: WriteOptions = {},
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ change, durable, isBulk, mayBeLong, resolve, reject })
      this.#draining ??= this.#drain()
    })
  }

  async idle(): Promise<void> {
    await this.#draining
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      // Requests that have already arrived get to join the group.
      await yieldToEventLoop()
      // Where no thread can start, a bulk job runs as any other.
      if (this.#queue[0]!.isBulk && (await this.thread.open())) {
        const { change, resolve, reject } = this.#queue.shift()!
        await writeOnThread(this.thread, this.signals, change).then(resolve, reject)
        continue
      }
      const nextLong = this.#queue.findIndex(({ mayBeLong }, index) => mayBeLong && index > 0)
      const waiting = this.#queue.splice(0, nextLong < 0 ? Infinity : nextLong)
      try {
        const unstarted = await this.#commitGroup(waiting)
        this.#queue = unstarted.concat(this.#queue)
      } catch (error) {
        for (const job of waiting) job.reject(error)
        if (this.connection.native.inTransaction) {
          await this.connection.command('rollback').catch(() => undefined)
        }
      }
      await this.#checkpointer.afterCommit(this.connection)
    }
    this.#draining = undefined
  }

  /** Resolves to the jobs that did not fit in this group. */
  async #commitGroup(jobs: Job[]): Promise<Job[]> {
    const { connection } = this
    await this.#setDurable(jobs.some((job) => job.durable))
    await connection.command('begin immediate')
    const start = performance.now()
    const topics = new Set<string>()
    const tx: Writer = {
      all: (statement, args) => connection.all(statement, args),
      first: (statement, args) => connection.first(statement, args),
      run: (statement, args) => connection.run(statement, args),
      pipeline(statement, args, ifChanged) {
        const changed = connection.run(statement, args)
        return ifChanged ? changed.then((count) => count && ifChanged()) : changed
      },
      buffer: ({ one }, args, ifChanged) => tx.pipeline(one, args, ifChanged),
      find: ({ one }, key) => connection.all(one, key),
      lock: async () => undefined,
      signal: (topic) => void topics.add(topic),
    }
    const answers: (() => void)[] = []
    for (const job of jobs) {
      answers.push(await this.#runJob(job, tx))
      if (performance.now() - start > GROUP_LIMIT_MS) break
    }
    const hashed = [...topics].map(hashTopic)
    await this.signals.record(connection, hashed)
    await connection.command('commit')
    for (const answer of answers) answer()
    this.signals.publish(hashed)
    return jobs.slice(answers.length)
  }

  async #runJob(job: Job, tx: Writer): Promise<() => void> {
    await this.connection.command('savepoint job')
    try {
      const result = await job.change(tx)
      await this.connection.command('release job')
      return () => job.resolve(result)
    } catch (error) {
      // A full disk rolls back the whole group, not just this job.
      if (!this.connection.native.inTransaction) throw error
      await this.connection.command('rollback to job')
      await this.connection.command('release job')
      return () => job.reject(error)
    }
  }

  async #setDurable(durable: boolean): Promise<void> {
    if (durable === this.#isDurable) return
    await this.connection.pragma(`synchronous = ${durable ? 'full' : 'normal'}`)
    this.#isDurable = durable
  }
}
