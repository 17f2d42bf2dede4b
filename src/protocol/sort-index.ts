// An index for a sort by several paths. Among a collection's indexes it is a string, as the others are.
import type { SortBy } from './order.js'
import { type Query, parseQuery } from './query.js'

/**
 * For `configureCollection`: an index that has the records in just this query's order.
 *
 * @example
 * const indexes = ['price', sortIndex({ sort: ['done', 'name'], compare: { name: 'text' } })]
 */
export function sortIndex({ sort, compare }: Pick<Query, 'sort' | 'compare'>): string {
  return nameOfOrder(parseQuery({ sort, compare }).order)
}

/** In JSON, as `[["done"],["-name","text"]]`. */
export function nameOfOrder(order: SortBy[]): string {
  return JSON.stringify(
    order.map(({ path, isDescending, compare }) =>
      [(isDescending ? '-' : '') + path, compare ?? []].flat(),
    ),
  )
}

/** Undefined for an index on a path. */
export function orderNamed(index: string): SortBy[] | undefined {
  if (!index.startsWith('[[')) return undefined
  try {
    const parts: [sort: string, compare?: 'text'][] = JSON.parse(index)
    const compared = parts.flatMap(([sort, how]) => (how ? [[sort.replace(/^-/, ''), how]] : []))
    const sort = parts.map((part) => part[0])
    return parseQuery({ sort, compare: Object.fromEntries(compared) }).order
  } catch {
    return undefined
  }
}
