import { compareListed, positionOfUri } from '../../protocol/list-order.js'
import { compareQueried } from '../../protocol/query-pages.js'
import { parseQuery, type Query } from '../../protocol/query.js'
import { ownerIn } from '../keys.js'
import { FEW_CHANGES } from '../tuning.js'
import type { Change } from '../types.js'
import { setOrDelete } from './local-state.js'
import { parseValue, type RecordSchema } from './schema.js'
import type { ReplicaRecord } from './writes.js'

/** The records as the app sees them: parsed, in order, and the same objects until they change. */
export interface View<T> {
  /** Before parsing. */
  json: Map<string, ReplicaRecord>
  records: Map<string, ReplicaRecord<T>>
  list(query?: Query): ReplicaRecord<T>[]
  /** Gives what has changed for the app. */
  update(uris: Iterable<string>, find: (uri: string) => ReplicaRecord | undefined): Change[]
}

/** The app does not get to see a value that the schema refuses. */
export function createView<T>(schema?: RecordSchema<T>): View<T> {
  const json = new Map<string, ReplicaRecord>()
  const records = new Map<string, ReplicaRecord<T>>()
  const listed = new Map<string, ReplicaRecord<T>[]>()
  let sorted: ReplicaRecord<T>[] | undefined

  const select = (from: ReplicaRecord<T>[], query: Query): ReplicaRecord<T>[] => {
    const { matches, keyOf } = parseQuery(query)
    return from
      .flatMap((record) => {
        const { value } = json.get(record.uri)!
        return matches(value) ? { ...positionOfUri(record), key: keyOf(value), record } : []
      })
      .sort(compareQueried)
      .map(({ record }) => record)
  }

  const parse = (record?: ReplicaRecord): ReplicaRecord<T> | undefined => {
    try {
      return record && { ...record, value: parseValue(record.value, schema) }
    } catch {
      return undefined
    }
  }

  return {
    json,
    records,

    list(query) {
      const id = JSON.stringify(query)
      sorted ??= select([...records.values()], {})
      if (!listed.has(id)) listed.set(id, query ? select(sorted, query) : sorted.slice())
      return listed.get(id)!
    },

    update(uris, find) {
      const changes: Change[] = []
      for (const uri of uris) {
        const [now, before] = [find(uri), json.get(uri)]
        if (now === before || (now && before && JSON.stringify(now) === JSON.stringify(before)))
          continue
        const record = parse(now)
        const wasShown = records.has(uri)
        setOrDelete(json, uri, now)
        setOrDelete(records, uri, record)
        if (!record && !wasShown) continue
        listed.clear()
        const action = record ? 'put' : 'remove'
        changes.push({ action, did: ownerIn(uri), uri, ...(record as object) })
        if (changes.length > FEW_CHANGES) sorted = undefined
        sorted?.splice(placeOf(uri, sorted), +wasShown, ...(record ? [record] : []))
      }
      return changes
    },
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
