import { sql } from 'kysely'
import { invalid } from '../errors.js'
import type { Schema } from './sql/schema.js'
import { type Slots, matches, statement } from './sql/statement.js'
import { selectByKey } from './sql/tables.js'

type WriterRow = Schema['writer']

export type Quota = Pick<Schema['account'], 'quota' | 'is_home'>

export interface StorageDefaults {
  quotaBytes?: number
  homeBytes?: number
  writerBytes?: number
}

const BYTES_PER_ITEM = 250
const FEWEST_ITEMS = 2000

export const selectWriter = selectByKey('writer')

export const addToWriter = statement(
  (p: Slots<WriterRow>) => sql<{ bytes: number }>`
    insert into writer (owner, did, bytes) values (${p.owner}, ${p.did}, ${p.bytes})
    on conflict (owner, did) do update set bytes = writer.bytes + excluded.bytes returning bytes`,
)

export const deleteWriter = statement((p: Slots<Omit<WriterRow, 'bytes'>>, db) =>
  db.deleteFrom('writer').where(matches(p, 'owner', 'did')),
)

/** How much an account may hold, and how much of that may be from any one other account. */
export class StorageLimits {
  readonly quota?: number
  readonly perWriter: number
  /** For a home. */
  readonly items: number

  constructor({ quotaBytes, homeBytes, writerBytes = Infinity }: StorageDefaults, account?: Quota) {
    this.quota = account?.quota ?? (account?.is_home ? homeBytes : quotaBytes)
    this.perWriter = Math.min(writerBytes, Math.floor((this.quota ?? Infinity) / 4))
    const items = Math.max(FEWEST_ITEMS, Math.floor((this.quota ?? Infinity) / BYTES_PER_ITEM))
    this.items = account?.is_home ? items : Infinity
  }

  assertAccountFits(bytes: number): void {
    if (this.quota !== undefined && bytes > this.quota) throw quotaExceeded(this.quota)
  }

  assertItemsFit(count: number): void {
    if (count <= this.items) return
    throw invalid(
      `This home holds at most ${this.items} records, blobs, entries, cliques and members in all. A steward can delete some, or the operator can raise its quota`,
      'QuotaExceeded',
    )
  }

  assertWriterFits(bytes: number): void {
    if (bytes <= this.perWriter) return
    throw invalid(
      `One writer may store at most ${this.perWriter} bytes here. Earlier versions count too, also of deleted records, and only the owner can free those, with purgeVersions`,
      'WriterLimitExceeded',
    )
  }
}

export function quotaExceeded(quota: number): Error {
  return invalid(
    `This would pass the account's quota of ${quota} bytes. Its owner can make room by deleting records and with purgeVersions, or the operator can raise it`,
    'QuotaExceeded',
  )
}
