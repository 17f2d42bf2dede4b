// An index is rows of `term`, or of `words`. A field names a collection's path and how it is read, so paths and values stay data.
import { hash } from 'node:crypto'
import type { Fields } from '../../../protocol/json.js'
import { isScalar, sortKey, valueAt, wordsIn } from '../../../protocol/query.js'
import { AccountKey } from '../../store/encryption/account-key.js'

/** The path that stands for the words of the whole record. */
export const WORDS = '*'

/** `+` and `-` hold each record's sort key, and sort before the letters, which `term_by_record` relies on. */
export type FieldKind = '+' | '-' | 'equal' | 'has' | 'word'

export interface Term {
  field: string
  term: string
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

  of(record: Fields, paths: string[]): Term[] {
    return paths.flatMap((path) =>
      this.#kindsOf(path).flatMap((kind) => {
        const field = this.field(kind, path)
        const terms = valuesOf(record, kind, path).map((value) => this.term(field, value))
        return [...new Set(terms)].map((term) => ({ field, term }))
      }),
    )
  }

  #kindsOf(path: string): FieldKind[] {
    return path === WORDS ? ['word'] : this.key ? ['equal', 'has'] : ['+', '-', 'has']
  }
}

function valuesOf(record: Fields, kind: FieldKind, path: string): unknown[] {
  if (kind === 'word') return [...wordsIn(record)]
  const value = valueAt(record, path)
  return kind !== 'has' ? [value] : Array.isArray(value) ? value.filter(isScalar) : []
}

function shortened(word: string): string {
  return word.length > 40 ? word.slice(0, 40).toWellFormed() : word
}
