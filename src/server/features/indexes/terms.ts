// An index is rows of `term`, or of `words`. A field names a collection's path and how it is read, so paths and values stay data.
import { hash } from 'node:crypto'
import { type SortBy, sortKey } from '../../../protocol/order.js'
import { type Queried, isScalar, keyMaker, readerOf } from '../../../protocol/query.js'
import { textOf } from '../../../protocol/search.js'
import { nameOfOrder, orderNamed } from '../../../protocol/sort-index.js'
import { AccountKey } from '../../store/encryption/account-key.js'
import { fewWordTerms } from './word-terms.js'

// A collection's indexes are built and dropped in parts: its words, each path, and each path's strings as compared.

/** The part that has the words of the whole record. */
export const WORDS = '*'
const COMPARED = '\0compared '

export function comparedPart(path: string): string {
  return COMPARED + path
}

/**
 * `+` and `-` hold each record's sort key, `Compared` those of strings as text or time, and `Sort` that of a whole sort.
 * These four start with a character below the small letters, which `term_by_record` relies on.
 */
export type FieldKind = '+' | '-' | 'Compared' | 'Sort' | 'equal' | 'has' | 'word'

export interface Term {
  field: string
  term: string
}

/**
 * The one row of `term` that stands in for a list or a text with too many terms. Every lookup in that
 * field also walks these rows, so results stay exact, and an index's size and work stay bounded.
 */
export const OVERFLOW = '!'

/** A list's rows may take `spareBytes`, and `multiple` times its own size. */
const LIST = { mostItems: 1000, spareBytes: 3000, multiple: 4, rowBytes: 60 }

/** What one field of an index reads in a record: a text, a list's items, one value to sort by, or its sort key. */
export interface Indexed {
  field: string
  values: unknown[]
}

type FieldReader = [field: string, read: (record: Queried) => unknown[]]

export function isListField(field: string): boolean {
  return field[0] === 'h'
}

export function isWordField(field: string): boolean {
  return field[0] === 'w'
}

export class Terms {
  readonly #readers = new Map<string, FieldReader[]>()

  /** With a key, terms are tokens, which can find equal values but have no order. */
  constructor(
    private readonly collection: string,
    readonly key?: AccountKey,
  ) {}

  field(kind: FieldKind, path: string): string {
    return (
      kind[0] +
      hash('sha256', `${this.collection} ${this.key?.id ?? ''} ${path}`, 'base64url').slice(0, 12)
    )
  }

  comparedField(by: SortBy): string {
    return this.field('Compared', nameOfOrder([by]))
  }

  /** All that may have rows. An earlier release took every part but the words for a plain path. */
  fieldsOf(part: string): string[] {
    const own = this.#readersOf(part).map(([field]) => field)
    if (part === WORDS || part.startsWith(COMPARED)) return own
    return [...new Set([...own, ...this.#pathKinds.map((kind) => this.field(kind, part))])]
  }

  /** Long values share a term, so what an index finds is checked against the record. */
  term(field: string, value: unknown): string {
    const term = /^[wCS]/.test(field) ? (value as string) : sortKey(value, field[0] !== '+')
    return this.key?.token(field + term) ?? term
  }

  /** The same fields in the same order for any record. */
  read(record: Queried, parts: string[]): Indexed[] {
    return parts.flatMap((part) =>
      this.#readersOf(part).map(([field, read]) => ({ field, values: read(record) })),
    )
  }

  /** Each once, or only `OVERFLOW`. */
  async of({ field, values }: Indexed, rkey: string): Promise<string[]> {
    if (isListField(field)) return this.#ofList(field, values, rkey)
    const found = isWordField(field) ? await fewWordTerms(values[0] as string) : values
    return found ? this.#distinct(field, found) : [OVERFLOW]
  }

  #ofList(field: string, items: unknown[], rkey: string): string[] {
    if (items.length > LIST.mostItems) return [OVERFLOW]
    const terms = this.#distinct(field, items)
    const bytes = terms.reduce((sum, term) => sum + LIST.rowBytes + rkey.length + term.length, 0)
    const allowed = LIST.spareBytes + LIST.multiple * Buffer.byteLength(JSON.stringify(items))
    return bytes > allowed ? [OVERFLOW] : terms
  }

  #distinct(field: string, values: unknown[]): string[] {
    return [...new Set(values.map((value) => this.term(field, value)))]
  }

  get #pathKinds(): FieldKind[] {
    return this.key ? ['equal', 'has'] : ['+', '-', 'has']
  }

  #readersOf(part: string): FieldReader[] {
    if (!this.#readers.has(part)) this.#readers.set(part, this.#newReaders(part))
    return this.#readers.get(part)!
  }

  #newReaders(part: string): FieldReader[] {
    if (part === WORDS) return [[this.field('word', WORDS), ({ value }) => [textOf(value)]]]
    if (part.startsWith(COMPARED)) return this.#comparedReaders(part.slice(COMPARED.length))
    const order = orderNamed(part)
    if (order) {
      const keyOf = keyMaker(order)
      return this.key ? [] : [[this.field('Sort', part), (record) => [keyOf(record)]]]
    }
    // It only ever compares as time.
    if (part === '$receivedAt') return []
    const read = readerOf(part)
    return this.#pathKinds.map((kind) => [
      this.field(kind, part),
      (record) => valuesOf(kind, read(record)),
    ])
  }

  /** Other values compare as they always do, and the path's own fields have those. */
  #comparedReaders(path: string): FieldReader[] {
    const read = readerOf(path)
    const kinds = path === '$receivedAt' ? (['time'] as const) : (['text', 'time'] as const)
    return kinds.flatMap((compare) =>
      [false, true].map((isDescending): FieldReader => {
        const by = { path, isDescending, compare }
        const keyOf = keyMaker([by])
        return [
          this.comparedField(by),
          (record) => (typeof read(record) === 'string' ? [keyOf(record)] : []),
        ]
      }),
    )
  }
}

function valuesOf(kind: FieldKind, value: unknown): unknown[] {
  if (kind === 'has') return Array.isArray(value) ? value.filter(isScalar) : []
  // All that is not a scalar sorts alike.
  return [isScalar(value) ? value : null]
}
