// A row's value as text. Strings that start with the mark are escaped, so no value is taken for bytes.
import { fromBase64, toBase64 } from '../values.js'

const MARK = '\u0001'

export function toText(value: unknown): string {
  return JSON.stringify(value, (_, field) => {
    if (field instanceof Uint8Array) return `${MARK}b${toBase64(field)}`
    return typeof field === 'string' && field.startsWith(MARK) ? `${MARK}s${field}` : field
  })
}

export function fromText(text: string): unknown {
  return JSON.parse(text, (_, field) => {
    if (typeof field !== 'string' || !field.startsWith(MARK)) return field
    return field[1] === 'b' ? fromBase64(field.slice(2)) : field.slice(2)
  })
}
