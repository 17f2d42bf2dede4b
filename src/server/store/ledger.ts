import { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import { invalid } from '../errors.js'
import { AccountKey } from './encryption/account-key.js'
import { type Store } from './encryption/store.js'
import { OwnerTurn } from './owner-turn.js'
import { OwnerWrite } from './owner-write.js'
import type { Schema } from './sql/schema.js'
import { type Slots, matches, pick, statement } from './sql/statement.js'
import { type StorageDefaults, StorageLimits, selectWriter } from './storage-limits.js'

type Account = Schema['account']

export const selectAccount = statement((p: Slots<{ owner: string }>, db) =>
  db.selectFrom('account').selectAll().where(matches(p, 'owner')),
)
const insertAccount = statement(
  (p: Slots<{ owner: string; now: number }>) => sql<Account>`
    insert into account (owner, created_at, bytes, erasing) values (${p.owner}, ${p.now}, 0, 0)
    returning *`,
)
export const updateDataKey = statement((p: Slots<Pick<Account, 'owner' | 'data_key'>>, db) =>
  db.updateTable('account').set(pick(p, 'data_key')).where(matches(p, 'owner')),
)

type Change<T> = (write: OwnerWrite) => Promise<T>

/** A write to records. It may be run more than once, and only the last run counts. */
export interface RecordsJob<T = unknown> {
  keys: Pick<RecordKey, 'collection' | 'rkey'>[]
  actor: string
  /** Starts the other reads that it will need, so that all go out together. */
  readAhead(turn: OwnerTurn): Promise<unknown>
  change: Change<T>
}

interface Waiting extends RecordsJob {
  resolve(result: unknown): void
  reject(error: unknown): void
}

const LARGEST_GROUP = 64

/** Hears of a write's events inside its transaction, so what it adds commits with them or not at all. */
export type WriteListener = (write: OwnerWrite) => void | Promise<void>

/** One owner's writes take turns, so their history is numbered in the order of the commits. */
export class Ledger {
  readonly #queues = new Map<string, Waiting[]>()

  constructor(
    private readonly db: Store,
    private readonly listeners: WriteListener[],
    private readonly defaults: StorageDefaults = {},
    private readonly onCommit?: (write: OwnerWrite) => void,
  ) {}

  async write<T>(owner: string, change: Change<T>, actor = owner): Promise<T> {
    return this.#told(await this.#inTurn(owner, false, (turn) => this.#run(turn, change, actor)))
  }

  async writeRecords<T>(owner: string, job: RecordsJob<T>): Promise<T> {
    return this.#told(
      await this.#inTurn(owner, true, (turn) =>
        prepare(turn, [job]).then(() => this.#run(turn, job.change, job.actor)),
      ),
    )
  }

  /** As `writeRecords`, in one transaction with the others that are waiting for this owner. */
  writeWithOthers<T>(owner: string, job: RecordsJob<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const queue = this.#queues.get(owner) ?? []
      queue.push({ ...job, resolve, reject })
      if (!this.#queues.has(owner)) void this.#drain(owner, queue)
    })
  }

  /** For bytes that are stored ahead of their transaction. */
  async keyOf(owner: string): Promise<AccountKey | undefined> {
    const { vault } = this.db
    const wrapped = (await this.db.first(selectAccount, { owner }))?.data_key
    if (wrapped) return vault.unwrap(owner, wrapped)
    return vault.fingerprint ? this.write(owner, async ({ key }) => key) : undefined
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

  limitsOf(account?: { quota: number | null }): StorageLimits {
    return new StorageLimits(this.defaults, account)
  }

  async #drain(owner: string, queue: Waiting[]): Promise<void> {
    this.#queues.set(owner, queue)
    while (queue.length > 0) {
      let jobs: Waiting[] = []
      let isSpoilt = false
      try {
        const answers = await this.#inTurn(owner, true, async (turn) => {
          // Only now, so that those that came during the wait for the lock are in it.
          jobs = queue.splice(0, LARGEST_GROUP)
          await prepare(turn, jobs)
          const ready: (() => void)[] = []
          for (const { change, actor, resolve, reject } of jobs) {
            const write = this.#begin(turn, actor)
            try {
              const result = await this.#finish(write, change)
              ready.push(() => resolve(this.#told([write, result])))
            } catch (error) {
              // A refusal that has changed nothing leaves the others whole.
              isSpoilt = write.hasBegun || !(error instanceof XRPCError) || error.statusCode >= 500
              if (isSpoilt) throw error
              ready.push(() => reject(error))
            }
          }
          return ready
        })
        for (const answer of answers) answer()
      } catch (error) {
        for (const job of jobs.length > 0 ? jobs : queue.splice(0)) {
          if (isSpoilt && jobs.length > 1)
            await this.writeRecords(owner, job).then(job.resolve, job.reject)
          else job.reject(error)
        }
      }
    }
    this.#queues.delete(owner)
  }

  #inTurn<T>(
    owner: string,
    onlyWritesRecords: boolean,
    work: (turn: OwnerTurn) => Promise<T>,
  ): Promise<T> {
    const { vault } = this.db
    return this.db.write(async (tx) => {
      await tx.lock(owner)
      const account =
        (await tx.first(selectAccount, { owner })) ??
        (await tx.first(insertAccount, { owner, now: Date.now() }))!
      if (account.erasing) throw invalid("The account's data is being erased", 'RepoNotFound')
      if (vault.fingerprint && !account.data_key)
        await tx.run(updateDataKey, Object.assign(account, { data_key: vault.wrap(owner) }))
      const turn = new OwnerTurn(
        tx,
        account,
        account.data_key ? vault.unwrap(owner, account.data_key) : undefined,
        onlyWritesRecords,
      )
      const result = await work(turn)
      if (turn.account !== account) await turn.save()
      return result
    })
  }

  async #run<T>(turn: OwnerTurn, change: Change<T>, actor: string): Promise<[OwnerWrite, T]> {
    const write = this.#begin(turn, actor)
    return [write, await this.#finish(write, change)]
  }

  #begin(turn: OwnerTurn, actor: string): OwnerWrite {
    return new OwnerWrite(turn, actor, this.limitsOf(turn.account))
  }

  async #finish<T>(write: OwnerWrite, change: Change<T>): Promise<T> {
    const result = await change(write)
    if (write.events.length > 0) for (const listener of this.listeners) await listener(write)
    await write.finish()
    return result
  }

  #told<T>([write, result]: [OwnerWrite, T]): T {
    this.onCommit?.(write)
    return result
  }
}

function prepare(turn: OwnerTurn, jobs: RecordsJob[]): Promise<unknown> {
  return Promise.all([
    turn.preload(jobs.flatMap(({ keys }) => keys)),
    ...jobs.map((job) => job.readAhead(turn)),
  ])
}
