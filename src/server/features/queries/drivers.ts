// A driver is a part of one index that holds every match of a query, and perhaps more.
import { KEY_SEPARATOR, type SortBy, sortKey } from '../../../protocol/order.js'
import { type Condition, isScalar } from '../../../protocol/query.js'
import { nameOfOrder, orderNamed } from '../../../protocol/sort-index.js'
import { AccountKey } from '../../store/encryption/account-key.js'
import type { CollectionConfig } from '../indexes/config.js'
import { Terms, WORDS, comparedPart } from '../indexes/terms.js'
import { lookupsFor } from '../indexes/word-terms.js'
import type { Asked } from './asked.js'

/** Both ends count. */
type Bounds = [low: string, high: string]
export type Range = [...Bounds, field: string]

export interface Driver {
  /** The highest comes first. */
  ranges: Range[]
  /** Whether it is walked in the order of the result, or at least in that of the sort's first path. */
  follows?: 'order' | 'first path'
}

const EVERY_KEY: Bounds = ['', '~']
/** A key's first digit is its type: integers, strings, and the rest. */
const STRINGS: Bounds = ['2', '2~']
const BY_TYPE: Bounds[] = [['3', '~'], STRINGS, ['', '1~']]

/** Those likely to be the smallest come first. */
export function driversFor(
  { collection, conditions, sought, order }: Asked,
  { ready }: CollectionConfig,
  key?: AccountKey,
): Driver[] {
  const terms = new Terms(collection, key)
  const among = (ranges: Range[]): Driver => {
    const distinct = [...new Map(ranges.map((range) => [range[0], range])).values()]
    distinct.sort(([a], [b]) => (a < b ? 1 : -1))
    return {
      ranges: distinct,
      follows: order.length === 0 && distinct.length < 2 ? 'order' : undefined,
    }
  }
  const at = (field: string, value: unknown): Range => {
    const term = terms.term(field, value)
    return [term, term, field]
  }
  const hasOrder = ({ path, compare }: Pick<SortBy, 'path' | 'compare'>): boolean =>
    !key && ready.includes(path) && (!compare || ready.includes(comparedPart(path)))

  const words = ready.includes(WORDS) ? lookupsFor(sought) : []
  const drivers = words.map((word) => among([at(terms.field('word', WORDS), word)]))
  const [first] = order
  for (const path of ready.filter((one) => one !== WORDS && !orderNamed(one))) {
    const own = conditions.filter((condition) => condition.path === path)
    const by = first?.path === path ? first : { path, isDescending: true, compare: own[0]?.compare }
    for (const { operator, operand, compare } of own) {
      if (operator === 'has' && !compare)
        drivers.push(among([at(terms.field('has', path), operand)]))
      if (operator !== 'in') continue
      const values = operand as unknown[]
      if (key && !compare)
        drivers.push(among(values.map((one) => at(terms.field('equal', path), one))))
      if (!hasOrder(by)) continue
      const keys = values.map((one) => sortKey(one, by.isDescending, compare))
      drivers.push(among(keys.flatMap((one) => rangesIn(terms, by, [one, one]))))
    }
    // Equality has its driver already.
    const bounds = boundsOf(
      own.filter(({ operator }) => by === first || operator !== 'in'),
      by,
    )
    if (!hasOrder(by) || !(bounds || by === first)) continue
    const follows = by !== first ? undefined : order.length > 1 ? 'first path' : 'order'
    drivers.push({ ranges: rangesIn(terms, by, bounds ?? EVERY_KEY), follows })
  }

  const name = nameOfOrder(order)
  const whole = ready.find((part) => first && !key && nameOfOrder(orderNamed(part) ?? []) === name)
  if (whole) {
    const own = conditions.filter(({ path }) => path === first!.path)
    const [low, high] = boundsOf(own, first!) ?? EVERY_KEY
    drivers.push({
      ranges: [[low, `${high}${KEY_SEPARATOR}~`, terms.field('Sort', whole)]],
      follows: 'order',
    })
  }
  return drivers
}

/** Only strings have rows as compared, so those are walked between the path's own integers and its other values. */
function rangesIn(terms: Terms, by: SortBy, bounds: Bounds): Range[] {
  const plain = terms.field(by.isDescending ? '-' : '+', by.path)
  if (!by.compare) return [[...bounds, plain]]
  return BY_TYPE.map((type): Range => [
    ...overlap(type, bounds),
    type === STRINGS ? terms.comparedField(by) : plain,
  ]).filter(([low, high]) => low <= high)
}

/** Undefined if the conditions leave any key possible. */
function boundsOf(conditions: Condition[], { isDescending, compare }: SortBy): Bounds | undefined {
  const keyOf = (value: unknown): string => sortKey(value, isDescending, compare)
  const all = conditions.flatMap(({ operator, operand }): Bounds[] => {
    if (operator === 'in' && (operand as unknown[]).length === 1) {
      const key = keyOf((operand as unknown[])[0])
      return [[key, key]]
    }
    if (!/^[gl]t/.test(operator)) return []
    const isLowerBound = operator[0] === 'g'
    const next =
      typeof operand === 'number' && !operator.endsWith('e')
        ? operand + (isLowerBound ? 1 : -1)
        : operand
    const key = keyOf(isScalar(next) ? next : operand)
    return [isLowerBound === isDescending ? [key, `${key[0]}~`] : [key[0]!, key]]
  })
  return all.length > 0 ? all.reduce(overlap) : undefined
}

function overlap(a: Bounds, b: Bounds): Bounds {
  return [a[0] > b[0] ? a[0] : b[0], a[1] < b[1] ? a[1] : b[1]]
}
