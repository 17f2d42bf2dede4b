import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { invalid } from '../errors.js'
import { originOf } from './lineage.js'
import type { Database, Writer } from './sql/database.js'
import type { Schema, Stamp } from './sql/schema.js'
import { type Slots, matches, pick, statement } from './sql/statement.js'
import type { WriteEvent } from './write-events.js'

type Account = Schema['account']
type Collection = Schema['collection']
type Change = Pick<Schema['history'], 'collection' | 'rkey' | 'grantee' | 'born_seq'> &
  Partial<Pick<Schema['history'], 'effect' | 'expires_at'>>

export const selectAccount = statement((p: Slots<{ owner: string }>, db) =>
  db.selectFrom('account').selectAll().where(matches(p, 'owner')),
)
const insertAccount = statement(
  (p: Slots<{ owner: string; now: number }>) => sql<Account>`
    insert into account (owner, created_at, bytes, erasing) values (${p.owner}, ${p.now}, 0, 0)
    returning *`,
)
export const updateAccount = statement((p: Slots<Account>, db) =>
  db
    .updateTable('account')
    .set(pick(p, 'bytes', 'quota', 'origin', 'clock', 'untraced_until', 'seen'))
    .where(matches(p, 'owner')),
)
const selectCollection = statement((p: Slots<{ owner: string; collection: string }>, db) =>
  db
    .selectFrom('collection')
    .selectAll()
    .where(matches(p, 'owner', 'collection')),
)
const upsertCollection = statement((p: Slots<Collection>, db) => {
  const counters = pick(p, 'seq', 'pruned_seq', 'record_count', 'touched_at')
  return db
    .insertInto('collection')
    .values({ ...pick(p, 'owner', 'collection', 'epoch'), ...counters })
    .onConflict((conflict) => conflict.columns(['owner', 'collection']).doUpdateSet(counters))
})
const insertHistory = statement((p: Slots<Schema['history']>, db) =>
  db
    .insertInto('history')
    .values(
      pick(
        p,
        'owner',
        'collection',
        'seq',
        'rkey',
        'grantee',
        'born_seq',
        'effect',
        'expires_at',
        'at',
      ),
    ),
)

export function newEpoch(): string {
  return randomUUID().slice(0, 8)
}

export function quotaExceeded(quota: number): Error {
  return invalid(`This would pass the account's quota of ${quota} bytes`, 'QuotaExceeded')
}

/** A transaction on one owner's data. It keeps their byte count and their history. */
export class OwnerWrite {
  readonly now = Date.now()
  readonly collections = new Map<string, Collection>()
  readonly events: WriteEvent[] = []
  readonly owner: string
  readonly clock: number
  addedBytes = 0

  /** Changes to `account` are saved at the end. */
  constructor(
    readonly tx: Writer,
    public account: Account,
  ) {
    this.owner = account.owner
    this.clock = Math.max(account.clock + 1, this.now * 1000)
  }

  /** What marks the rows that this transaction writes. */
  get stamp(): Stamp {
    return `${originOf(this.account)}.${this.clock}`
  }

  /** The collection's counters. Changes to them are saved at the end. */
  async collection(collection: string): Promise<Collection> {
    const key = { owner: this.owner, collection }
    const row = this.collections.get(collection) ??
      (await this.tx.first(selectCollection, key)) ?? {
        ...key,
        epoch: newEpoch(),
        seq: 0,
        pruned_seq: 0,
        record_count: 0,
        touched_at: 0,
      }
    this.collections.set(collection, row)
    return row
  }

  /** Notes for the feed that a record or an entry changes. Resolves to the change's number. */
  async logChange(change: Change): Promise<number> {
    const { owner, now, tx } = this
    const seq = ++(await this.collection(change.collection)).seq
    await tx.run(insertHistory, { effect: null, expires_at: null, ...change, owner, seq, at: now })
    return seq
  }
}

/** Hears of a write's events inside its transaction, so what it adds commits with them or not at all. */
export type WriteListener = (write: OwnerWrite) => void | Promise<void>

/** One owner's writes take turns, so their history is numbered in the order of the commits. */
export class Ledger {
  constructor(
    private readonly db: Database,
    private readonly listeners: WriteListener[],
    private readonly defaultQuota?: number,
  ) {}

  write<T>(owner: string, change: (write: OwnerWrite) => Promise<T>): Promise<T> {
    return this.db.write(async (tx) => {
      await tx.lock(owner)
      const account =
        (await tx.first(selectAccount, { owner })) ??
        (await tx.first(insertAccount, { owner, now: Date.now() }))!
      const write = new OwnerWrite(tx, account)
      if (account.erasing) throw invalid("The account's data is being erased", 'RepoNotFound')
      const result = await change(write)
      const bytes = account.bytes + write.addedBytes
      const quota = this.quotaOf(account)
      if (write.addedBytes > 0 && quota !== undefined && bytes > quota) throw quotaExceeded(quota)
      await tx.run(updateAccount, { ...write.account, bytes, clock: write.clock })
      for (const row of write.collections.values()) await tx.run(upsertCollection, row)
      if (write.events.length > 0) for (const listener of this.listeners) await listener(write)
      return result
    })
  }

  async usage(owner: string): Promise<{ bytes: number; quota?: number }> {
    const account = await this.db.first(selectAccount, { owner })
    return { bytes: account?.bytes ?? 0, quota: this.quotaOf(account) }
  }

  quotaOf(account?: { quota: number | null }): number | undefined {
    return account?.quota ?? this.defaultQuota
  }
}
