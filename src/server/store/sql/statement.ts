import {
  type Compilable,
  DummyDriver,
  type Expression,
  Kysely,
  PostgresAdapter,
  PostgresIntrospector,
  PostgresQueryCompiler,
  type RawBuilder,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
  sql,
} from 'kysely'
import type { Schema } from './schema.js'

export type Dialect = 'sqlite' | 'postgres'
export type Builder = Kysely<Schema>

/** Placeholders for a statement's arguments. */
export type Slots<P> = { [K in keyof P]-?: RawBuilder<P[K]> }

export interface Compiled {
  name: string
  text: string
  /** An array for PostgreSQL, and an object for SQLite. */
  bind(args: object): object
}

/** A query that Kysely builds once for each dialect, and that each connection prepares once. */
export interface Statement<P, R> {
  compile(dialect: Dialect): Compiled
  /** Never set; it carries the types. */
  readonly types?: (args: P) => R
}

const BUILDERS: Record<Dialect, Builder> = {
  sqlite: new Kysely({
    dialect: {
      createAdapter: () => new SqliteAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (db) => new SqliteIntrospector(db),
      createQueryCompiler: () => new SqliteQueryCompiler(),
    },
  }),
  postgres: new Kysely({
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (db) => new PostgresIntrospector(db),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
  }),
}

class Slot {
  constructor(readonly name: string) {}
}

const slots = new Proxy({}, { get: (_, name) => sql.val(new Slot(String(name))) })
let statementCount = 0

export function statement<P extends object, R>(
  build: (p: Slots<P>, db: Builder, dialect: Dialect) => Compilable<R> | RawBuilder<R>,
): Statement<P, R> {
  const name = `s${statementCount++}`
  const compiled: Partial<Record<Dialect, Compiled>> = {}
  function compile(dialect: Dialect): Compiled {
    const db = BUILDERS[dialect]
    const { sql: text, parameters } = build(slots as Slots<P>, db, dialect).compile(db)
    if (parameters.includes(undefined)) throw new Error(`A placeholder has no name in: ${text}`)
    return { name, ...(dialect === 'sqlite' ? byName : byPosition)(text, parameters) }
  }
  return { compile: (dialect) => (compiled[dialect] ??= compile(dialect)) }
}

function byPosition(text: string, parameters: readonly unknown[]): Omit<Compiled, 'name'> {
  return { text, bind: (args) => parameters.map((parameter) => valueOf(parameter, args)) }
}

// The access rule repeats its few arguments dozens of times, and SQLite binds a name only once.
function byName(text: string, parameters: readonly unknown[]): Omit<Compiled, 'name'> {
  const names = parameters.map((parameter, i) =>
    parameter instanceof Slot ? parameter.name : `constant${i}`,
  )
  const distinct = [...new Map(names.map((name, i) => [name, parameters[i]]))]
  let position = 0
  return {
    text: text.replaceAll('?', () => `@${names[position++]}`),
    bind(args) {
      const values: Record<string, unknown> = {}
      for (const [name, parameter] of distinct) values[name] = valueOf(parameter, args)
      return values
    },
  }
}

function valueOf(parameter: unknown, args: object): unknown {
  if (!(parameter instanceof Slot)) return parameter
  const value = (args as Record<string, unknown>)[parameter.name]
  if (value === undefined) throw new Error(`A statement has no value for ${parameter.name}`)
  return Array.isArray(value) ? JSON.stringify(value) : value
}

/** Types a placeholder where PostgreSQL cannot. In a LIMIT, it stops SQLite from planning anew. */
export function int<T extends number | null>(value: Expression<T>): RawBuilder<T> {
  return sql`cast(${value} as bigint)`
}

export function text<T extends string | null>(value: Expression<T>): RawBuilder<T> {
  return sql`cast(${value} as text)`
}

/** The items of an array argument, as a subquery with the one column `value`. */
export function itemsOf(list: Expression<string[]>, dialect: Dialect): RawBuilder<string> {
  return dialect === 'sqlite'
    ? sql`(select value from json_each(${list}))`
    : sql`(select value collate "C" as value from json_array_elements_text(${list}))`
}

/** Joins `<table> <alias>` by one lookup for each row so far. Neither planner can turn it around. */
export function lookUp(
  table: string,
  on: Expression<unknown>,
  dialect: Dialect,
): RawBuilder<unknown> {
  if (dialect === 'sqlite') return sql`cross join ${sql.raw(table)} on ${on}`
  const alias = sql.raw(table.split(' ')[1]!)
  return sql`cross join lateral (select * from ${sql.raw(table)} where ${on} offset 0) ${alias}`
}

/** Whether `<table> where …` has a row, by one lookup. PostgreSQL might otherwise read them all first. */
export function hasRow(from: Expression<unknown>, dialect: Dialect): RawBuilder<boolean> {
  return sql`exists (select 1 from ${from} ${sql.raw(dialect === 'sqlite' ? '' : 'offset 0')})`
}

/** Picks placeholders by name, as the values of an insert or an update. */
export function pick<P, K extends keyof P>(p: Slots<P>, ...names: K[]): Pick<Slots<P>, K> {
  return Object.fromEntries(names.map((name) => [name, p[name]])) as Pick<Slots<P>, K>
}

/** A condition that each named column equals the argument of that name. */
export function matches<P>(p: Slots<P>, ...columns: (keyof P & string)[]): RawBuilder<boolean> {
  const conditions = columns.map((column) => sql`${sql.ref(column)} = ${p[column]}`)
  return sql`${sql.join(conditions, sql` and `)}`
}

/** Sorts after every identifier, since those are ASCII. */
export const LAST_TEXT = '\x7f'
