import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import { invalid } from '../errors.js'
import { blobNotFound, selectBlob, upsertBlob } from '../features/blobs/blob-rows.js'
import { setRecordTakedown } from '../features/records/record-rows.js'
import { setVersionsTakedown } from '../features/records/version-rows.js'
import { type Page, parseKeyCursor, toPage } from '../formats/identifiers.js'
import { type Directory, repoNotFound } from '../peers/directory.js'
import type { Reader } from '../store/sql/database.js'
import { LAST_TEXT, type Slots, int, statement } from '../store/sql/statement.js'
import type { Quota } from '../store/storage-limits.js'
import type { Transactor } from '../store/transactor.js'
import { WriteContext } from '../store/write-context.js'
import { chunked } from '../util/async.js'

export interface Usage {
  did: string
  bytes: number
  records: number
  quota?: number
  movedTo?: string
}

const DID_LOOKUPS_AT_ONCE = 20

const selectUsage = statement(
  (p: Slots<{ after: string; low: string; high: string; limit: number }>) =>
    sql<{ owner: string; bytes: number; records: number } & Quota>`
      select owner, bytes, quota, is_home, (select cast(coalesce(sum(record_count), 0) as bigint)
        from collection c where c.owner = account.owner) as records
      from account where owner > ${p.after} and owner between ${p.low} and ${p.high}
      order by owner limit ${int(p.limit)}`,
)

/** What an operator can see and do. Nothing here returns content. */
export class Operator {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
  ) {}

  async usage(did: string | undefined, limit: number, cursor?: string): Promise<Page<Usage>> {
    const [after = ''] = parseKeyCursor(cursor, 1)
    const rows = await this.db.all(selectUsage, {
      after,
      low: did ?? '',
      high: did ?? LAST_TEXT,
      limit: limit + 1,
    })
    const usage = rows.map((row): Usage => ({
      did: row.owner,
      bytes: row.bytes,
      records: row.records,
      quota: this.transactor.limitsOf(row).quota,
    }))
    for (const batch of chunked(usage, DID_LOOKUPS_AT_ONCE)) {
      await Promise.all(
        batch.map(async (row) => (row.movedTo = await this.directory.newHostOf(row.did))),
      )
    }
    return toPage(usage, limit, (row) => [row.did])
  }

  setQuota(owner: string, quota: number | null): Promise<void> {
    return this.#write(owner, async ({ account }) => void (account.quota = quota))
  }

  setRecordTakedown(key: RecordKey, applied: boolean): Promise<void> {
    return this.#write(key.owner, async (ctx) => {
      const record = await ctx.head(key)
      const hasVersions = await setVersionsTakedown(ctx, key, applied)
      if (!record && !hasVersions) throw invalid('There is no such record', 'RecordNotFound')
      if (record && Boolean(record.taken_down) !== applied)
        await setRecordTakedown(ctx, record, applied)
    })
  }

  setBlobTakedown(owner: string, cid: string, applied: boolean): Promise<void> {
    return this.#write(owner, async ({ tx }) => {
      const blob = await tx.first(selectBlob, { owner, cid })
      if (!blob) throw blobNotFound(cid)
      await tx.run(upsertBlob, { ...blob, taken_down: applied ? 1 : 0 })
    })
  }

  async #write(owner: string, change: (ctx: WriteContext) => Promise<void>): Promise<void> {
    if (!(await this.directory.keepsDataOf(owner))) throw repoNotFound()
    await this.transactor.transact(owner, change)
  }
}
