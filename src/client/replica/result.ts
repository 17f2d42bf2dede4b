import type { ListPosition } from '../../protocol/list-order.js'
import { type QueryPosition, compareQueried } from '../../protocol/query-pages.js'
import { type ParsedQuery, type Queried, parseQuery, refuseQuery } from '../../protocol/query.js'
import { holds, spaced, wordsIn } from '../../protocol/search.js'
import type { ListQuery } from './paths.js'

/** A record that the app can be shown. It is replaced whole when the record changes. */
export interface Listable<Shown> {
  position: ListPosition
  shown: Shown
  queried(): Queried
  /** Kept from the first search on. */
  words?: string
}

interface Row<Shown> extends QueryPosition {
  shown: Shown
}

/** One query's records. After a change it moves just those that changed, and only when it is read again. */
export class Result<Shown> {
  /** The records that have changed since it was last read. */
  readonly stale = new Set<string>()
  readonly #query: ParsedQuery
  readonly #limit?: number
  readonly #rowsByUri = new Map<string, Row<Shown>>()
  readonly #rows: Row<Shown>[]
  /** Beside the rows, so that a new list is one quick copy. */
  readonly #shown: Shown[]
  #listed: Shown[]

  constructor(
    query: ListQuery,
    private readonly records: Map<string, Listable<Shown>>,
  ) {
    const { limit } = query
    if (limit !== undefined && !(Number.isInteger(limit) && limit >= 0))
      refuseQuery('limit must be a whole number')
    this.#query = parseQuery(query)
    this.#limit = limit
    for (const [uri, record] of records) this.#add(uri, record)
    this.#rows = [...this.#rowsByUri.values()].sort(compareQueried)
    this.#shown = this.#rows.map(({ shown }) => shown)
    this.#listed = this.#shown.slice(0, limit)
  }

  /** The same array until one of its records changes. */
  list(): Shown[] {
    let firstChanged = Infinity
    const splice = (row: Row<Shown>, isNew: boolean): void => {
      const place = this.#placeOf(row)
      firstChanged = Math.min(firstChanged, place)
      this.#rows.splice(place, isNew ? 0 : 1, ...(isNew ? [row] : []))
      this.#shown.splice(place, isNew ? 0 : 1, ...(isNew ? [row.shown] : []))
    }
    for (const uri of this.stale) {
      const before = this.#rowsByUri.get(uri)
      this.#rowsByUri.delete(uri)
      const after = this.#add(uri, this.records.get(uri))
      if (before) splice(before, false)
      if (after) splice(after, true)
    }
    this.stale.clear()
    if (firstChanged < (this.#limit ?? Infinity)) this.#listed = this.#shown.slice(0, this.#limit)
    return this.#listed
  }

  /** Makes its row, if it matches. */
  #add(uri: string, record?: Listable<Shown>): Row<Shown> | undefined {
    if (!record || !this.#matches(record)) return undefined
    const { order, keyOf } = this.#query
    const { rkey, owner } = record.position
    const row = {
      key: order.length > 0 ? keyOf(record.queried()) : '',
      rkey,
      owner,
      shown: record.shown,
    }
    this.#rowsByUri.set(uri, row)
    return row
  }

  #matches(record: Listable<Shown>): boolean {
    const { conditions, passes, sought } = this.#query
    if (conditions.length > 0 && !passes(record.queried())) return false
    return sought.every((one) =>
      holds((record.words ??= spaced(wordsIn(record.queried().value))), one),
    )
  }

  #placeOf(row: Row<Shown>): number {
    let low = 0
    for (let high = this.#rows.length; low < high;) {
      const middle = (low + high) >> 1
      if (compareQueried(this.#rows[middle]!, row) < 0) low = middle + 1
      else high = middle
    }
    return low
  }
}
