import { AccountKey } from './encryption/account-key.js'
import { type ContentTable, placeOf } from './encryption/store.js'
import { originOf } from './lineage.js'
import { OwnerTurn } from './owner-turn.js'
import type { Writer } from './sql/database.js'
import type { Schema, Stamp } from './sql/schema.js'
import { insertBatch } from './sql/tables.js'
import { StorageLimits, addToWriter, deleteWriter } from './storage-limits.js'
import type { WriteEvent } from './write-events.js'

type Account = Schema['account']
type Collection = Schema['collection']
type Change = Pick<Schema['history'], 'collection' | 'rkey' | 'grantee' | 'born_seq'> &
  Partial<Pick<Schema['history'], 'effect' | 'expires_at'>>

const insertHistory = insertBatch('history', [
  'owner',
  'collection',
  'seq',
  'rkey',
  'grantee',
  'born_seq',
  'effect',
  'expires_at',
  'at',
])

/** One caller's change of one owner's data. It keeps their byte count and their history. */
export class OwnerWrite {
  readonly now = Date.now()
  readonly tx: Writer
  /** Missing if encryption is off. */
  readonly key?: AccountKey
  /** Changes to it are saved at the end. */
  account: Account
  readonly events: WriteEvent[] = []
  readonly owner: string
  readonly clock: number
  /** Set before its first change of a record. Until then, it can be refused with nothing to undo. */
  hasBegun = false
  addedBytes = 0
  /** The part of `addedBytes` that counts as each other account's. */
  readonly addedByWriter = new Map<string, number>()

  /** `actor` is who asked for the write. */
  constructor(
    readonly turn: OwnerTurn,
    readonly actor: string,
    readonly limits: StorageLimits,
  ) {
    const account = (this.account = { ...turn.account })
    this.tx = turn.tx
    this.key = turn.key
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
  collection(collection: string): Promise<Collection> {
    return this.turn.collection(collection)
  }

  /** Numbers a change that ends nothing, at a key where this write goes on to log the record's. The feed would skip its row. */
  async numberChange(collection: string): Promise<number> {
    return ++(await this.collection(collection)).seq
  }

  /** Notes for the feed that a record or an entry changes. Resolves to the change's number. */
  async logChange(change: Change): Promise<number> {
    const { owner, now, tx } = this
    const seq = ++(await this.collection(change.collection)).seq
    const { collection, rkey, grantee, born_seq, effect = null, expires_at = null } = change
    await tx.gather(insertHistory, {
      owner,
      collection,
      seq,
      rkey,
      grantee,
      born_seq,
      effect,
      expires_at,
      at: now,
    })
    return seq
  }

  /** Throws if the write has passed a limit. */
  async finish(): Promise<void> {
    const { tx, owner, account, limits } = this
    for (const [did, added] of this.addedByWriter) {
      if (added === 0) continue
      const { bytes } = (await tx.first(addToWriter, { owner, did, bytes: added }))!
      if (did === this.actor && added > 0) limits.assertWriterFits(bytes)
      if (bytes === 0) await tx.run(deleteWriter, { owner, did })
    }
    const bytes = account.bytes + this.addedBytes
    if (this.addedBytes > 0) limits.assertAccountFits(bytes)
    this.turn.account = { ...account, bytes, clock: this.clock }
  }
}
