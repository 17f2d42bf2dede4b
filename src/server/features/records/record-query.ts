import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { type Viewpoint, mayRead, presentWorld } from '../../access/rule.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Grant } from '../grants/entries.js'

/** A record that has passed the access rule. `json` is its value, ready to send. */
export interface ReadableRecord extends RecordKey {
  cid: string
  json: string
  /** Microseconds. */
  updatedAt: number
  grantees?: Grant[]
}

const selectIfAllowed = statement(
  (p: Slots<RecordKey & Viewpoint>, _, dialect) =>
    sql<{ cid: string | null; json: string; updated_at: number }>`
      select r.cid, r.json, r.updated_at
      from (select 1 as one where ${mayRead(p, presentWorld(p, dialect))}) allowed
      left join record r on r.owner = ${p.owner} and r.collection = ${p.collection}
        and r.rkey = ${p.rkey} and r.taken_down = 0`,
)

/** One statement, so the grants, the members and the record are all of the same instant. */
export async function readRecord(
  db: Reader,
  viewpoint: Viewpoint,
  { owner, collection, rkey }: RecordKey,
): Promise<{ allowed: boolean; record?: ReadableRecord }> {
  const row = await db.first(selectIfAllowed, { owner, collection, rkey, ...viewpoint })
  if (!row?.cid) return { allowed: row !== undefined }
  const { cid, json, updated_at: updatedAt } = row
  return { allowed: true, record: { owner, collection, rkey, cid, json, updatedAt } }
}

export async function mayReadCollection(
  db: Reader,
  viewpoint: Viewpoint,
  owner: string,
  collection: string,
): Promise<boolean> {
  return (await readRecord(db, viewpoint, { owner, collection, rkey: '' })).allowed
}
