import { CID } from 'multiformats/cid'
import { isMap, isObject, ownField } from '../../protocol/json.js'
import type { RecordValue } from '../types.js'
import { copyOf, fromBase64, toJson } from '../values.js'

/** What a replica needs of a schema. Those of `@atproto/lex` fit. */
export interface RecordSchema<T> {
  safeParse(value: unknown): { success: true; value: T } | { success: false; reason?: unknown }
}

export interface Reading<T> {
  /** Records that do not fit are left out, and a write that would not fit throws. */
  schema?: RecordSchema<T>
  /** Gets a value that the schema refuses, as JSON, and gives what the app is to see. The stored value stays as it is. */
  upgrade?(old: RecordValue): object
}

/** The app's copy, and the JSON that it was made from. It throws for a value that does not fit. */
export function readValue<T>(
  json: RecordValue,
  { schema, upgrade }: Reading<T>,
): { value: T; json: RecordValue } {
  try {
    return { value: parseValue(json, schema), json }
  } catch (error) {
    if (!upgrade) throw error
    const upgraded = { $type: json.$type, ...(toJson(upgrade(copyOf(json))) as RecordValue) }
    return { value: parseValue(upgraded, schema), json: upgraded }
  }
}

/** What a query sees: the JSON, with the fields that the schema fills in. It parses anew, since the app may have changed its copy. */
export function withDefaults<T>(json: RecordValue, { schema }: Reading<T>): RecordValue {
  const filled = (stored: unknown, parsed: unknown): unknown => {
    if (stored === undefined) return toJson(parsed)
    if (!isMap(stored) || !isObject(parsed)) return stored
    const keys = Object.keys({ ...stored, ...parsed })
    return Object.fromEntries(
      keys.map((key) => [key, filled(ownField(stored, key), ownField(parsed, key))]),
    )
  }
  try {
    return schema ? (filled(json, parseValue(json, schema)) as RecordValue) : json
  } catch {
    // The schema makes something that JSON cannot hold.
    return json
  }
}

/** A schema gets bytes and CIDs as objects. */
function parseValue<T>(json: RecordValue, schema?: RecordSchema<T>): T {
  if (!schema) return copyOf(json) as T
  const result = schema.safeParse(JSON.parse(JSON.stringify(json), revive))
  if (result.success) return result.value
  throw new TypeError(`${result.reason}`)
}

function revive(_key: string, value: { $link?: string; $bytes?: string } | null): unknown {
  if (value?.$link !== undefined) return CID.parse(value.$link)
  return value?.$bytes === undefined ? value : fromBase64(value.$bytes)
}
