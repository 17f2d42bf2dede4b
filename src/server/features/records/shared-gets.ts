import type { RecordKey } from '../../../protocol/ids.js'
import { isPlain, localPrincipal } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { isNamed } from '../../errors.js'
import type { Database } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { chunked } from '../../util/async.js'
import { Batcher } from '../../util/batcher.js'
import type { Clock } from '../../util/clock.js'
import { type Reading, readRecord, readRecords } from './record-query.js'

type Get = RecordKey & { reader: string }

const GETS_PER_STATEMENT = 50

/** Gets that arrive together share a statement. None joins one that has left, so each is judged after it began. */
export class SharedGets {
  readonly #batcher = new Batcher<Get, Reading>((_, gets) =>
    chunked(gets, GETS_PER_STATEMENT).flatMap((some) => this.#read(some)),
  )

  constructor(
    private readonly db: Database,
    private readonly limiter: AccountLimiter,
    private readonly clock: Clock,
  ) {}

  read(principal: Principal, key: RecordKey): Promise<Reading> {
    if (!isPlain(principal))
      return this.limiter.run(principal.reader, () => readRecord(this.db, principal, key))
    return this.#batcher.add('', { ...key, reader: principal.reader })
  }

  #read(gets: Get[]): Promise<Reading>[] {
    const alone = (get: Get): Promise<Reading> =>
      readRecord(this.db, localPrincipal(get.reader, this.clock.now()), get)
    if (gets.length === 1) return gets.map(alone)
    const readings = readRecords(this.db, gets, this.clock.now())
    // One damaged record must not fail the others.
    return gets.map((get, index) =>
      readings.then(
        (all) => all[index] ?? this.limiter.run(get.reader, () => alone(get)),
        (error) => (isNamed(error, 'StoreUnavailable') ? Promise.reject(error) : alone(get)),
      ),
    )
  }
}
