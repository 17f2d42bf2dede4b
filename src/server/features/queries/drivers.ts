import { type Condition, isScalar, sortKey } from '../../../protocol/query.js'
import { AccountKey } from '../../store/encryption/account-key.js'
import type { CollectionConfig } from '../indexes/config.js'
import { type FieldKind, Terms, WORDS } from '../indexes/terms.js'
import type { Asked } from './asked.js'

// A driver is a part of one index that holds every match of a query, and perhaps more.

export interface Driver {
  field: string
  /** Both ends count. The highest range comes first. */
  ranges: [low: string, high: string][]
  /** Whether it is walked in the order of the result. */
  isOrdered: boolean
}

type Range = Driver['ranges'][number]

/** Those likely to be the smallest come first. */
export function driversFor(
  { collection, conditions, words, sort }: Asked,
  { ready }: CollectionConfig,
  key?: AccountKey,
): Driver[] {
  const terms = new Terms(collection, key)
  const among = (kind: FieldKind, path: string, values: unknown[]): Driver => {
    const field = terms.field(kind, path)
    const distinct = [...new Set(values.map((value) => terms.term(field, value)))].sort().reverse()
    return {
      field,
      ranges: distinct.map((term) => [term, term]),
      isOrdered: !sort && distinct.length < 2,
    }
  }
  const sorted = sort?.replace(/^-/, '')
  const drivers = ready.includes(WORDS)
    ? words.toSorted((a, b) => b.length - a.length).map((word) => among('word', WORDS, [word]))
    : []
  for (const path of ready.filter((one) => one !== WORDS)) {
    const own = conditions.filter((condition) => condition[0] === path)
    for (const [, operator, operand] of own) {
      if (operator === 'in') drivers.push(among(key ? 'equal' : '-', path, operand as unknown[]))
      if (operator === 'has') drivers.push(among('has', path, [operand]))
    }
    if (key) continue
    const kind = path === sorted && sort![0] !== '-' ? '+' : '-'
    const range = rangeOf(own, kind === '-')
    if (range || path === sorted)
      drivers.push({
        field: terms.field(kind, path),
        ranges: [range ?? ['', '~']],
        isOrdered: path === sorted,
      })
  }
  return drivers
}

function rangeOf(conditions: Condition[], isDescending: boolean): Range | undefined {
  let range: Range | undefined
  for (const [, operator, operand] of conditions) {
    if (!/^[gl]t/.test(operator)) continue
    const isLowerBound = operator[0] === 'g'
    const next =
      typeof operand === 'number' && !operator.endsWith('e')
        ? operand + (isLowerBound ? 1 : -1)
        : operand
    const key = sortKey(isScalar(next) ? next : operand, isDescending)
    // A key's first digit is its type.
    const [low, high] = isLowerBound === isDescending ? [key, `${key[0]}~`] : [key[0]!, key]
    range = [range && range[0] > low ? range[0] : low, range && range[1] < high ? range[1] : high]
  }
  return range
}
