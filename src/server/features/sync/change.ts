import type { RecordKey } from '../../../protocol/ids.js'
import { LIMITS } from '../../limits.js'
import type { ReadableRecord } from '../records/record-query.js'

/** `transaction` is set if the record has changed together with others since the replica's last page. */
export type Change =
  | ({ action: 'put'; transaction?: number } & ReadableRecord)
  | ({ action: 'remove'; transaction?: number } & RecordKey)
  | { action: 'reset'; owner: string }

/** The changes of one answer, up to its limits. */
export class ChangePage {
  readonly changes: Change[] = []
  #bytes = 0

  constructor(
    private readonly limit: number,
    private readonly byteLimit: number = LIMITS.pageBytes,
  ) {}

  get room(): number {
    return this.#bytes >= this.byteLimit ? 0 : this.limit - this.changes.length
  }

  add(change: Change): void {
    this.changes.push(change)
    if (change.action === 'put') this.#bytes += Buffer.byteLength(change.json)
  }
}
