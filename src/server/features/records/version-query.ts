import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { EndedEntries, isAsked, type VersionRange } from '../../access/ended-entries.js'
import { maySeeVersion, STILL_CURRENT } from '../../access/past-access.js'
import type { FoundEntries } from '../../access/past-state.js'
import type { Principal } from '../../access/rule.js'
import type { Reader } from '../../store/sql/database.js'
import { int, matches, type Slots, statement } from '../../store/sql/statement.js'
import { pacer } from '../../util/async.js'
import { selectStoredValue } from '../indexes/term-rows.js'
import { selectVersion, type Version, VERSION_HEAD } from './version-rows.js'

export type VisibleVersion = Pick<
  Version,
  'at' | 'until' | 'cid' | 'size' | 'created_by' | 'updated_by' | 'clique'
>

type Asked = RecordKey & VersionRange & Principal

const JUDGED_PER_STEP = 100

/** Those that the reader may see, newest first: the present value, and of the earlier ones only the newest `among`. */
const selectVisibleVersions = statement((p: Slots<Asked & FoundEntries>, _, dialect) => {
  const columns = sql`owner, collection, rkey, seq, cid, size, created_by, updated_by, clique, taken_down`
  return sql<VisibleVersion>`
    select at, until, cid, size, created_by, updated_by, clique from (
      select * from (
        select ${columns}, at, until from version where ${isAsked(p)} and at < ${p.before}
        order by at desc limit ${int(p.among)}) earlier
      union all select ${columns}, updated_at, ${sql.lit(STILL_CURRENT)} from record
      where ${isAsked(p)} and updated_at + 0 < ${p.before}
    ) v
    where ${maySeeVersion(p, dialect)} order by at desc`
})

/** The last value of a record, if its newest version is a deletion by `author`, who so could read it. */
export const selectDeletedBy = statement((p: Slots<RecordKey & { author: string }>) => {
  const isAtKey = matches(p, 'owner', 'collection', 'rkey')
  return sql<VisibleVersion>`
    with newest as (select ${VERSION_HEAD} from version where ${isAtKey} order by at desc limit 2)
    select v.* from newest v, newest d
    where d.cid = '' and d.updated_by = ${p.author} and v.until = d.at and v.at < d.at and v.cid <> '' and v.taken_down = 0`
})

export async function newestVisibleVersion(
  tx: Reader,
  asked: Asked,
): Promise<VisibleVersion | undefined> {
  const { found, times } = await new EndedEntries(tx, asked, asked.reader).forVersions(asked)
  // With the exact count it does not search again for versions that are not there.
  return tx.first(selectVisibleVersions, { ...asked, ...found, among: times.length })
}

/** Newest first, and at least `count` if there are that many. It passes hidden ones in short steps. */
export async function visibleVersions(
  tx: Reader,
  asked: Omit<Asked, 'cid' | 'among'>,
  count: number,
): Promise<VisibleVersion[]> {
  const visible: VisibleVersion[] = []
  const ended = new EndedEntries(tx, asked, asked.reader)
  const pause = pacer()
  let before: number | undefined = asked.before
  while (before !== undefined && visible.length < count) {
    const step: Asked = { ...asked, before, cid: '', among: JUDGED_PER_STEP }
    const { found, times } = await ended.forVersions(step)
    visible.push(...(await tx.all(selectVisibleVersions, { ...step, ...found })))
    before = times[JUDGED_PER_STEP - 1]
    await pause()
  }
  return visible
}

/** For a version that was found visible in the same transaction. */
export async function valueOfVersion(
  tx: Reader,
  key: RecordKey,
  { at, until }: VisibleVersion,
): Promise<string> {
  return (await (until === STILL_CURRENT
    ? tx.first(selectStoredValue, key)
    : tx.first(selectVersion, { ...key, at })))!.json
}
