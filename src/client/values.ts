// Record values go out as JSON. What JSON would lose is refused, with its path.
import { isObject } from '../protocol/json.js'

export function toBase64(bytes: Uint8Array): string {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join('')).replace(/=/g, '')
}

/** A copy in JSON. `onBlob` gives what stands in for a `Blob` or a `File`. */
export function toJson(value: unknown, path = '', onBlob?: (blob: Blob) => unknown): unknown {
  const refuse = (what: string): never => {
    throw new TypeError(`${path.replace(/^\./, '')} is ${what}, which JSON cannot hold`)
  }
  if (typeof value === 'number' && !Number.isFinite(value)) refuse(String(value))
  if (['bigint', 'function', 'symbol'].includes(typeof value)) refuse(`a ${typeof value}`)
  if (value instanceof Uint8Array) return { $bytes: toBase64(value) }
  if (Array.isArray(value))
    return Array.from(value, (item, index) => toJson(item ?? null, `${path}[${index}]`, onBlob))
  if (!isObject(value)) return value
  if (value.multihash && value.bytes instanceof Uint8Array) return { $link: String(value) }
  // A Date, a URL, or a BlobRef of @atproto/api.
  if (typeof value.toJSON === 'function')
    return toJson(value.toJSON() ?? refuse('an invalid value'), path, onBlob)
  if (onBlob && value instanceof Blob) return onBlob(value)
  const kind = {}.toString.call(value).slice(8, -1)
  if (kind !== 'Object') refuse(`a ${kind}`)
  const entries = Object.entries(value).filter(([, field]) => field !== undefined)
  return Object.fromEntries(
    entries.map(([key, field]) => [key, toJson(field, `${path}.${key}`, onBlob)]),
  )
}
