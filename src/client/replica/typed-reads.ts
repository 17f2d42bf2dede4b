// Single reads with a schema.
import type { Query } from '../../protocol/query.js'
import type { QueryParams, RecordPage, RecordValue } from '../types.js'
import type { QueryFor } from './paths.js'
import { type RecordSchema, readValue } from './schema.js'

export type Typed<R, T> = Omit<R, 'value'> & { value: T }
export type TypedPage<T> = Omit<RecordPage, 'records'> & {
  records: Typed<RecordPage['records'][number], T>[]
}

/** A record schema names its collection. */
export type NamedSchema<T> = RecordSchema<T> & { $type: string }
export type TypedQuery<T, Q extends Query> = QueryFor<T, Q> &
  Omit<QueryParams, 'collection' | keyof Query>

/** Throws a `TypeError` if it does not fit. */
export function typed<R extends { value: unknown }, T>(
  record: R,
  schema: RecordSchema<T>,
): Typed<R, T> {
  return { ...record, value: readValue(record.value as RecordValue, { schema }).value }
}

/** As in a replica, one member's bad record does not spoil the rest. */
export function typedPage<T>(page: RecordPage, schema: RecordSchema<T>): TypedPage<T> {
  const records = page.records.flatMap((record) => {
    try {
      return [typed(record, schema)]
    } catch {
      return []
    }
  })
  return { ...page, records }
}
