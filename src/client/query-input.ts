// An app's query, as JSON. What JSON would drop or what nothing reads would widen the result, so it is refused.
import { type Fields, isObject } from '../protocol/json.js'
import { refuseQuery } from '../protocol/query.js'
import { toJson } from './values.js'

const OPTIONS = ['collection', 'where', 'search', 'sort', 'compare', 'limit']
/** One object may serve for a query and its count. */
export const HOST_OPTIONS = ['subjects', 'namedOnly', 'cursor', 'sum', 'groupBy']

export function queryInput<Q extends object>(query: Q, moreOptions: string[] = []): Q {
  for (const [name, value] of Object.entries(query))
    if (value !== undefined && !OPTIONS.includes(name) && !moreOptions.includes(name))
      refuseQuery(`A query has no option ${name}`)
  const { where = {}, search = '', compare = {} } = query as Fields
  if (!isObject(where) || !isObject(compare) || typeof search !== 'string')
    refuseQuery('where and compare must be objects, and search a string')
  for (const [path, test] of Object.entries(where)) {
    const operands = isObject(test) ? Object.values(test).flat() : [test]
    if (operands.includes(undefined))
      refuseQuery(`where.${path} is undefined. Leave it out, or use { exists: false }`)
  }
  return toJson(query) as Q
}
