// An index is rows of `term`, or of `words`. A field names a collection's path and how it is read, so paths and values stay data.
import { hash } from 'node:crypto'
import type { Fields } from '../../../protocol/json.js'
import { isScalar, sortKey, textOf, valueAt, wordSteps } from '../../../protocol/query.js'
import { AccountKey } from '../../store/encryption/account-key.js'
import { pacer } from '../../util/async.js'

/** The path that stands for the words of the whole record. */
export const WORDS = '*'

/** `+` and `-` hold each record's sort key, and sort before the letters, which `term_by_record` relies on. */
export type FieldKind = '+' | '-' | 'equal' | 'has' | 'word'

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
/** A text may have `spareWords` different words, and one more for each `bytesPerWord`. */
const TEXT = { longest: 100_000, mostWords: 5000, spareWords: 300, bytesPerWord: 8 }

/** What one field of an index reads in a record: a text, a list's items, or one value to sort by. */
export interface Indexed {
  field: string
  values: unknown[]
}

export function isListField(field: string): boolean {
  return field[0] === 'h'
}

export function isWordField(field: string): boolean {
  return field[0] === 'w'
}

export class Terms {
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

  fieldsOf(path: string): string[] {
    return this.#kindsOf(path).map((kind) => this.field(kind, path))
  }

  /** Long values share a term, so what an index finds is checked against the record. */
  term(field: string, value: unknown): string {
    const term = isWordField(field) ? shortened(value as string) : sortKey(value, field[0] !== '+')
    return this.key?.token(field + term) ?? term
  }

  /** The same fields in the same order for any record. */
  read(record: Fields, paths: string[]): Indexed[] {
    return paths.flatMap((path) =>
      this.#kindsOf(path).map((kind) => ({
        field: this.field(kind, path),
        values: valuesOf(record, kind, path),
      })),
    )
  }

  /** Each once, or only `OVERFLOW`. */
  async of({ field, values }: Indexed, rkey: string): Promise<string[]> {
    if (isListField(field)) return this.#ofList(field, values, rkey)
    const found = isWordField(field) ? await fewWords(values[0] as string) : values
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

  #kindsOf(path: string): FieldKind[] {
    return path === WORDS ? ['word'] : this.key ? ['equal', 'has'] : ['+', '-', 'has']
  }
}

function valuesOf(record: Fields, kind: FieldKind, path: string): unknown[] {
  if (kind === 'word') return [textOf(record)]
  const value = valueAt(record, path)
  // All that is not a scalar sorts alike.
  return kind !== 'has'
    ? [isScalar(value) ? value : null]
    : Array.isArray(value)
      ? value.filter(isScalar)
      : []
}

/** Undefined if they are too many to index. */
async function fewWords(text: string): Promise<string[] | undefined> {
  if (text.length > TEXT.longest) return undefined
  const most = Math.min(
    TEXT.mostWords,
    TEXT.spareWords + Buffer.byteLength(text) / TEXT.bytesPerWord,
  )
  const words = new Set<string>()
  const pause = pacer()
  for (const some of wordSteps(text)) {
    for (const word of some) words.add(word)
    if (words.size > most) return undefined
    await pause()
  }
  return [...words]
}

function shortened(word: string): string {
  return word.length > 40 ? word.slice(0, 40).toWellFormed() : word
}
