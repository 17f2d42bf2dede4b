import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import { AccountKey } from './encryption/account-key.js'
import type { Writer } from './sql/database.js'
import type { Schema } from './sql/schema.js'
import { type Slots, matches, pick, statement } from './sql/statement.js'
import { insertBatch, lookupBy, orUpdate, selectByKey } from './sql/tables.js'

type Account = Schema['account']
type Collection = Schema['collection']
type Entry = Schema['entry']
type Key = Pick<RecordKey, 'collection' | 'rkey'>

/** `isMinted` if the host has just made the key up. */
export type WrittenKey = Key & { isMinted?: boolean }

export type StampedHead = Omit<Schema['record'], 'json'>

const HEAD = sql`r.owner, r.collection, r.rkey, r.cid, r.size, r.updated_at, r.seq, r.taken_down, r.stamp, r.created_by, r.updated_by, r.clique`

export const selectStampedHead = statement(
  (p: Slots<RecordKey>) =>
    sql<StampedHead>`select ${HEAD} from record r where ${matches(p, 'owner', 'collection', 'rkey')}`,
)
const selectEntries = statement(
  (p: Slots<RecordKey>) =>
    sql<Entry>`select * from entry where ${matches(p, 'owner', 'collection', 'rkey')} order by grantee`,
)
const selectOneEntry = selectByKey('entry')

const RECORD_KEY = ['owner', 'collection', 'rkey'] as const
export const lookupHead = lookupBy<'record', keyof RecordKey, StampedHead>(
  'record',
  [...RECORD_KEY],
  HEAD,
)
const lookupEntries = lookupBy('entry', [...RECORD_KEY])
const lookupCollection = lookupBy('collection', ['owner', 'collection'])

const ACCOUNT_COUNTERS = ['bytes', 'quota', 'origin', 'clock', 'untraced_until', 'seen'] as const

export const updateAccount = statement((p: Slots<Account>, db) =>
  db
    .updateTable('account')
    .set(pick(p, ...ACCOUNT_COUNTERS))
    .where(matches(p, 'owner')),
)
const updateAccounts = {
  ...insertBatch(
    'account',
    ['owner', 'created_at', 'erasing', ...ACCOUNT_COUNTERS],
    orUpdate('account', [...ACCOUNT_COUNTERS]),
  ),
  one: updateAccount,
}

const COLLECTION_COLUMNS: (keyof Collection)[] = [
  'owner',
  'collection',
  'epoch',
  'seq',
  'pruned_seq',
  'record_count',
  'touched_at',
  'config',
  'traced_seq',
]
const upsertCollections = insertBatch(
  'collection',
  COLLECTION_COLUMNS,
  orUpdate('collection', COLLECTION_COLUMNS),
)

export function newEpoch(): string {
  return randomUUID().slice(0, 8)
}

const idOf = ({ collection, rkey }: Key): string => `${collection}/${rkey}`

/** One hold of an owner's lock, which several writes may share. It remembers what it has read, since nobody else can change that. */
export class OwnerTurn {
  /** The `share` rows that are known to exist. */
  readonly shares = new Set<string>()
  readonly #collections = new Map<string, Collection>()
  /** Read ahead. Only a row that a write asks for is saved. */
  readonly #readCollections = new Map<string, Promise<Collection | undefined>>()
  readonly #heads = new Map<string, StampedHead | undefined>()
  readonly #entries = new Map<string, Map<string, Entry>>()
  readonly #answers?: Map<string, Promise<unknown>>
  #opened?: Account
  /** This and the key are set by `open`. Reading ahead needs neither. */
  account!: Account
  key?: AccountKey

  constructor(
    readonly tx: Writer,
    readonly owner: string,
    onlyWritesRecords: boolean,
  ) {
    if (onlyWritesRecords) this.#answers = new Map()
  }

  open(account: Account, key?: AccountKey): void {
    this.account = this.#opened = account
    this.key = key
  }

  /**
   * Reads the records and the entries at these keys in one go. With `betsOnMinted`, a minted key is taken to
   * have none. If it has, its insert breaks a primary key and the transaction fails.
   */
  async preload(keys: WrittenKey[], betsOnMinted = false): Promise<void> {
    const reads: Promise<unknown>[] = []
    for (const key of keys) {
      reads.push(this.#readCollection(key.collection))
      if (!key.rkey) continue
      const [id, owned] = [idOf(key), this.#owned(key)]
      if (betsOnMinted && key.isMinted) {
        this.#heads.set(id, undefined)
        this.#entries.set(id, new Map())
        continue
      }
      reads.push(
        this.tx.find(lookupHead, owned).then(([head]) => this.#heads.set(id, head)),
        this.tx
          .find(lookupEntries, owned)
          .then((entries) =>
            this.#entries.set(id, new Map(entries.map((entry) => [entry.grantee, entry]))),
          ),
      )
    }
    await Promise.all(reads)
  }

  async head(key: Key): Promise<StampedHead | undefined> {
    const id = idOf(key)
    return this.#heads.has(id)
      ? this.#heads.get(id)
      : this.tx.first(selectStampedHead, this.#owned(key))
  }

  async entries(key: Key): Promise<Entry[]> {
    const known = this.#entries.get(idOf(key))
    return known ? [...known.values()] : this.tx.all(selectEntries, this.#owned(key))
  }

  async entry(key: Key & { grantee: string }): Promise<Entry | undefined> {
    const known = this.#entries.get(idOf(key))
    return known
      ? known.get(key.grantee)
      : this.tx.first(selectOneEntry, { ...this.#owned(key), grantee: key.grantee })
  }

  /** The writers of records and of entries must tell of each change. */
  forgetHead(key: Key): void {
    this.#heads.delete(idOf(key))
  }

  noteEntry(key: Key & { grantee: string }, entry?: Entry): void {
    const known = this.#entries.get(idOf(key))
    if (entry) known?.set(key.grantee, entry)
    else known?.delete(key.grantee)
  }

  /** For what no write to a record changes, such as a clique, or what needs doing only once for them all. */
  once<T>(name: string, work: () => Promise<T>): Promise<T> {
    const answer = (this.#answers?.get(name) as Promise<T> | undefined) ?? work()
    this.#answers?.set(name, answer)
    return answer
  }

  async collection(collection: string): Promise<Collection> {
    const key = { owner: this.owner, collection }
    const row = this.#collections.get(collection) ??
      (await this.#readCollection(collection)) ?? {
        ...key,
        epoch: newEpoch(),
        seq: 0,
        pruned_seq: 0,
        record_count: 0,
        touched_at: 0,
        config: '',
        traced_seq: 0,
      }
    this.#collections.set(collection, row)
    return row
  }

  async save(): Promise<void> {
    if (this.account === this.#opened) return
    await this.tx.gather(updateAccounts, this.account)
    for (const row of this.#collections.values()) await this.tx.gather(upsertCollections, row)
  }

  #readCollection(collection: string): Promise<Collection | undefined> {
    const row =
      this.#readCollections.get(collection) ??
      this.tx.find(lookupCollection, { owner: this.owner, collection }).then(([found]) => found)
    this.#readCollections.set(collection, row)
    return row
  }

  #owned({ collection, rkey }: Key): RecordKey {
    return { owner: this.owner, collection, rkey }
  }
}
