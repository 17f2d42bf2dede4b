import type { Counters } from './counters.js'
import type { AccountKey } from './encryption/account-key.js'
import { type ContentTable, placeOf } from './encryption/store.js'
import { itemsAdded } from './home-items.js'
import { originOf } from './lineage.js'
import { lookupEntries, lookupEntry, lookupHead, type RecordHead } from './lookups.js'
import type { Writer } from './sql/database.js'
import type { Schema, Stamp } from './sql/schema.js'
import { bufferedInsert } from './sql/tables.js'
import { StorageLimits, addToWriter, deleteWriter, selectWriter } from './storage-limits.js'
import type { WriteEvent } from './write-events.js'

type Account = Schema['account']
type Collection = Schema['collection']
type Entry = Schema['entry']
type Key = Pick<Entry, 'collection' | 'rkey'>
type HistoryEntry = Pick<Schema['history'], 'collection' | 'rkey' | 'grantee' | 'born_seq'> &
  Partial<Pick<Schema['history'], 'effect' | 'expires_at'>>

const insertHistory = bufferedInsert('history')

/** `did` is whose powers a call has. A steward has their home's. */
export interface Requester {
  did: string
  steward?: { did: string }
}

/** The person who is asking. */
export function actorOf({ did, steward }: Requester): string {
  return steward?.did ?? did
}

/** One caller's change of one owner's data. It keeps their byte count and their history. */
export class WriteContext {
  /** Missing if encryption is off. */
  readonly key?: AccountKey
  /** Changes to it are saved at the end. */
  account: Account
  readonly events: WriteEvent[] = []
  readonly owner: string
  /** Who asked for the write. */
  readonly actor: string
  /** Whether it has the owner's powers, as a steward's has. */
  readonly isByOwner: boolean
  readonly clock: number
  /** Set by a step of a longer write, which wakes these topics' feeds itself when it is done. */
  deferredTopics?: Set<string>
  /** Set for writes that a caller makes together, so that the feeds can say so. */
  isTransaction = false
  addedBytes = 0
  /** The part of `addedBytes` that counts as each other account's. */
  readonly addedByWriter = new Map<string, number>()
  readonly #collections = new Map<string, Collection>()
  #received = 0

  constructor(
    readonly tx: Writer,
    private readonly counters: Counters,
    caller: Requester,
    readonly limits: StorageLimits,
    readonly now: number,
  ) {
    const account = (this.account = { ...counters.account })
    this.key = counters.key
    this.owner = account.owner
    this.actor = actorOf(caller)
    this.isByOwner = caller.did === this.owner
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

  /** For a new record: a time in microseconds, later than that of any other of the owner's. */
  nextReceivedAt(): number {
    return (this.#received = Math.max(this.clock, this.#received + 1))
  }

  /** What to store for a row's content. */
  encrypted(table: ContentTable, row: object, text: string): string {
    return this.key ? this.key.encrypt(placeOf(table, row), text) : text
  }

  count(author: string, bytes: number): void {
    this.addedBytes += bytes
    if (author) this.addedByWriter.set(author, (this.addedByWriter.get(author) ?? 0) + bytes)
  }

  /** The collection's counters. Changes to them are saved at the end. */
  async collection(collection: string): Promise<Collection> {
    if (!this.#collections.has(collection)) {
      const saved = await this.counters.collection(collection)
      // Another caller may have made the copy meanwhile, and changed it.
      if (!this.#collections.has(collection)) this.#collections.set(collection, { ...saved })
    }
    return this.#collections.get(collection)!
  }

  async head({ collection, rkey }: Key): Promise<RecordHead | undefined> {
    return (await this.tx.find(lookupHead, { owner: this.owner, collection, rkey }))[0]
  }

  entries({ collection, rkey }: Key): Promise<Entry[]> {
    return this.tx.find(lookupEntries, { owner: this.owner, collection, rkey })
  }

  async entry({
    collection,
    rkey,
    grantee,
  }: Key & { grantee: string }): Promise<Entry | undefined> {
    return (await this.tx.find(lookupEntry, { owner: this.owner, collection, rkey, grantee }))[0]
  }

  /** Notes for the feed that a record or an entry changes. Resolves to the change's number. */
  async logChange(change: HistoryEntry): Promise<number> {
    const { owner, now, tx } = this
    const seq = ++(await this.collection(change.collection)).seq
    const { collection, rkey, grantee, born_seq, effect = null, expires_at = null } = change
    await tx.buffer(insertHistory, {
      owner,
      collection,
      seq,
      rkey,
      grantee,
      born_seq,
      effect,
      expires_at,
      at: now,
      transaction_id: this.isTransaction ? this.clock : null,
    })
    return seq
  }

  /** Throws now what `finish` would for the writes so far, for a caller who must tell that from other failures. */
  async assertFits(): Promise<void> {
    const { tx, owner, actor, account, limits } = this
    const added = this.isByOwner ? 0 : (this.addedByWriter.get(actor) ?? 0)
    if (added > 0) {
      const held = await tx.first(selectWriter, { owner, did: actor })
      limits.assertWriterFits((held?.bytes ?? 0) + added)
    }
    if (this.addedBytes > 0) limits.assertAccountFits(account.bytes + this.addedBytes)
    const items = account.is_home ? itemsAdded(this.events) : 0
    if (items > 0) limits.assertItemsFit(account.item_count + items)
  }

  /** Throws if the write has passed a limit. */
  async finish(): Promise<void> {
    const { tx, owner, account, limits } = this
    for (const [did, added] of this.addedByWriter) {
      if (added === 0) continue
      const { bytes } = (await tx.first(addToWriter, { owner, did, bytes: added }))!
      if (did === this.actor && !this.isByOwner && added > 0) limits.assertWriterFits(bytes)
      if (bytes === 0) await tx.run(deleteWriter, { owner, did })
    }
    const bytes = account.bytes + this.addedBytes
    if (this.addedBytes > 0) limits.assertAccountFits(bytes)
    if (account.is_home) this.#countItems()
    const clock = Math.max(this.clock, this.#received)
    this.counters.update({ ...account, bytes, clock }, this.#collections.values())
  }

  #countItems(): void {
    const added = itemsAdded(this.events)
    const count = (this.account.item_count = Math.max(0, this.account.item_count + added))
    // A full home must still be able to shut someone out, so denies have as much room again.
    const isDeny = this.events.some(
      (one) => one.kind === 'entry' && one.action === 'put' && one.effect === 'deny',
    )
    if (added > 0) this.limits.assertItemsFit(isDeny ? count / 2 : count)
  }
}
