import { sql } from 'kysely'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import type { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { STILL_CURRENT } from '../../access/past-access.js'
import { localPrincipal } from '../../access/principals.js'
import { invalidCursor } from '../../errors.js'
import { type Page, formatMicros, parseKeyCursor } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { Clock } from '../../util/clock.js'
import type { ReadLog } from '../audit/read-log.js'
import { valueOfVersion, visibleVersions } from './version-query.js'

type Deleted = Plain<network.habitat.repo.listDeleted.Record>

const selectDeletions = statement(
  (p: Slots<RecordKey & { at: number; limit: number }>, _, dialect) => sql<{
    rkey: string
    at: number
  }>`
    select rkey, at from ${sql.raw(dialect.pinned('deletion_by_time', 'version v'))}
    where ${matches(p, 'owner', 'collection')} and cid = '' and (at, rkey) < (${p.at}, ${p.rkey})
      and ${dialect.via('deletion_by_time', 'v')}
    order by at desc, rkey desc limit ${int(p.limit)}`,
)

/** Shows owners the records that they can still restore. */
export class DeletedList {
  constructor(
    private readonly db: Database,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
    private readonly clock: Clock,
  ) {}

  async list(
    caller: Caller,
    collection: string,
    limit: number,
    cursor?: string,
  ): Promise<Page<Deleted>> {
    caller.scopes.assertRead(collection)
    const owner = caller.did
    const [at = '', rkey = ''] = parseKeyCursor(cursor, 2)
    if (cursor !== undefined && !/^\d{1,16}$/.test(at)) throw invalidCursor()
    const read = async (tx: Reader): Promise<Page<Deleted>> => {
      const from = { owner, collection, rkey, at: at ? Number(at) : STILL_CURRENT }
      const rows = await tx.all(selectDeletions, { ...from, limit: limit + 1 })
      const items: Deleted[] = []
      const pause = pacer()
      let bytes = 0
      for (const [index, row] of rows.entries()) {
        const before = rows[index - 1]
        if (index === limit || bytes > LIMITS.pageBytes - LIMITS.jsonBytes)
          return { items, cursor: `${before!.at},${before!.rkey}` }
        const found = await this.#ifStillDeleted(tx, { owner, collection, rkey: row.rkey }, row.at)
        if (found) items.push(found.record)
        bytes += found?.size ?? 0
        await pause()
      }
      return { items }
    }
    this.readLog.noteList(personOf(caller).did, [owner], collection)
    return this.limiter.run(owner, () => this.db.snapshot(read))
  }

  async #ifStillDeleted(
    tx: Reader,
    key: RecordKey,
    at: number,
  ): Promise<{ record: Deleted; size: number } | undefined> {
    const principal = localPrincipal(key.owner, this.clock.now())
    const [newest, before] = await visibleVersions(
      tx,
      { ...key, ...principal, before: STILL_CURRENT },
      2,
    )
    if (newest?.at !== at) return undefined
    const last = before?.cid && before.until === at ? before : undefined
    const record = {
      uri: recordUri(key),
      deletedAt: formatMicros(at),
      deletedBy: newest.updated_by || key.owner,
      clique: newest.clique || undefined,
      cid: last?.cid,
      value: last && JSON.parse(await valueOfVersion(tx, key, last)),
    }
    return { record, size: last?.size ?? 0 }
  }
}
