import { positionOfUri } from '../../protocol/list-order.js'
import type { Queried } from '../../protocol/query.js'
import type { ReplicaRecord } from '../engine/replay.js'
import { ownerIn } from '../keys.js'
import { queryInput } from '../query-input.js'
import { FEW_CHANGES, KEPT_RESULTS, MOST_RESULTS } from '../tuning.js'
import type { Change } from '../types.js'
import { copyOf } from '../values.js'
import type { ListQuery } from './paths.js'
import { type Listable, Result } from './result.js'
import { type Reading, readValue, withDefaults } from './schema.js'

/** So that a record which is on its way is the newest. */
const NOT_YET_RECEIVED = '9999-12-31T23:59:59Z'

/** The records as the app sees them: parsed, in order, and the same objects until they change. */
export class View<T> {
  /** The engine's own, which the app must never get. */
  readonly #json = new Map<string, ReplicaRecord>()
  /** The app's copies, of those that the schema takes. */
  readonly #valid = new Map<string, Listable<ReplicaRecord<T>>>()
  /** The one that was read last comes last. */
  readonly #results = new Map<string, Result<ReplicaRecord<T>>>()

  constructor(
    private readonly find: (uri: string) => ReplicaRecord | undefined,
    private readonly reading: Reading<T> = {},
  ) {}

  get(uri: string): ReplicaRecord<T> | undefined {
    return this.#valid.get(uri)?.shown
  }

  list(given?: ListQuery): ReplicaRecord<T>[] {
    const query = given ? queryInput(given) : {}
    const id = JSON.stringify(query)
    const result = this.#results.get(id) ?? new Result(query, this.#valid)
    this.#results.delete(id)
    this.#results.set(id, result)
    if (this.#results.size > MOST_RESULTS) this.#results.delete(this.#results.keys().next().value!)
    return result.list()
  }

  invalid(): ReplicaRecord[] {
    return [...this.#json].flatMap(([uri, json]) => (this.#valid.has(uri) ? [] : copyOf(json)))
  }

  /** Gives what has changed for the app. */
  update(uris: Iterable<string>, find = this.find): Change[] {
    const changes: Change[] = []
    for (const uri of uris) {
      const [json, before] = [find(uri), this.#json.get(uri)]
      if (json) this.#json.set(uri, json)
      else this.#json.delete(uri)
      if (json === before || (json && before && JSON.stringify(json) === JSON.stringify(before)))
        continue
      const record = json && this.#parse(json)
      if (record) this.#valid.set(uri, record)
      else if (!this.#valid.delete(uri)) continue
      changes.push({
        action: record ? 'put' : 'remove',
        did: ownerIn(uri),
        uri,
        ...(record?.shown as object),
      })
    }
    if (changes.length > 0) this.#markStale(changes)
    return changes
  }

  clear(): Change[] {
    return this.update([...this.#json.keys()], () => undefined)
  }

  /** Most results are dropped only here, since React needs the same array for as long as nothing changes. */
  #markStale(changes: Change[]): void {
    for (const [id, { stale }] of this.#results) {
      if (this.#results.size > KEPT_RESULTS || stale.size + changes.length > FEW_CHANGES)
        this.#results.delete(id)
      else for (const { uri } of changes) stale.add(uri!)
    }
  }

  #parse(record: ReplicaRecord): Listable<ReplicaRecord<T>> | undefined {
    try {
      const { value, json } = readValue(record.value, this.reading)
      const { clique, createdBy = ownerIn(record.uri), receivedAt = NOT_YET_RECEIVED } = record
      let queried: Queried | undefined
      return {
        position: positionOfUri(record),
        shown: { ...record, value },
        queried: () =>
          (queried ??= { value: withDefaults(json, this.reading), clique, createdBy, receivedAt }),
      }
    } catch {
      return undefined
    }
  }
}
