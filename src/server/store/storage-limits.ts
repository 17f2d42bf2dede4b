import { sql } from 'kysely'
import { invalid } from '../errors.js'
import type { Schema } from './sql/schema.js'
import { type Slots, matches, statement } from './sql/statement.js'
import { selectByKey } from './sql/tables.js'

type WriterRow = Schema['writer']

export interface StorageDefaults {
  quotaBytes?: number
  writerBytes?: number
}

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

  constructor(
    { quotaBytes, writerBytes = Infinity }: StorageDefaults,
    account?: { quota: number | null },
  ) {
    this.quota = account?.quota ?? quotaBytes
    this.perWriter = Math.min(writerBytes, Math.floor((this.quota ?? Infinity) / 4))
  }

  assertAccountFits(bytes: number): void {
    if (this.quota !== undefined && bytes > this.quota) throw quotaExceeded(this.quota)
  }

  assertWriterFits(bytes: number): void {
    if (bytes <= this.perWriter) return
    throw invalid(
      `One writer may store at most ${this.perWriter} bytes in this owner's account`,
      'WriterLimitExceeded',
    )
  }
}

export function quotaExceeded(quota: number): Error {
  return invalid(`This would pass the account's quota of ${quota} bytes`, 'QuotaExceeded')
}
