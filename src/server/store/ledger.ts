import { sql } from 'kysely'
import { invalid } from '../errors.js'
import { AccountKey } from './encryption/account-key.js'
import { type Store } from './encryption/store.js'
import { type Change, GroupCommit, type RecordsJob } from './group-commit.js'
import { OwnerTurn } from './owner-turn.js'
import { OwnerWrite } from './owner-write.js'
import type { WriteOptions, Writer } from './sql/database.js'
import type { Schema } from './sql/schema.js'
import { type Slots, matches, pick, statement } from './sql/statement.js'
import { lookupBy } from './sql/tables.js'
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

const lookupAccount = lookupBy('account', ['owner'])

function readAhead(turn: OwnerTurn, jobs: RecordsJob[], mayRetry: boolean): Promise<unknown> {
  return Promise.all([
    turn.preload(
      jobs.flatMap(({ keys }) => keys),
      mayRetry,
    ),
    ...jobs.map((job) => job.readAhead(turn)),
  ])
}

/** Hears of a write's events inside its transaction, so what it adds commits with them or not at all. */
export type WriteListener = (write: OwnerWrite) => void | Promise<void>

/** One owner's writes take turns, so their history is numbered in the order of the commits. */
export class Ledger {
  readonly #groups: GroupCommit

  constructor(
    private readonly db: Store,
    private readonly listeners: WriteListener[],
    private readonly defaults: StorageDefaults = {},
    private readonly onCommit?: (write: OwnerWrite) => void,
  ) {
    this.#groups = new GroupCommit(db, {
      open: (...args) => this.#open(...args),
      begin: (turn, actor) => this.#begin(turn, actor),
      finish: (write, change) => this.#finish(write, change),
      tell: (write) => onCommit?.(write),
      writeAlone: (owner, job) => this.writeRecords(owner, job),
    })
  }

  async write<T>(owner: string, change: Change<T>, actor = owner): Promise<T> {
    return this.#told(await this.#inTurn(owner, (turn) => this.#run(turn, change, actor)))
  }

  /** As `write`, for one step of a long job. */
  async writeInBulk<T>(owner: string, change: Change<T>): Promise<T> {
    const work = (turn: OwnerTurn): Promise<[OwnerWrite, T]> => this.#run(turn, change, owner)
    return this.#told(await this.#inTurn(owner, work, { isBulk: true }))
  }

  async writeRecords<T>(owner: string, job: RecordsJob<T>): Promise<T> {
    const work = (turn: OwnerTurn): Promise<[OwnerWrite, T]> =>
      this.#run(turn, job.change, job.actor)
    return this.#told(await this.#inTurn(owner, work, { jobs: [job] }))
  }

  /** As `writeRecords`, in one transaction with the others that are waiting. */
  writeWithOthers<T>(owner: string, job: RecordsJob<T>): Promise<T> {
    return this.#groups.write(owner, job)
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

  #inTurn<T>(
    owner: string,
    work: (turn: OwnerTurn) => Promise<T>,
    { jobs, ...options }: WriteOptions & { jobs?: RecordsJob[] } = {},
  ): Promise<T> {
    return this.db.write(async (tx) => {
      await tx.lock(owner)
      const turn = await this.#open(tx, owner, jobs)
      const result = await work(turn)
      await turn.save()
      return result
    }, options)
  }

  /** The transaction must have asked for the owner's lock. What `jobs` need is read in the same round trip as the account. */
  async #open(
    tx: Writer,
    owner: string,
    jobs?: RecordsJob[],
    mayRetry = false,
  ): Promise<OwnerTurn> {
    const { vault } = this.db
    const turn = new OwnerTurn(tx, owner, jobs !== undefined)
    const found = tx.find(lookupAccount, { owner })
    const ahead = jobs && readAhead(turn, jobs, mayRetry)
    await Promise.allSettled([found, ahead])
    const account = (await found)[0] ?? (await tx.first(insertAccount, { owner, now: Date.now() }))!
    if (account.erasing) throw invalid("The account's data is being erased", 'RepoNotFound')
    if (vault.fingerprint && !account.data_key)
      await tx.run(updateDataKey, Object.assign(account, { data_key: vault.wrap(owner) }))
    await ahead
    turn.open(account, account.data_key ? vault.unwrap(owner, account.data_key) : undefined)
    return turn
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
