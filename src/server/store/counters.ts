import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { invalid } from '../errors.js'
import type { AccountKey } from './encryption/account-key.js'
import type { Vault } from './encryption/vault.js'
import { lookupAccount, lookupCollection } from './lookups.js'
import type { Writer } from './sql/database.js'
import type { Schema } from './sql/schema.js'
import { matches, pick, type Slots, statement } from './sql/statement.js'
import { bufferedInsert, orUpdate } from './sql/tables.js'

type Account = Schema['account']
type Collection = Schema['collection']

const insertAccount = statement(
  (p: Slots<{ owner: string; now: number }>) => sql<Account>`
    insert into account (owner, created_at, bytes, erasing) values (${p.owner}, ${p.now}, 0, 0)
    returning *`,
)

export const updateDataKey = statement((p: Slots<Pick<Account, 'owner' | 'data_key'>>, db) =>
  db.updateTable('account').set(pick(p, 'data_key')).where(matches(p, 'owner')),
)

/** It names no later column, since a backup keeps the format of its store. */
export const updateLineage = statement((p: Slots<Account>, db) =>
  db
    .updateTable('account')
    .set(pick(p, 'origin', 'clock', 'untraced_until', 'seen'))
    .where(matches(p, 'owner')),
)

const updateAccount = statement((p: Slots<Account>, db) =>
  db
    .updateTable('account')
    .set(
      pick(
        p,
        'bytes',
        'quota',
        'is_home',
        'item_count',
        'origin',
        'clock',
        'untraced_until',
        'seen',
      ),
    )
    .where(matches(p, 'owner')),
)

const upsertCollections = bufferedInsert('collection', orUpdate('collection'))

export function newEpoch(): string {
  return randomUUID().slice(0, 8)
}

/** An owner's `account` and `collection` rows while their lock is held. All the writes of a batch change them, and they are saved once. */
export class Counters {
  readonly #collections = new Map<string, Collection>()
  #isChanged = false

  private constructor(
    private readonly tx: Writer,
    public account: Readonly<Account>,
    /** Missing if encryption is off. */
    readonly key?: AccountKey,
  ) {}

  /** The first write to an owner makes their account's row, and its key. */
  static async read(tx: Writer, vault: Vault, owner: string): Promise<Counters> {
    const [found] = await tx.find(lookupAccount, { owner })
    let account = found ?? (await tx.first(insertAccount, { owner, now: Date.now() }))!
    if (account.erasing) throw invalid("The account's data is being erased", 'RepoNotFound')
    if (vault.fingerprint && !account.data_key) {
      account = { ...account, data_key: vault.wrap(owner) }
      await tx.run(updateDataKey, account)
    }
    const key = account.data_key ? vault.unwrap(owner, account.data_key) : undefined
    return new Counters(tx, account, key)
  }

  async collection(collection: string): Promise<Readonly<Collection>> {
    const key = { owner: this.account.owner, collection }
    return (
      this.#collections.get(collection) ??
      (await this.tx.find(lookupCollection, key))[0] ?? {
        ...key,
        epoch: newEpoch(),
        seq: 0,
        pruned_seq: 0,
        record_count: 0,
        touched_at: 0,
        config: '',
        traced_seq: 0,
      }
    )
  }

  /** Takes the rows of a write that has succeeded. */
  update(account: Account, collections: Iterable<Collection>): void {
    this.account = account
    for (const row of collections) this.#collections.set(row.collection, row)
    this.#isChanged = true
  }

  async save(): Promise<void> {
    if (!this.#isChanged) return
    await this.tx.pipeline(updateAccount, this.account)
    for (const row of this.#collections.values()) await this.tx.buffer(upsertCollections, row)
  }
}
