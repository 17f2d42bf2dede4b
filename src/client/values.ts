// Record values go out as JSON. What JSON would lose is refused, with its path.
import { base64 } from 'multiformats/bases/base64'
import { isObject } from '../protocol/json.js'

export const toBase64 = (bytes: Uint8Array): string => base64.baseEncode(bytes)
export const fromBase64 = (text: string): Uint8Array => base64.baseDecode(text)

export function byteLength(text: string): number {
  return new TextEncoder().encode(text).length
}

export function copyOf<T>(json: T): T {
  return JSON.parse(JSON.stringify(json))
}

/** What the client needs of a `Blob`. */
export interface BlobLike {
  type: string
  size: number
  name?: string
  arrayBuffer?(): Promise<ArrayBuffer>
}

/** Stands in for a `Blob` in React Native, which cannot make one from bytes. A write takes it back. */
class StoredBlob implements BlobLike {
  readonly size: number

  constructor(
    private readonly bytes: Uint8Array<ArrayBuffer>,
    readonly type: string,
  ) {
    this.size = bytes.length
  }

  async arrayBuffer(): Promise<ArrayBuffer> {
    return this.bytes.slice().buffer
  }
}

export function blobOf(bytes: Uint8Array<ArrayBuffer>, type: string): Blob {
  try {
    return new Blob([bytes], { type })
  } catch {
    return new StoredBlob(bytes, type) as BlobLike as Blob
  }
}

/** A copy in JSON. `onBlob` gives what stands in for a `Blob` or a `File`. */
export function toJson(value: unknown, onBlob?: (blob: BlobLike) => unknown): unknown {
  return convert(value, '', new Set(), onBlob)
}

function convert(
  value: unknown,
  path: string,
  parents: Set<unknown>,
  onBlob?: (blob: BlobLike) => unknown,
): unknown {
  const refuse = (what: string): never => {
    throw new TypeError(`${path.replace(/^\./, '')} is ${what}, which JSON cannot hold`)
  }
  if (typeof value === 'number' && !Number.isFinite(value)) refuse(String(value))
  if (['bigint', 'function', 'symbol'].includes(typeof value)) refuse(`a ${typeof value}`)
  if (value instanceof Uint8Array) return { $bytes: toBase64(value) }
  if (parents.has(value)) refuse('an object that holds itself')
  const inner = (field: unknown, step: string): unknown => {
    const json = convert(field, path + step, parents.add(value), onBlob)
    parents.delete(value)
    return json
  }
  if (Array.isArray(value))
    return Array.from(value, (item, index) => inner(item ?? null, `[${index}]`))
  if (!isObject(value)) return value
  if (value.multihash && value.bytes instanceof Uint8Array) return { $link: String(value) }
  // A Date, a URL, or a BlobRef of @atproto/api.
  if (typeof value.toJSON === 'function')
    return inner(value.toJSON() ?? refuse('an invalid value'), '')
  if (onBlob && (value instanceof Blob || value instanceof StoredBlob)) return onBlob(value)
  const kind = {}.toString.call(value).slice(8, -1)
  if (kind !== 'Object') refuse(`a ${kind}`)
  const entries = Object.entries(value).filter(([, field]) => field !== undefined)
  return Object.fromEntries(entries.map(([key, field]) => [key, inner(field, `.${key}`)]))
}
