import { type RawBuilder, sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { localPrincipal } from '../../access/principals.js'
import { type Principal, currentState, roleOf } from '../../access/rule.js'
import { hasForeignGrants } from '../../access/shares.js'
import { LARGE_BYTES } from '../../limits.js'
import { reading } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import type { Dialect } from '../../store/sql/dialect.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, statement, text } from '../../store/sql/statement.js'
import type { Grant } from '../grants/entries.js'
import { receivedAtOf } from '../indexes/queried.js'
import type { Origins } from './record-rows.js'

/** A record that has passed the access rule. `json` is its value, ready to send. */
export interface ReadableRecord extends RecordKey {
  cid: string
  json: string
  /** Microseconds, as is the next. */
  updatedAt: number
  /** Missing for a version, and from a host of an earlier release. */
  receivedAt?: number
  grantees?: Grant[]
  /** This and the next are empty or missing for the owner. */
  createdBy?: string
  updatedBy?: string
  clique?: string
  /** The reader's, when they asked for this one record. */
  role?: Rank
}

export interface Reading {
  allowed: boolean
  record?: ReadableRecord
  /** Whether the owner grants to other people's cliques in this collection. */
  hasForeignGrants?: boolean
}

type Row = Origins & {
  cid: string | null
  json: string
  updated_at: number
  role: Rank | null
  has_foreign: number | boolean
}

const COLUMNS = sql`r.cid, r.updated_at, r.created_by, r.updated_by, r.clique, r.received_at`

/** `asked` has a row for each read, with its `owner`, `collection`, `rkey` and `reader`. */
function selectJudged(
  p: Omit<Parameters<typeof currentState>[0], 'reader'>,
  asked: RawBuilder<unknown>,
  dialect: Dialect,
): RawBuilder<Row & { n: string }> {
  const target = {
    owner: sql<string>`k.owner`,
    collection: sql<string>`k.collection`,
    rkey: sql<string>`k.rkey`,
  }
  const state = currentState({ ...p, reader: sql`k.reader` }, dialect)
  const isAllowedRecord = sql`j.role is not null and r.owner = j.owner and r.collection = j.collection and r.rkey = j.rkey and r.taken_down = 0`
  return sql`
    select j.n, j.owner, j.collection, j.rkey, j.role, ${COLUMNS},
      case when r.size < ${sql.lit(LARGE_BYTES)} then r.json end as json, ${hasForeignGrants(sql`j.owner`, sql`j.collection`, dialect)} as has_foreign
    from (select k.*, ${roleOf(target, state)} as role from (${asked}) k ${dialect.fence}) j
    ${dialect.lookUpIfAny('record r', isAllowedRecord)}`
}

const selectIfAllowed = reading(
  'record',
  statement(
    (p: Slots<RecordKey & Principal>, _, dialect) => sql<Row>`
    select ${COLUMNS}, r.json, judged.role, ${hasForeignGrants(p.owner, p.collection, dialect)} as has_foreign
    from (select ${roleOf(p, currentState(p, dialect))} as role ${dialect.fence}) judged left join record r on judged.role is not null
      and r.owner = ${p.owner} and r.collection = ${p.collection} and r.rkey = ${p.rkey} and r.taken_down = 0`,
  ),
)

const selectSeveral = reading(
  'record',
  statement((p: Slots<Principal & { reads: string }>, _, dialect) => {
    const asked = sql`select value ->> 0 as n, value ->> 1 as owner, value ->> 2 as collection, value ->> 3 as rkey, value ->> 4 as reader from ${dialect.tuplesOf(p.reads)} t`
    return selectJudged({ now: p.now, namedOnly: p.namedOnly }, asked, dialect)
  }),
)

const selectAtKeys = reading(
  'record',
  statement((p: Slots<Principal & Omit<RecordKey, 'rkey'> & { rkeys: string[] }>, _, dialect) => {
    const { now, namedOnly, hostedCliques, vouchedCliques, vouchedRoles } = p
    const asked = sql`select value as n, ${text(p.owner)} as owner, ${text(p.collection)} as collection, value as rkey, ${text(p.reader)} as reader from ${dialect.itemsOf(p.rkeys)} t`
    return selectJudged(
      { now, namedOnly, hostedCliques, vouchedCliques, vouchedRoles },
      asked,
      dialect,
    )
  }),
)

/** One statement, so the grants, the members and the record are all of the same instant. */
export async function readRecord(
  db: Reader,
  principal: Principal,
  key: RecordKey,
): Promise<Reading> {
  const { owner, collection, rkey } = key
  return toReading(
    key,
    (await db.first(selectIfAllowed, { owner, collection, rkey, ...principal }))!,
  )
}

/** As `readRecord` from each reader's local principal, in one statement. Undefined for a large record. */
export async function readRecords(
  db: Reader,
  reads: (RecordKey & { reader: string })[],
  now: number,
): Promise<(Reading | undefined)[]> {
  const tuples = reads.map(({ owner, collection, rkey, reader }, n) => [
    n,
    owner,
    collection,
    rkey,
    reader,
  ])
  const readings: (Reading | undefined)[] = []
  for (const row of await db.all(selectSeveral, {
    ...localPrincipal('', now),
    reads: JSON.stringify(tuples),
  }))
    if (row.cid === null || row.json !== null)
      readings[Number(row.n)] = toReading(reads[Number(row.n)]!, row)
  return readings
}

/** Judges several records in one statement, and gives a way to take each. A large value is read only then. `tx` must be a snapshot. */
export async function readAhead(
  tx: Reader,
  principal: Principal,
  { owner, collection }: Omit<RecordKey, 'rkey'>,
  rkeys: string[],
): Promise<(rkey: string) => Promise<Reading>> {
  const params = { ...principal, owner, collection, rkeys }
  const rows = rkeys.length > 0 ? await tx.all(selectAtKeys, params) : []
  const byKey = new Map(rows.map((row) => [row.n, row]))
  return async (rkey) => {
    const [key, row] = [{ owner, collection, rkey }, byKey.get(rkey)]
    const isWhole = row && (row.cid === null || row.json !== null)
    return isWhole ? toReading(key, row) : readRecord(tx, principal, key)
  }
}

export function originsOf(
  row: Origins & { updated_at: number },
): Pick<ReadableRecord, 'updatedAt' | 'receivedAt' | 'createdBy' | 'updatedBy' | 'clique'> {
  return {
    updatedAt: row.updated_at,
    receivedAt: receivedAtOf(row),
    createdBy: row.created_by,
    updatedBy: row.updated_by,
    clique: row.clique,
  }
}

function toReading({ owner, collection, rkey }: RecordKey, row: Row): Reading {
  const { cid, json, role } = row
  const record =
    cid && role !== null
      ? { owner, collection, rkey, cid, json, role, ...originsOf(row) }
      : undefined
  return { allowed: role !== null, record, hasForeignGrants: Boolean(row.has_foreign) }
}

export async function mayReadCollection(
  db: Reader,
  principal: Principal,
  owner: string,
  collection: string,
): Promise<boolean> {
  return (await readRecord(db, principal, { owner, collection, rkey: '' })).allowed
}
