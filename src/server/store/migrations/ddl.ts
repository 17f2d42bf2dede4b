import type { Dialect } from '../sql/dialect.js'
import type { IndexName } from '../sql/indexes.js'

export const int = 'bigint not null'

/** Creates an index that statements name with `via`. */
export function index({ ddl }: Dialect, name: IndexName, on: string, ...where: string[]): string {
  const conditions = [...where, ...ddl.indexConditions(name)].join(' and ')
  return `create index ${name} on ${on} ${conditions && `where ${conditions}`}`
}
