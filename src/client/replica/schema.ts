import { CID } from 'multiformats/cid'
import type { RecordValue } from '../types.js'
import { copyOf, fromBase64 } from '../values.js'

/** What a replica needs of a schema. Those of `@atproto/lex` fit. */
export interface RecordSchema<T> {
  safeParse(value: unknown): { success: true; value: T } | { success: false; reason?: unknown }
}

/** A copy for the app. Throws a `TypeError` for a value that does not fit. A schema gets bytes and CIDs as objects. */
export function parseValue<T>(json: RecordValue, schema?: RecordSchema<T>): T {
  if (!schema) return copyOf(json) as T
  const result = schema.safeParse(JSON.parse(JSON.stringify(json), revive))
  if (result.success) return result.value
  throw new TypeError(`${result.reason}`)
}

function revive(_key: string, value: { $link?: string; $bytes?: string } | null): unknown {
  if (value?.$link !== undefined) return CID.parse(value.$link)
  return value?.$bytes === undefined ? value : fromBase64(value.$bytes)
}
