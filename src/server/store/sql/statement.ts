import { type Compilable, type Expression, type RawBuilder, sql } from 'kysely'
import { type Bound, type Dialect, Slot } from './dialect.js'

/** Placeholders for a statement's arguments. */
export type Slots<P> = { [K in keyof P]-?: RawBuilder<P[K]> }

export interface Compiled extends Bound {
  name: string
  /** Anything but a plain `select` counts as a write. */
  isRead: boolean
  /** The one table that a write changes, where its first words name it. */
  table?: string
}

/** A query that Kysely builds once for each dialect, and that each connection prepares once. */
export interface Statement<P, R> {
  compile(dialect: Dialect): Compiled
  /** The table whose content it reads, which may be encrypted. */
  readonly content?: string
  /** Never set; it carries the types. */
  readonly types?: (args: P) => R
}

const slots = new Proxy({}, { get: (_, name) => sql.val(new Slot(String(name))) })
let statementCount = 0

export function statement<P extends object, R>(
  build: (p: Slots<P>, db: Dialect['builder'], dialect: Dialect) => Compilable<R> | RawBuilder<R>,
): Statement<P, R> {
  const name = `s${statementCount++}`
  const compiled: Partial<Record<Dialect['name'], Compiled>> = {}
  function compile(dialect: Dialect): Compiled {
    const db = dialect.builder
    const { sql: text, parameters } = build(slots as Slots<P>, db, dialect).compile(db)
    if (parameters.includes(undefined)) throw new Error(`A placeholder has no name in: ${text}`)
    const table = /^\s*(?:insert into|update|delete from) "?(\w+)/.exec(text)?.[1]
    return { name, isRead: /^\s*select\b/.test(text), table, ...dialect.bind(text, parameters) }
  }
  return { compile: (dialect) => (compiled[dialect.name] ??= compile(dialect)) }
}

/** Types a placeholder where PostgreSQL cannot. In a LIMIT, it stops SQLite from planning anew. */
export function int<T extends number | null>(value: Expression<T>): RawBuilder<T> {
  return sql`cast(${value} as bigint)`
}

export function text<T extends string | null>(value: Expression<T>): RawBuilder<T> {
  return sql`cast(${value} as text)`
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
