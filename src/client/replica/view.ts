import { compareListed, positionOfUri } from '../../protocol/list-order.js'
import { compareQueried } from '../../protocol/query-pages.js'
import { parseQuery, type Query } from '../../protocol/query.js'
import type { ReplicaRecord } from '../engine/replay.js'
import { ownerIn } from '../keys.js'
import { FEW_CHANGES } from '../tuning.js'
import type { Change, RecordValue } from '../types.js'
import { copyOf } from '../values.js'
import { type Reading, readValue } from './schema.js'

/** It sorts after every time, so a record that is on its way is the newest. */
const NOT_YET_RECEIVED = '~'

interface Entry<T> {
  uri: string
  /** The engine's own, which the app must never get. */
  json: ReplicaRecord
  /** The app's copy. Undefined if the schema refuses the value. */
  shown?: ReplicaRecord<T>
  /** What queries are about: the value as JSON, after any `upgrade`. */
  queried?: RecordValue
}

/** The records as the app sees them: parsed, in order, and the same objects until they change. */
export class View<T> {
  readonly #entries = new Map<string, Entry<T>>()
  readonly #listed = new Map<string, ReplicaRecord<T>[]>()
  /** Those that are shown, and beside them the app's copies, so that a new list is one quick copy. */
  #sorted?: { entries: Entry<T>[]; records: ReplicaRecord<T>[] }

  constructor(
    private readonly find: (uri: string) => ReplicaRecord | undefined,
    private readonly reading: Reading<T> = {},
  ) {}

  get(uri: string): ReplicaRecord<T> | undefined {
    return this.#entries.get(uri)?.shown
  }

  list(query?: Query): ReplicaRecord<T>[] {
    const id = JSON.stringify(query)
    if (!this.#sorted) {
      const entries = select(
        [...this.#entries.values()].filter(({ shown }) => shown),
        {},
      )
      this.#sorted = { entries, records: entries.map(({ shown }) => shown!) }
    }
    if (!this.#listed.has(id)) {
      const { entries, records } = this.#sorted
      this.#listed.set(
        id,
        query ? select(entries, query).map(({ shown }) => shown!) : records.slice(),
      )
    }
    return this.#listed.get(id)!
  }

  invalid(): ReplicaRecord[] {
    return [...this.#entries.values()].flatMap(({ json, shown }) => (shown ? [] : copyOf(json)))
  }

  /** Gives what has changed for the app. */
  update(uris: Iterable<string>, find = this.find): Change[] {
    const changes: Change[] = []
    for (const uri of uris) {
      const [json, before] = [find(uri), this.#entries.get(uri)]
      if (json === before?.json) continue
      if (json && before && JSON.stringify(json) === JSON.stringify(before.json)) {
        before.json = json
        continue
      }
      const entry = json && { uri, json, ...this.#parse(json) }
      if (entry) this.#entries.set(uri, entry)
      else this.#entries.delete(uri)
      if (!entry?.shown && !before?.shown) continue
      this.#listed.clear()
      const action = entry?.shown ? 'put' : 'remove'
      changes.push({ action, did: ownerIn(uri), uri, ...(entry?.shown as object) })
      if (changes.length > FEW_CHANGES) this.#sorted = undefined
      this.#place(uri, !!before?.shown, entry?.shown && entry)
    }
    return changes
  }

  clear(): Change[] {
    return this.update([...this.#entries.keys()], () => undefined)
  }

  #place(uri: string, wasShown: boolean, entry?: Entry<T>): void {
    if (!this.#sorted) return
    const { entries, records } = this.#sorted
    const [place, removed] = [placeOf(uri, entries), wasShown ? 1 : 0]
    entries.splice(place, removed, ...(entry ? [entry] : []))
    records.splice(place, removed, ...(entry ? [entry.shown!] : []))
  }

  #parse(record: ReplicaRecord): Pick<Entry<T>, 'shown' | 'queried'> {
    try {
      const { value, json } = readValue(record.value, this.reading)
      return { shown: { ...record, value }, queried: json }
    } catch {
      return {}
    }
  }
}

function select<T>(entries: Entry<T>[], query: Query): Entry<T>[] {
  const { matches, keyOf } = parseQuery(query)
  const isByArrival = /^-?\$receivedAt$/.test(query.sort ?? '')
  return entries
    .flatMap((entry) => {
      const [value, { receivedAt = NOT_YET_RECEIVED }] = [entry.queried!, entry.json]
      if (!matches(value)) return []
      const key = keyOf(isByArrival ? { $receivedAt: receivedAt } : value)
      return { ...positionOfUri(entry), key, entry }
    })
    .sort(compareQueried)
    .map(({ entry }) => entry)
}

function placeOf(uri: string, sorted: { uri: string }[]): number {
  const position = positionOfUri({ uri })
  let low = 0
  for (let high = sorted.length; low < high;) {
    const middle = Math.floor((low + high) / 2)
    if (compareListed(positionOfUri(sorted[middle]!), position) < 0) low = middle + 1
    else high = middle
  }
  return low
}
