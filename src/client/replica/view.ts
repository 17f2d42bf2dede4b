import { compareListed, positionOfUri } from '../../protocol/list-order.js'
import { compareQueried } from '../../protocol/query-pages.js'
import { parseQuery, type Query } from '../../protocol/query.js'
import { ownerIn } from '../keys.js'
import type { Change, RecordValue } from '../types.js'
import type { ReplicaRecord } from './writes.js'

// Past this many changes at once, one sort is cheaper than finding each its place.
const FEW = 100

/** The records as the app sees them: parsed, in order, and the same objects until they change. */
export class View<T> {
  /** Before parsing. */
  readonly json = new Map<string, ReplicaRecord>()
  readonly records = new Map<string, ReplicaRecord<T>>()
  #sorted?: ReplicaRecord<T>[]
  readonly #listed = new Map<string, ReplicaRecord<T>[]>()

  /** `parse` gives undefined for a value that the app must not see. */
  constructor(private readonly parse: (value: RecordValue) => T | undefined) {}

  list(query?: Query): ReplicaRecord<T>[] {
    const id = JSON.stringify(query)
    const sorted = (this.#sorted ??= this.#find([...this.records.values()], {}))
    if (!this.#listed.has(id))
      this.#listed.set(id, query ? this.#find(sorted, query) : sorted.slice())
    return this.#listed.get(id)!
  }

  #find(records: ReplicaRecord<T>[], query: Query): ReplicaRecord<T>[] {
    const { matches, keyOf } = parseQuery(query)
    const valueOf = ({ uri }: { uri: string }): RecordValue => this.json.get(uri)!.value
    return records
      .filter((record) => matches(valueOf(record)))
      .map((record) => [{ ...positionOfUri(record), key: keyOf(valueOf(record)) }, record] as const)
      .sort((a, b) => compareQueried(a[0], b[0]))
      .map((pair) => pair[1])
  }

  /** Gives what has changed for the app. */
  update(uris: Iterable<string>, find: (uri: string) => ReplicaRecord | undefined): Change[] {
    const changes: Change[] = []
    for (const uri of uris) {
      const json = find(uri)
      const before = this.json.get(uri)
      if (json === before || (json && before && JSON.stringify(json) === JSON.stringify(before)))
        continue
      if (json) this.json.set(uri, json)
      else this.json.delete(uri)

      const value = json && this.parse(json.value)
      const record = value && { ...json!, value }
      const wasShown = this.records.has(uri)
      if (record) this.records.set(uri, record)
      else if (!this.records.delete(uri)) continue
      this.#listed.clear()
      if (
        changes.push({
          action: record ? 'put' : 'remove',
          did: ownerIn(uri),
          uri,
          ...(record as object),
        }) > FEW
      )
        this.#sorted = undefined
      this.#sorted?.splice(placeOf(uri, this.#sorted), +wasShown, ...(record ? [record] : []))
    }
    return changes
  }
}

function placeOf(uri: string, sorted: { uri: string }[]): number {
  const position = positionOfUri({ uri })
  let low = 0
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >> 1
    if (compareListed(positionOfUri(sorted[middle]!), position) < 0) low = middle + 1
    else high = middle
  }
  return low
}
