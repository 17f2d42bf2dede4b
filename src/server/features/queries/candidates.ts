// Walks the records that might match. Only those that pass the rule come out, so that what a reader
// may not see uses none of a request's budget, and shows in no page, count or cursor.
import { type RawBuilder, sql } from 'kysely'
import type { ListPosition } from '../../../protocol/list-order.js'
import type { QueryPosition } from '../../../protocol/query-pages.js'
import { mayRead, currentState, type Principal } from '../../access/rule.js'
import { reading } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import { int, LAST_TEXT, type Slots, statement } from '../../store/sql/statement.js'
import { pacer } from '../../util/async.js'
import { isListField, isWordField, OVERFLOW, type Term } from '../indexes/terms.js'
import { tokenOf } from '../indexes/word-rows.js'
import { listLocal } from '../records/list-local.js'
import type { ListedRow } from '../records/list-streams.js'
import { type ReadableRecord, originsOf, readRecord } from '../records/record-query.js'
import type { Driver, Range } from './drivers.js'
import { fewGrants, grantedKeys, type Grants } from './granted-keys.js'
import { keysWithWord } from './word-matches.js'

/** `key` is the index's term here, and empty in a walk of the whole collection. */
export type Candidate = ReadableRecord & QueryPosition

type Key = { term: string; rkey: string }
type Span = Key & {
  owner: string
  collection: string
  field: string
  low: string
  grantees: string[]
  limit: number
}

const CHUNK = { first: 64, largest: 256 }
const INLINE_BYTES = 8000

const isInSpan = (p: Slots<Span>): RawBuilder<boolean> =>
  sql`t.term >= ${p.low} and (t.term, t.rkey) < (${p.term}, ${p.rkey})`

const selectKeys = statement(
  (p: Slots<Span>) => sql<Key>`
  select t.term, t.rkey from term t where t.owner = ${p.owner} and t.field = ${p.field} and ${isInSpan(p)}
  order by t.term desc, t.rkey desc limit ${int(p.limit)}`,
)

const selectKeysOfTerm = statement(
  (p: Slots<Span>) => sql<Key>`
  select t.term, t.rkey from term t where t.owner = ${p.owner} and t.field = ${p.field} and t.term = ${p.low} and t.rkey < ${p.rkey}
  order by t.rkey desc limit ${int(p.limit)}`,
)

const selectGrantedKeys = (isOneTerm: boolean) =>
  statement((p: Slots<Span>, _, dialect) => {
    const ofRecord = sql`t.owner = ${p.owner} and t.field = ${p.field} and t.rkey = g.rkey`
    const term = isOneTerm
      ? dialect.lookUp('term t', sql`${ofRecord} and t.term = ${p.low}`)
      : dialect.lookUp(
          dialect.pinned('term_by_record', 'term t'),
          sql`${ofRecord} and t.field < 'a' and ${dialect.via('term_by_record', 't')}`,
        )
    return sql<Key>`
      select distinct t.term, t.rkey from ${grantedKeys(p, dialect)} ${term}
      where t.term || '' >= ${p.low} and (t.term || '', t.rkey || '') < (${p.term}, ${p.rkey})
      order by t.term desc, t.rkey desc limit ${int(p.limit)}`
  })

const KEYS = {
  all: [selectKeys, selectKeysOfTerm],
  granted: [selectGrantedKeys(false), selectGrantedKeys(true)],
} as const

const selectReadable = reading(
  'record',
  statement(
    (p: Slots<Principal & { owner: string; collection: string; rkeys: string[] }>, _, dialect) => {
      const target = { owner: p.owner, collection: p.collection, rkey: sql<string>`r.rkey` }
      return sql<ListedRow>`
    select r.rkey, r.cid, r.size, r.updated_at, r.created_by, r.updated_by, r.clique, r.received_at,
      case when r.size <= ${sql.lit(INLINE_BYTES)} then r.json end as json
    from ${dialect.itemsOf(p.rkeys)} k ${dialect.lookUp('record r', sql`r.owner = ${p.owner} and r.collection = ${p.collection} and r.rkey = k.value`)}
    where r.taken_down = 0 and ${mayRead(target, currentState(p, dialect))}`
    },
  ),
)

export class Candidates {
  readonly #pause = pacer()
  readonly #grants = new Map<string, Grants | undefined>()

  /** `tx` must be a snapshot. */
  constructor(
    private readonly tx: Reader,
    private readonly principal: Principal,
    private readonly collection: string,
    /** How many records are likely to be wanted. */
    private readonly wanted = CHUNK.first,
  ) {}

  async *ofOwners(owners: string[], from?: ListPosition): AsyncGenerator<Candidate> {
    const { tx, principal, collection } = this
    for (
      let after = from, limit = Math.min(this.wanted, CHUNK.first);
      ;
      limit = Math.min(2 * limit, CHUNK.largest)
    ) {
      const { records, hasMore } = await listLocal(tx, principal, owners, {
        collection,
        after,
        limit,
      })
      for (const record of records) {
        yield Object.assign(record, { key: '' })
        await this.#pause()
      }
      if (!hasMore) return
      after = records.at(-1)
    }
  }

  ofIndex(owner: string, driver: Driver, from?: QueryPosition): AsyncGenerator<Candidate> {
    const indexed = this.#inRanges(owner, driver.ranges, from)
    const [term = '', , field = ''] = driver.ranges[0] ?? []
    if (!isListField(field) && !isWordField(field)) return indexed
    // These look for one term, which any record with an overflow row may hold too.
    if (from && from.key < term) return indexed
    const overflowing = this.#inRanges(
      owner,
      [[OVERFLOW, OVERFLOW, field]],
      from?.key === term ? { ...from, key: OVERFLOW } : undefined,
    )
    return merged(indexed, overflowing, term)
  }

  async *#inRanges(
    owner: string,
    ranges: Range[],
    from?: QueryPosition,
  ): AsyncGenerator<Candidate> {
    const grants = await this.#fewGrants(owner)
    const grantees = grants?.grantees
    // Among records with one key, this owner's may still be to come.
    const start = from && { term: from.key, rkey: owner > from.owner ? `${from.rkey} ` : from.rkey }
    let limit = Math.min(this.wanted, CHUNK.first)
    for (const [low, high, field] of ranges) {
      if (start && start.term < low) continue
      if (isWordField(field) && low !== OVERFLOW) {
        const below = start?.term === low ? start.rkey : LAST_TEXT
        return yield* this.#withWord(owner, { field, term: low }, below, grants)
      }
      const select = KEYS[grantees ? 'granted' : 'all'][low === high ? 1 : 0]
      for (
        let at: Key | undefined =
          start && start.term <= high ? start : { term: high, rkey: LAST_TEXT };
        at;
      ) {
        const span: Span = {
          ...at,
          owner,
          collection: this.collection,
          field,
          low,
          grantees: grantees ?? [],
          limit,
        }
        // A rare term is quicker to read whole than to look for in each granted record.
        const rare =
          grantees && low === high ? await this.tx.all(selectKeysOfTerm, span) : undefined
        const keys: Key[] = rare && rare.length < limit ? rare : await this.tx.all(select, span)
        yield* this.atKeys(keys.map(({ term, rkey }) => ({ key: term, rkey, owner })))
        at = keys[limit - 1]
        if (at) limit = Math.min(2 * limit, CHUNK.largest)
        await this.#pause()
      }
    }
  }

  /** In the same order, less those that the reader may not see. */
  async *atKeys(positions: QueryPosition[]): AsyncGenerator<Candidate> {
    const { tx, principal, collection } = this
    const rows = new Map<string, Map<string, ListedRow>>()
    for (const [owner, own] of Map.groupBy(positions, (position) => position.owner)) {
      const found = await tx.all(selectReadable, {
        ...principal,
        owner,
        collection,
        rkeys: own.map(({ rkey }) => rkey),
      })
      rows.set(owner, new Map(found.map((row) => [row.rkey, row])))
    }
    for (const { key, rkey, owner } of positions) {
      const row = rows.get(owner)!.get(rkey)
      if (!row) continue
      const json =
        row.json ?? (await readRecord(tx, principal, { owner, collection, rkey })).record!.json
      yield { key, owner, collection, rkey, json, cid: row.cid, ...originsOf(row) }
      await this.#pause()
    }
  }

  async *#withWord(
    owner: string,
    word: Term,
    below: string,
    grants?: Grants,
  ): AsyncGenerator<Candidate> {
    const wanted = { owner, field: word.field, token: tokenOf(owner, word), below }
    let limit = Math.min(this.wanted, CHUNK.first)
    for await (const rkeys of keysWithWord(this.tx, wanted, grants)) {
      for (; rkeys.length > 0; limit = Math.min(2 * limit, CHUNK.largest)) {
        yield* this.atKeys(rkeys.splice(0, limit).map((rkey) => ({ key: word.term, rkey, owner })))
        await this.#pause()
      }
      await this.#pause()
    }
  }

  async #fewGrants(owner: string): Promise<Grants | undefined> {
    if (!this.#grants.has(owner))
      this.#grants.set(owner, await fewGrants(this.tx, this.principal, owner, this.collection))
    return this.#grants.get(owner)
  }
}

/** Joins two walks of one owner that each go from the highest record key down, as the walk of `key`. */
async function* merged(
  first: AsyncGenerator<Candidate>,
  second: AsyncGenerator<Candidate>,
  key: string,
): AsyncGenerator<Candidate> {
  let other = await second.next()
  for await (const candidate of first) {
    for (; !other.done && other.value.rkey >= candidate.rkey; other = await second.next())
      if (other.value.rkey > candidate.rkey) yield { ...other.value, key }
    yield candidate
  }
  for (; !other.done; other = await second.next()) yield { ...other.value, key }
}
