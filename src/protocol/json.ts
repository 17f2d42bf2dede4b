export type Fields = Record<string, unknown>

/** Whether the value has fields of its own. Bytes and links are objects in JSON, but single values. */
export function isMap(value: unknown): value is Fields {
  const isObject = typeof value === 'object' && value !== null && !Array.isArray(value)
  return isObject && !('$bytes' in value) && !('$link' in value)
}

/** Never a field of the prototype, such as `constructor`. */
export function ownField(fields: Fields, key: string): unknown {
  return Object.prototype.hasOwnProperty.call(fields, key) ? fields[key] : undefined
}

/** The same text for values that are equal, whatever the order of their keys. */
export function canonicalJson(value: unknown): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map(canonicalJson)}]`
  const fields = value as Fields
  if (typeof fields.$bytes === 'string') return `b"${fields.$bytes.replace(/=/g, '')}"`
  // A host may give a blob another type than its uploader did.
  const keys = fields.$type === 'blob' ? ['ref'] : Object.keys(fields).sort()
  return `{${keys.map((key) => `${JSON.stringify(key)}:${canonicalJson(fields[key])}`)}}`
}
