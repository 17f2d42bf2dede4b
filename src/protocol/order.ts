// How values compare and sort. A sort key is ASCII, so that it has one order in JavaScript and in both databases.
import { folded } from './folding.js'

/** `text` leaves out case and accents, and `time` takes a string as an instant. */
export type Comparison = 'text' | 'time'

export interface SortBy {
  path: string
  isDescending: boolean
  compare?: Comparison
}

/** Between the keys of a sort's paths. It is below all of their characters. */
export const KEY_SEPARATOR = ' '
/** What a string becomes if it names no instant. Like a value of another type, it passes no comparison. */
export const NO_INSTANT = {}

const SORTED_BYTES = { plain: 256, compared: 128 }
const COMPARED_CHARACTERS = 1000
const DATETIME =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d|60)(?:\.(\d{1,64}))?)?(?:Z|([+-])(\d\d)(?::?(\d\d))?)?)?$/i
/** So that the seconds of every year from 0 to 9999 are positive, and have 12 digits. */
const SECONDS_OFFSET = 2e11

const HEX = Array.from({ length: 256 }, (_, byte) => (256 + byte).toString(16).slice(1))

/** A value in the form whose bytes compare as asked. Only strings change. */
export function comparable(value: unknown, compare?: Comparison): unknown {
  if (!compare || typeof value !== 'string') return value
  return compare === 'text' ? folded(value.slice(0, COMPARED_CHARACTERS)) : instantOf(value)
}

/** Engines differ in what `Date.parse` takes, and it reads a time with no offset in the device's zone. */
function instantOf(text: string): unknown {
  const match = DATETIME.exec(text)
  if (!match) return NO_INSTANT
  const at = (group: number): number => Number(match[group] ?? 0)
  const day = new Date(0)
  day.setUTCFullYear(at(1), at(2) - 1, at(3))
  if (day.getUTCMonth() !== at(2) - 1) return NO_INSTANT
  const offset = (match[8] === '-' ? -1 : 1) * (at(9) * 60 + at(10))
  const seconds = day.getTime() / 1000 + (at(4) * 60 + at(5) - offset) * 60 + at(6)
  return SECONDS_OFFSET + seconds + (match[7] ?? '').replace(/0+$/, '')
}

/** Strings go by code point, which is the order of their UTF-8. */
export function isBelow(a: unknown, b: unknown): boolean {
  if (typeof a !== 'string' || typeof b !== 'string') return Number(a) < Number(b)
  let at = 0
  while (a[at] === b[at]) at++
  return (a.codePointAt(at) ?? -1) < (b.codePointAt(at) ?? -1)
}

/**
 * Of a value that is `comparable`. Records come in descending order of it. Its first digit is the
 * type: in either direction integers come first, then strings, then booleans, then all else.
 */
export function sortKey(value: unknown, isDescending: boolean, compare?: Comparison): string {
  if (value === NO_INSTANT) return '2'
  const kind = ['boolean', 'string', 'number'].indexOf(typeof value) + 1
  if (kind === 0) return '0'
  let digits = ''
  if (typeof value === 'string') {
    const most = SORTED_BYTES[compare ? 'compared' : 'plain']
    for (const byte of utf8(value.slice(0, most + 1)).slice(0, most))
      digits += HEX[isDescending ? byte : 255 - byte]
  } else {
    const number = Number(value)
    digits =
      +(number >= 0) + (number < 0 ? number + 2 ** 53 : number).toString(16).padStart(14, '0')
    if (!isDescending) digits = digits.replace(/./g, (one) => (15 - parseInt(one, 16)).toString(16))
  }
  // The last letter puts a string before those that start with it.
  return kind + digits + (isDescending ? '' : 'g')
}

function utf8(text: string): Uint8Array {
  return new TextEncoder().encode(text)
}
