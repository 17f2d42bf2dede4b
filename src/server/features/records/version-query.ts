import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { maySeeVersion } from '../../access/past-access.js'
import type { Viewpoint } from '../../access/rule.js'
import type { Reader } from '../../store/sql/database.js'
import { int, matches, type Slots, statement, text } from '../../store/sql/statement.js'
import { selectStoredValue } from '../indexes/term-rows.js'
import { selectVersion, type Version } from './version-rows.js'

export type SeenVersion = Pick<
  Version,
  'at' | 'until' | 'cid' | 'size' | 'created_by' | 'updated_by'
>

/** The `until` of the present version. */
export const STILL_CURRENT = Number.MAX_SAFE_INTEGER

interface Asked extends RecordKey, Viewpoint {
  before: number
  /** Empty for any. */
  cid: string
  limit: number
}

/** Newest first, with the record as it is now. */
export const selectSeenVersions = statement((p: Slots<Asked>, _, dialect) => {
  const columns = sql`owner, collection, rkey, seq, cid, size, created_by, updated_by, taken_down`
  const ofRecord = matches(p, 'owner', 'collection', 'rkey')
  return sql<SeenVersion>`
    select at, until, cid, size, created_by, updated_by from (
      select ${columns}, at, until from version where ${ofRecord}
      union all select ${columns}, updated_at, ${sql.lit(STILL_CURRENT)} from record where ${ofRecord}
    ) v
    where at < ${p.before} and (${text(p.cid)} = '' or cid = ${p.cid}) and ${maySeeVersion(p, dialect)}
    order by at desc limit ${int(p.limit)}`
})

/** For a version that `selectSeenVersions` has given in the same transaction. */
export async function valueOfVersion(
  tx: Reader,
  key: RecordKey,
  { at, until }: SeenVersion,
): Promise<string> {
  return (await (until === STILL_CURRENT
    ? tx.first(selectStoredValue, key)
    : tx.first(selectVersion, { ...key, at })))!.json
}
