import type { Expression, Kysely, RawBuilder } from 'kysely'
import type { IndexName } from './indexes.js'
import type { Schema } from './schema.js'

/** Stands for a statement's argument while Kysely builds it. */
export class Slot {
  constructor(readonly name: string) {}
}

export interface Bound {
  text: string
  /** The arguments, in the form that the driver takes. */
  bind(args: object): object
}

/** The database's own full-text index, over `words.tokens`. */
export interface FullText {
  /** Creates the table and its index. */
  schema: string[]
  /** Up to `limit` rows of `words` that have the token, in any order. */
  rowsWith(token: Expression<string>, limit: Expression<number>): RawBuilder<unknown>
  /** The same test on one row, with no index. */
  holds(tokens: Expression<unknown>, token: Expression<string>): RawBuilder<boolean>
}

/** All that differs in the SQL of the two databases. No other code asks which one it is on. */
export interface Dialect {
  readonly name: 'sqlite' | 'postgres'
  /** Builds queries. It has no connection. */
  readonly builder: Kysely<Schema>
  bind(text: string, parameters: readonly unknown[]): Bound
  /** The items of an array argument, as a subquery with the one column `value`. */
  itemsOf(list: Expression<string[]>): RawBuilder<string>
  /** The items of a JSON array, as a table in which `value ->> n` picks a text from each. */
  tuplesOf(json: Expression<string>): RawBuilder<unknown>
  /** Whether the column is one of the items, by one lookup for each. */
  isAmong(column: string, list: Expression<string[]>): RawBuilder<boolean>
  /** Joins `<table> <alias>` by one lookup for each row so far. The planner cannot turn it around. */
  lookUp(table: string, on: Expression<unknown>): RawBuilder<unknown>
  /** As `lookUp`, for a left join. */
  lookUpIfAny(table: string, on: Expression<unknown>): RawBuilder<unknown>
  /** Ends a subquery, so that each of its values is worked out once, however often it is used. */
  readonly fence: RawBuilder<unknown>
  /** Whether `<table> where …` has a row, by one lookup. */
  hasRow(from: Expression<unknown>): RawBuilder<boolean>
  /** A condition that is always true, and lets the table called `alias` be read through this index. */
  via(index: IndexName, alias: string): RawBuilder<boolean>
  /** `<table> <alias>`, for where `via` is not enough to choose the index. */
  pinned(index: IndexName, table: string): string
  /** Inserts whole rows, which come as one JSON array. */
  insertRows(table: keyof Schema, columns: string[], rows: Expression<string>): RawBuilder<unknown>
  readonly fullText: FullText
  readonly ddl: {
    /** The type of text that sorts bytewise. */
    text: string
    /** What follows a table that is kept in the order of its key. */
    clustered: string
    /** The conditions that make an index serve only statements that name it. */
    indexConditions(index: IndexName): string[]
    /** Commands for a table whose rows are found by `owner` and `collection`. */
    plannerHints(table: keyof Schema): string[]
    /** Commands that make the planner expect few rows for each value of the column, whatever it has sampled. */
    manyValues(table: keyof Schema, column: string): string[]
  }
}

export function valueOf(parameter: unknown, args: object): unknown {
  if (!(parameter instanceof Slot)) return parameter
  const value = (args as Record<string, unknown>)[parameter.name]
  if (value === undefined) throw new Error(`A statement has no value for ${parameter.name}`)
  return Array.isArray(value) ? JSON.stringify(value) : value
}
