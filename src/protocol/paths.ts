// A path names a field, with dots between the keys of nested objects. Queries and patches share it.
import { isMap, ownField } from './json.js'

/**
 * The path of a field whose keys may hold dots.
 *
 * @example
 * await events.patch(uri, { set: { [fieldPath('rsvp', 'ann.test')]: true } })
 */
export function fieldPath(...keys: string[]): string {
  const escape = (key: string, index: number): string =>
    key.replace(/\\+\.?|\./g, (run, at: number) => {
      if (run.endsWith('.')) return `${run.slice(0, -1).repeat(2)}\\.`
      return at + run.length === key.length && index < keys.length - 1 ? run + run : run
    })
  return keys.map(escape).join('.')
}

/** A host without the feature `finding` would end the key at that dot. */
export function hasEscape(path: string): boolean {
  return path.includes('\\.')
}

/** Backslashes count only before a dot: each pair stands for one, and an odd one makes the dot a part of the key. */
export function keysOf(path: string): string[] {
  const pieces = path.split('.')
  if (!hasEscape(path)) return pieces
  const keys = ['']
  for (const piece of pieces.slice(0, -1)) {
    let end = piece.length
    while (piece[end - 1] === '\\') end--
    const count = piece.length - end
    keys[keys.length - 1] += piece.slice(0, end + (count >> 1)) + (count % 2 ? '.' : '')
    if (count % 2 === 0) keys.push('')
  }
  keys[keys.length - 1] += pieces[pieces.length - 1]!
  return keys
}

export function valueAt(value: unknown, keys: string[]): unknown {
  for (const key of keys) value = isMap(value) ? ownField(value, key) : undefined
  return value
}
