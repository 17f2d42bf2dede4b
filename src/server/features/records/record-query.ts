import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { type Viewpoint, presentWorld, roleOf } from '../../access/rule.js'
import { reading } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Grant } from '../grants/entries.js'
import type { Origins } from './record-rows.js'

/** A record that has passed the access rule. `json` is its value, ready to send. */
export interface ReadableRecord extends RecordKey {
  cid: string
  json: string
  /** Microseconds. */
  updatedAt: number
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

const selectIfAllowed = reading(
  'record',
  statement((p: Slots<RecordKey & Viewpoint>, _, dialect) => {
    const foreign = sql`${sql.raw(dialect.pinned('share_foreign', 'share s'))} where s.is_foreign = 1
    and s.collection = ${p.collection} and s.owner = ${p.owner} and ${dialect.via('share_foreign', 's')}`
    return sql<Row>`
    with judged as materialized (select ${roleOf(p, presentWorld(p, dialect))} as role)
    select r.cid, r.json, r.updated_at, r.created_by, r.updated_by, r.clique, judged.role, ${dialect.hasRow(foreign)} as has_foreign
    from judged left join record r
      on judged.role is not null and r.owner = ${p.owner} and r.collection = ${p.collection} and r.rkey = ${p.rkey} and r.taken_down = 0`
  }),
)

/** One statement, so the grants, the members and the record are all of the same instant. */
export async function readRecord(
  db: Reader,
  viewpoint: Viewpoint,
  { owner, collection, rkey }: RecordKey,
): Promise<Reading> {
  const row = (await db.first(selectIfAllowed, { owner, collection, rkey, ...viewpoint }))!
  const {
    cid,
    json,
    role,
    updated_at: updatedAt,
    created_by: createdBy,
    updated_by: updatedBy,
    clique,
  } = row
  const record =
    cid && role !== null
      ? { owner, collection, rkey, cid, json, updatedAt, createdBy, updatedBy, clique, role }
      : undefined
  return { allowed: role !== null, record, hasForeignGrants: Boolean(row.has_foreign) }
}

export async function mayReadCollection(
  db: Reader,
  viewpoint: Viewpoint,
  owner: string,
  collection: string,
): Promise<boolean> {
  return (await readRecord(db, viewpoint, { owner, collection, rkey: '' })).allowed
}
