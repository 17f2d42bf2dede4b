import type { RecordKey } from '../../../protocol/ids.js'
import type { Viewpoint } from '../../access/rule.js'
import { isPlain, plainViewpoint } from '../../access/viewpoints.js'
import { isNamed } from '../../errors.js'
import type { Database } from '../../store/sql/database.js'
import { chunked } from '../../util/async.js'
import { Batcher } from '../../util/batcher.js'
import { type Reading, readRecord, readRecords } from './record-query.js'

type Get = RecordKey & { reader: string }

const GETS_PER_STATEMENT = 50

/** Gets that arrive together share a statement. None joins one that has left, so each is judged after it began. */
export class SharedGets {
  readonly #batcher = new Batcher<Get, Reading>((_, gets) =>
    chunked(gets, GETS_PER_STATEMENT).flatMap((some) => this.#read(some)),
  )

  constructor(private readonly db: Database) {}

  read(viewpoint: Viewpoint, key: RecordKey): Promise<Reading> {
    if (!isPlain(viewpoint)) return readRecord(this.db, viewpoint, key)
    return this.#batcher.add('', { ...key, reader: viewpoint.reader })
  }

  #read(gets: Get[]): Promise<Reading>[] {
    const alone = (get: Get): Promise<Reading> =>
      readRecord(this.db, plainViewpoint(get.reader), get)
    if (gets.length === 1) return gets.map(alone)
    const readings = readRecords(this.db, gets)
    // One damaged record must not fail the others.
    return gets.map((get, index) =>
      readings.then(
        (all) => all[index]!,
        (error) => (isNamed(error, 'StoreUnavailable') ? Promise.reject(error) : alone(get)),
      ),
    )
  }
}
