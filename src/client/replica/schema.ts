import type { RecordValue } from '../types.js'
import { toCid } from './ids.js'

/** What a replica needs of a schema. Those of `@atproto/lex` fit. */
export interface RecordSchema<T> {
  safeParse(value: unknown): { success: true; value: T } | { success: false; reason?: unknown }
}

/** Throws a `TypeError` for a value that does not fit. A schema gets bytes and CIDs as objects. */
export function parseValue<T>(json: RecordValue, schema?: RecordSchema<T>): T {
  if (!schema) return json as T
  const revive = (_: string, value: { $link?: string; $bytes?: string } | null): unknown =>
    value?.$link
      ? toCid(value.$link)
      : value?.$bytes === undefined
        ? value
        : Uint8Array.from(atob(value.$bytes), (byte) => byte.charCodeAt(0))
  const result = schema.safeParse(JSON.parse(JSON.stringify(json), revive))
  if (result.success) return result.value
  throw new TypeError(`${result.reason}`)
}
