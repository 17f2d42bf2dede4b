export type Fields = Record<string, unknown>

export function isObject(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Whether the value has fields of its own. Bytes and links are objects in JSON, but single values. */
export function isMap(value: unknown): value is Fields {
  return isObject(value) && !('$bytes' in value) && !('$link' in value)
}

/** Never a field of the prototype, such as `constructor`. */
export function ownField(fields: Fields, key: string): unknown {
  return {}.hasOwnProperty.call(fields, key) ? fields[key] : undefined
}

/** The same text for values that are equal, whatever the order of their keys. */
export function canonicalJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson)}]`
  if (!isObject(value)) return JSON.stringify(value)
  if (typeof value.$bytes === 'string') return `b"${value.$bytes.replace(/=/g, '')}"`
  // A host may give a blob another type than its uploader did.
  const keys = value.$type === 'blob' ? ['ref'] : Object.keys(value).sort()
  return `{${keys.map((key) => `${JSON.stringify(key)}:${canonicalJson(value[key])}`)}}`
}
