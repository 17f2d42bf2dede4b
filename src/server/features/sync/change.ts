import type { RecordKey } from '../../../protocol/ids.js'
import { LIMITS } from '../../limits.js'
import type { ReadableRecord } from '../records/record-query.js'

/** `transaction` is set if the record has changed together with others since the replica's last page. */
export type Change =
  | ({ action: 'put'; transaction?: number } & ReadableRecord)
  | ({ action: 'remove'; transaction?: number } & RecordKey)
  | { action: 'reset'; owner: string }

/** Says that a page, with those before it, holds all of an owner's transactions up to this one. */
export interface SeenThrough {
  did: string
  transaction: number
}

/** For each owner, the highest number among the changes. */
export function newestTransactions(changes: Change[]): Map<string, number> {
  const newest = new Map<string, number>()
  for (const change of changes) {
    const transaction = (change.action !== 'reset' && change.transaction) || 0
    if (transaction > (newest.get(change.owner) ?? 0)) newest.set(change.owner, transaction)
  }
  return newest
}

/** The changes of one answer, up to its limits. */
export class ChangePage {
  readonly changes: Change[] = []

  /** Pages that go in one answer share `used`. */
  constructor(
    private readonly limit: number,
    private readonly byteLimit: number = LIMITS.pageBytes,
    private readonly used = { bytes: 0 },
  ) {}

  get room(): number {
    return this.used.bytes >= this.byteLimit ? 0 : this.limit - this.changes.length
  }

  add(change: Change): void {
    this.changes.push(change)
    if (change.action === 'put') this.used.bytes += Buffer.byteLength(change.json)
  }
}
