import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { invalid } from '../errors.js'
import { AccountKey } from './encryption/account-key.js'
import { type ContentTable, placeOf, type Store } from './encryption/store.js'
import { originOf } from './lineage.js'
import type { Writer } from './sql/database.js'
import type { Schema, Stamp } from './sql/schema.js'
import { type Slots, matches, pick, statement } from './sql/statement.js'
import {
  type StorageDefaults,
  StorageLimits,
  addToWriter,
  deleteWriter,
  selectWriter,
} from './storage-limits.js'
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
export const updateDataKey = statement((p: Slots<Pick<Account, 'owner' | 'data_key'>>, db) =>
  db.updateTable('account').set(pick(p, 'data_key')).where(matches(p, 'owner')),
)

const selectCollection = statement((p: Slots<{ owner: string; collection: string }>, db) =>
  db
    .selectFrom('collection')
    .selectAll()
    .where(matches(p, 'owner', 'collection')),
)
const upsertCollection = statement((p: Slots<Collection>, db) => {
  const counters = pick(
    p,
    'seq',
    'pruned_seq',
    'record_count',
    'touched_at',
    'config',
    'traced_seq',
  )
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

/** A transaction on one owner's data. It keeps their byte count and their history. */
export class OwnerWrite {
  readonly now = Date.now()
  readonly collections = new Map<string, Collection>()
  readonly events: WriteEvent[] = []
  readonly owner: string
  readonly clock: number
  addedBytes = 0
  /** The part of `addedBytes` that counts as each other account's. */
  readonly addedByWriter = new Map<string, number>()

  /** Changes to `account` are saved at the end. `actor` is who asked for the write. */
  constructor(
    readonly tx: Writer,
    public account: Account,
    readonly actor: string,
    readonly limits: StorageLimits,
    /** Missing if encryption is off. */
    readonly key?: AccountKey,
  ) {
    this.owner = account.owner
    this.clock = Math.max(account.clock + 1, this.now * 1000)
  }

  /** What marks the rows that this transaction writes. */
  get stamp(): Stamp {
    return `${originOf(this.account)}.${this.clock}`
  }

  /** The actor, as rows name an author: empty for the owner. */
  get author(): string {
    return this.actor === this.owner ? '' : this.actor
  }

  /** What to store for a row's content. */
  sealed(table: ContentTable, row: object, text: string): string {
    return this.key ? this.key.seal(placeOf(table, row), text) : text
  }

  count(author: string, bytes: number): void {
    this.addedBytes += bytes
    if (author) this.addedByWriter.set(author, (this.addedByWriter.get(author) ?? 0) + bytes)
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
        config: '',
        traced_seq: 0,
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
    private readonly db: Store,
    private readonly listeners: WriteListener[],
    private readonly defaults: StorageDefaults = {},
    private readonly onCommit?: (write: OwnerWrite) => void,
  ) {}

  async write<T>(
    owner: string,
    change: (write: OwnerWrite) => Promise<T>,
    actor = owner,
  ): Promise<T> {
    const [done, result] = await this.db.write(async (tx) => {
      await tx.lock(owner)
      const account =
        (await tx.first(selectAccount, { owner })) ??
        (await tx.first(insertAccount, { owner, now: Date.now() }))!
      if (account.erasing) throw invalid("The account's data is being erased", 'RepoNotFound')
      const { vault } = this.db
      if (vault.fingerprint && !account.data_key)
        await tx.run(updateDataKey, Object.assign(account, { data_key: vault.wrap(owner) }))
      const key = account.data_key ? vault.unwrap(owner, account.data_key) : undefined
      const write = new OwnerWrite(tx, account, actor, this.limitsOf(account), key)
      const changed = await change(write)
      if (write.events.length > 0) for (const listener of this.listeners) await listener(write)
      await saveCounters(write)
      return [write, changed] as const
    })
    this.onCommit?.(done)
    return result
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
}

async function saveCounters(write: OwnerWrite): Promise<void> {
  const { tx, owner, account, limits } = write
  for (const [did, added] of write.addedByWriter) {
    if (added === 0) continue
    const { bytes } = (await tx.first(addToWriter, { owner, did, bytes: added }))!
    if (did === write.actor && added > 0) limits.assertWriterFits(bytes)
    if (bytes === 0) await tx.run(deleteWriter, { owner, did })
  }
  const bytes = account.bytes + write.addedBytes
  if (write.addedBytes > 0) limits.assertAccountFits(bytes)
  await tx.run(updateAccount, { ...account, bytes, clock: write.clock })
  for (const row of write.collections.values()) await tx.run(upsertCollection, row)
}
