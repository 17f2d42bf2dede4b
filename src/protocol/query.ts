import { type Fields, isMap, ownField } from './json.js'

// What a query means. Hosts and replicas both decide here whether a record matches, and where it sorts.

export type Scalar = string | number | boolean | null

export interface Operators {
  ne?: Scalar
  in?: Scalar[]
  gt?: string | number
  gte?: string | number
  lt?: string | number
  lte?: string | number
  has?: Scalar
  exists?: boolean
}

export interface Query {
  /** Each key is a path, with dots between the keys of nested objects. */
  where?: Record<string, Scalar | Operators | undefined>
  search?: string
  /** A path, after a minus sign for descending order. */
  sort?: string
}

export type Condition = [path: string, operator: keyof Operators, operand: unknown]

export interface ParsedQuery {
  /** Equality is an `in` with one value. */
  conditions: Condition[]
  words: string[]
  matches(value: Fields): boolean
  /** Records come in descending order of this. */
  keyOf(value: Fields): string
}

const MOST_CONDITIONS = 20
const MOST_VALUES = 100
const MOST_WORDS = 32
const SORTED_BYTES = 256
const WORD = /[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu

export class QueryError extends TypeError {}

export const isScalar = (value: unknown): value is Scalar =>
  value === null || /string|boolean/.test(typeof value) || Number.isSafeInteger(value)

export function parseQuery({ where = {}, search = '', sort }: Query): ParsedQuery {
  const refuse = (problem: string): never => {
    throw new QueryError(problem)
  }
  const conditions = Object.entries(where).flatMap(([path, test]) =>
    Object.entries(test === undefined ? {} : isMap(test) ? test : { in: [test] }).flatMap(
      ([operator, operand]): Condition[] => {
        if (operand === undefined) return []
        const isValid =
          operator === 'in'
            ? Array.isArray(operand) && operand.length <= MOST_VALUES && operand.every(isScalar)
            : operator === 'exists'
              ? typeof operand === 'boolean'
              : isScalar(operand) && /^(ne|has|[gl]te?)$/.test(operator)
        if (!isValid)
          refuse(
            `where.${path.slice(0, 200)} takes a string, an integer, a boolean or null, or ne, in (up to ${MOST_VALUES}), gt, gte, lt, lte, has or exists`,
          )
        return [[path, operator as keyof Operators, operand]]
      },
    ),
  )
  const words = [...wordsIn(search)]
  if (conditions.length > MOST_CONDITIONS || words.length > MOST_WORDS)
    refuse(`A query has at most ${MOST_CONDITIONS} conditions and ${MOST_WORDS} words`)
  return {
    conditions,
    words,
    matches(value) {
      if (
        !conditions.every(([path, operator, operand]) =>
          passes(valueAt(value, path), operator, operand),
        )
      )
        return false
      const held = words.length > 0 ? wordsIn(value) : undefined
      return words.every((word) => held!.has(word))
    },
    keyOf: (value) =>
      sort ? sortKey(valueAt(value, sort.replace(/^-/, '')), sort[0] === '-') : '',
  }
}

export function valueAt(value: unknown, path: string): unknown {
  for (const key of path.split('.')) value = isMap(value) ? ownField(value, key) : undefined
  return value
}

function passes(field: unknown, operator: keyof Operators, operand: unknown): boolean {
  if (operator === 'exists') return (field !== undefined) === operand
  if (operator === 'in') return (operand as unknown[]).includes(field)
  if (operator === 'has') return Array.isArray(field) && field.includes(operand)
  if (operand === null) return operator === 'ne' && field != null
  if (typeof field !== typeof operand) return false
  if (field === operand) return /te/.test(operator)
  return operator === 'ne' || isBelow(field, operand) === (operator[0] === 'l')
}

/** Strings go by code point, which is the order of their UTF-8. */
function isBelow(a: unknown, b: unknown): boolean {
  if (typeof a !== 'string' || typeof b !== 'string') return Number(a) < Number(b)
  let at = 0
  while (a[at] === b[at]) at++
  return (a.codePointAt(at) ?? -1) < (b.codePointAt(at) ?? -1)
}

/** ASCII. In either direction integers come first, then strings, then booleans, then all else. */
export function sortKey(value: unknown, isDescending: boolean): string {
  const kind = ['boolean', 'string', 'number'].indexOf(typeof value) + 1
  const number = kind % 2 && Number(value)
  const digits =
    kind === 2
      ? Array.from(
          new TextEncoder()
            .encode((value as string).slice(0, SORTED_BYTES + 1))
            .slice(0, SORTED_BYTES),
          (byte) => (256 + byte).toString(16).slice(1),
        ).join('')
      : `${+(number >= 0)}${(number < 0 ? number + 2 ** 53 : number).toString(16).padStart(14, '0')}`
  // The last letter puts a string before those that start with it.
  return kind
    ? kind +
        (isDescending
          ? digits
          : `${digits.replace(/./g, (digit) => (15 - parseInt(digit, 16)).toString(16))}g`)
    : '0'
}

/** The words in all the strings of a value, in capitals and without accents. */
export function wordsIn(value: unknown): Set<string> {
  return new Set(folded(textOf(value)).match(WORD))
}

/** All the strings of a value that a search looks at. */
export function textOf(value: unknown): string {
  const strings: string[] = []
  const add = (one: unknown): void => {
    if (typeof one === 'string') strings.push(one)
    else if (Array.isArray(one)) one.forEach(add)
    else if (isMap(one) && one.$type !== 'blob')
      for (const key of Object.keys(one)) if (key !== '$type') add(one[key])
  }
  add(value)
  return strings.join(' ')
}

/** The same words, with repeats, in short steps between which a host can do other work. */
export function* wordSteps(text: string): Generator<string[]> {
  let plain = ''
  // A letter stays with its marks. The two half-width sound marks turn into such marks.
  for (const piece of text.match(/.{1,2000}[\p{M}\uff9e\uff9f]*/gsu) ?? []) {
    plain += folded(piece)
    yield []
  }
  const words: string[] = []
  for (const [word] of plain.matchAll(WORD)) if (words.push(word) === 2000) yield words.splice(0)
  yield words
}

function folded(text: string): string {
  return (
    text
      // Normalizing sorts each run of marks, in quadratic time. As in UAX #15, U+034F ends a run after 30.
      .replace(/[\p{M}\uff9e\uff9f]{30}/gu, '$&\u034f')
      .normalize('NFKD')
      .toLowerCase()
      .toUpperCase()
      .replace(/[\u0300-\u036f]+/g, '')
      .replace(/[ØŁĐ]/g, (letter) => 'OLD'['ØŁĐ'.indexOf(letter)]!)
      // Chinese and Japanese have no spaces, so each character counts as a word.
      .replace(/[\u3040-\u9fff]/g, ' $& ')
  )
}
