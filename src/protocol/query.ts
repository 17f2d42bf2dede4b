// What a query means. Hosts and replicas both decide here whether a record matches, and where it sorts.
import type { Feature } from './features.js'
import { type Fields, isMap, isObject, ownField } from './json.js'
import {
  type Comparison,
  KEY_SEPARATOR,
  NO_INSTANT,
  type SortBy,
  comparable,
  isBelow,
  sortKey,
} from './order.js'
import { hasEscape, keysOf, valueAt } from './paths.js'
import { type Sought, isNewSearch, parseSearch } from './search.js'

export type Scalar = string | number | boolean | null

export interface Operators {
  ne?: Scalar | Date
  in?: (Scalar | Date)[]
  gt?: string | number | Date
  gte?: string | number | Date
  lt?: string | number | Date
  lte?: string | number | Date
  has?: Scalar | Date
  exists?: boolean
}

export interface Query {
  /** Each key is a path: keys with dots between them, or `$clique`, `$createdBy` or `$receivedAt`. */
  where?: Record<string, Scalar | Date | Operators | undefined>
  /** Words that must all be there. One that ends in `*` is a prefix. */
  search?: string
  /** A path, or up to three, each after a minus sign for descending order. */
  sort?: string | readonly string[]
  /** The paths whose strings compare and sort as `text` or as `time`, and not by their bytes. */
  compare?: Record<string, Comparison>
}

/** A record, as far as a query sees it. */
export interface Queried {
  value: Fields
  clique?: string
  createdBy?: string
  receivedAt?: string
}

export interface Condition {
  path: string
  /** Equality is an `in` with one value. */
  operator: keyof Operators
  /** It is `comparable`, or for `in` its items are. */
  operand: unknown
  compare?: Comparison
}

export interface ParsedQuery {
  conditions: Condition[]
  sought: Sought[]
  order: SortBy[]
  /** Whether it passes `where`. */
  passes(record: Queried): boolean
  /** Records come in descending order of this. */
  keyOf(record: Queried): string
}

export const SYSTEM_PATHS = ['$clique', '$createdBy', '$receivedAt'] as const
export type SystemPath = (typeof SYSTEM_PATHS)[number]

const MOST = { conditions: 20, values: 100, sorts: 3, comparisons: 30 }

export class QueryError extends TypeError {}

export function refuseQuery(problem: string): never {
  throw new QueryError(problem)
}

export const isScalar = (value: unknown): value is Scalar =>
  value === null || /string|boolean/.test(typeof value) || Number.isSafeInteger(value)

/** For a query in JSON. */
export function parseQuery({ where = {}, search = '', sort, compare = {} }: Query): ParsedQuery {
  const compareOf = comparisonsIn(compare)
  const tests = Object.entries(where).map(([path, test]) => ({
    read: readerOf(path),
    conditions: conditionsOf(path, test, compareOf(path)),
  }))
  const conditions = tests.flatMap((test) => test.conditions)
  if (conditions.length > MOST.conditions)
    refuseQuery(`A query has at most ${MOST.conditions} conditions`)
  const asked = tests.filter((test) => test.conditions.length > 0)
  const order = sortsIn(sort).map((text): SortBy => {
    const path = text.replace(/^-/, '')
    return { path, isDescending: path !== text, compare: compareOf(path) }
  })
  return {
    conditions,
    sought: parseSearch(search),
    order,
    passes: (record) =>
      asked.every((test) => {
        const field = test.read(record)
        return test.conditions.every((condition) => passes(field, condition))
      }),
    keyOf: keyMaker(order),
  }
}

export function keyMaker(order: SortBy[]): (record: Queried) => string {
  const readers = order.map(({ path }) => readerOf(path))
  return (record) =>
    order
      .map(({ isDescending, compare }, at) =>
        sortKey(comparable(readers[at]!(record), compare), isDescending, compare),
      )
      .join(KEY_SEPARATOR)
}

export function readerOf(path: string): (record: Queried) => unknown {
  if (isSystemPath(path)) return (record) => record[path.slice(1) as keyof Queried]
  const keys = keysOf(path)
  return (record) => valueAt(record.value, keys)
}

/** Whether a host without the feature `finding` would take it for another field. */
export function isNewPath(path: string): boolean {
  return isSystemPath(path) || hasEscape(path)
}

/** What a host must have, so as not to misread the query or the count. */
export function featureOfQuery(query: Query & { sum?: string; groupBy?: string }): Feature {
  const { where = {}, search = '', sort, compare = {}, sum = '', groupBy = '' } = query
  const sorted = sortsIn(sort).map((text) => text.replace(/^-/, ''))
  const used = [...Object.keys(where), ...sorted]
  const isNew =
    sorted.length > 1 ||
    used.some((path) => ownField(compare, path)) ||
    [...used, sum, groupBy].some(isNewPath) ||
    isNewSearch(search)
  return isNew ? 'finding' : 'queries'
}

/** A lexicon has no type for a string or a list, so the later paths have a field of their own. */
export function sortFields(sort: Query['sort']): { sort?: string; thenBy?: string[] } {
  const [first, ...thenBy] = sortsIn(sort)
  return { sort: first, thenBy: thenBy.length > 0 ? thenBy : undefined }
}

function isSystemPath(path: string): boolean {
  return SYSTEM_PATHS.includes(path as SystemPath)
}

function sortsIn(sort: Query['sort']): string[] {
  const sorts = sort ? [sort].flat() : []
  if (sorts.length > MOST.sorts || sorts.some((one) => !one || typeof one !== 'string'))
    refuseQuery(`sort takes a path, or a list of up to ${MOST.sorts}`)
  return sorts
}

function comparisonsIn(compare: Fields): (path: string) => Comparison | undefined {
  const kinds = isObject(compare) ? Object.values(compare) : [undefined]
  if (kinds.length > MOST.comparisons || kinds.some((kind) => kind !== 'text' && kind !== 'time'))
    refuseQuery(`compare takes text or time for each of up to ${MOST.comparisons} paths`)
  return (path) => (path === '$receivedAt' ? 'time' : (ownField(compare, path) as Comparison))
}

function conditionsOf(path: string, test: unknown, compare?: Comparison): Condition[] {
  const name = `where.${path.slice(0, 200)}`
  const toOperand = (given: unknown): unknown => {
    const operand = comparable(given, compare)
    return operand === NO_INSTANT ? refuseQuery(`${name} takes a date or a datetime`) : operand
  }
  return Object.entries(isMap(test) ? test : { in: [test] }).map(([operator, given]) => {
    const isValid =
      operator === 'in'
        ? Array.isArray(given) && given.length <= MOST.values && given.every(isScalar)
        : operator === 'exists'
          ? typeof given === 'boolean'
          : isScalar(given) && /^(ne|has|[gl]te?)$/.test(operator)
    if (!isValid)
      refuseQuery(
        `${name} takes a string, an integer, a boolean or null, or ne, in (up to ${MOST.values}), gt, gte, lt, lte, has or exists`,
      )
    const operand = Array.isArray(given) ? given.map(toOperand) : toOperand(given)
    return { path, operator: operator as keyof Operators, operand, compare }
  })
}

function passes(stored: unknown, { operator, operand, compare }: Condition): boolean {
  if (operator === 'exists') return (stored !== undefined) === operand
  if (operator === 'has')
    return Array.isArray(stored) && stored.some((item) => comparable(item, compare) === operand)
  const field = comparable(stored, compare)
  if (operator === 'in') return (operand as unknown[]).includes(field)
  if (operand === null) return operator === 'ne' && field != null
  if (typeof field !== typeof operand) return false
  if (field === operand) return /te/.test(operator)
  return operator === 'ne' || isBelow(field, operand) === (operator[0] === 'l')
}
