import { type RawBuilder, sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import type { BufferedWrite, Lookup } from './database.js'
import { type Schema, type Stamp, TABLES, type Tables } from './schema.js'
import { type Slots, type Statement, matches, statement } from './statement.js'

export function columnsOf<T extends keyof Schema>(table: T): (keyof Schema[T] & string)[] {
  return Object.keys(TABLES[table].columns) as (keyof Schema[T] & string)[]
}

export function keyColumns(table: keyof Schema): RawBuilder<unknown> {
  return sql.join(TABLES[table].key.map((column) => sql.ref(column)))
}

/** Those that both databases have. SQLite also numbers the rows of `words`, for its full-text index. */
export function commonColumns(table: keyof Schema): RawBuilder<unknown> {
  return table === 'words' ? sql`${keyColumns(table)}, tokens` : sql`*`
}

/** Deletes a bounded number of the rows that match. Run it until it changes none. */
export function deleteBatch<P extends object>(
  table: keyof Schema,
  where: (p: Slots<P>) => RawBuilder<unknown>,
  limit: number = BATCH_ROWS,
): Statement<P, unknown> {
  const key = keyColumns(table)
  return statement(
    (p: Slots<P>) => sql`
      delete from ${sql.table(table)} where (${key}) in (
        select ${key} from ${sql.table(table)} where ${where(p)} limit ${sql.lit(limit)})`,
  )
}

export type StampedTable = 'record' | 'entry' | 'clique' | 'member' | 'nesting' | 'mute' | 'block'
export type KeyOf<T extends keyof Schema> = Pick<
  Schema[T],
  Tables[T]['key'][number] & keyof Schema[T]
>

function hasKey(table: keyof Schema, p: Slots<Record<string, unknown>>): RawBuilder<boolean> {
  return matches(p, ...TABLES[table].key)
}

/** Reads one row by its primary key. */
export function selectByKey<T extends keyof Schema>(table: T): Statement<KeyOf<T>, Schema[T]> {
  return statement((p) => sql`select * from ${sql.table(table)} where ${hasKey(table, p)}`)
}

/** Reads the rows whose keys start with these columns. `selected` calls the table `r`. */
export function lookupBy<T extends keyof Schema, K extends keyof Schema[T] & string, R = Schema[T]>(
  table: T,
  columns: K[],
  selected: RawBuilder<unknown> = sql`r.*`,
): Lookup<Pick<Schema[T], K>, R> {
  const hasValues = sql.join(
    columns.map(
      (column, index) => sql`${sql.ref(`r.${column}`)} = k.value ->> ${sql.lit(index + 1)}`,
    ),
    sql` and `,
  )
  return {
    table,
    columns,
    one: statement(
      (p: Slots<Pick<Schema[T], K>>) =>
        sql<R>`select ${selected} from ${sql.table(table)} r where ${matches(p, ...columns)}`,
    ),
    many: statement(
      (p: Slots<{ keys: string }>, _, dialect) => sql<R & { asked: string }>`
      select k.value ->> 0 as asked, ${selected} from ${dialect.tuplesOf(p.keys)} k ${dialect.lookUp(`${table} r`, hasValues)}`,
    ),
  }
}

export function updateStamp<T extends StampedTable>(
  table: T,
): Statement<KeyOf<T> & { stamp: Stamp }, unknown> {
  return statement(
    (p: Slots<Record<string, unknown>>) =>
      sql`update ${sql.table(table)} set stamp = ${p.stamp} where ${hasKey(table, p)}`,
  )
}

export function deleteByKey<T extends keyof Schema>(table: T): Statement<KeyOf<T>, unknown> {
  return statement((p) => sql`delete from ${sql.table(table)} where ${hasKey(table, p)}`)
}

export function insertRow<T extends keyof Schema>(table: T): Statement<Schema[T], unknown> {
  return statement((p) => insertInto(table, p))
}

/** Inserts a row, or replaces the one with its key. */
export function upsertRow<T extends keyof Schema>(table: T): Statement<Schema[T], unknown> {
  return statement((p) => sql`${insertInto(table, p)} ${orUpdate(table)}`)
}

/** Follows an insert. A row that is there already gets the new values of these columns. */
export function orUpdate(
  table: keyof Schema,
  columns: string[] = columnsOf(table),
): RawBuilder<unknown> {
  const rest = columns.filter(
    (column) => !(TABLES[table].key as readonly string[]).includes(column),
  )
  const changes = rest.map((column) => sql`${sql.ref(column)} = excluded.${sql.ref(column)}`)
  return sql`on conflict (${keyColumns(table)}) ${rest.length > 0 ? sql`do update set ${sql.join(changes)}` : sql`do nothing`}`
}

function insertInto(table: keyof Schema, p: Slots<Record<string, unknown>>): RawBuilder<unknown> {
  const columns = columnsOf(table)
  return sql`insert into ${sql.table(table)} (${sql.join(columns.map(sql.ref))})
    values (${sql.join(columns.map((column) => p[column]))})`
}

/** Without `onConflict`, for rows that are known to be new. */
export function bufferedInsert<T extends keyof Schema>(
  table: T,
  onConflict?: RawBuilder<unknown>,
): BufferedWrite<Schema[T]> {
  const ending = onConflict ?? sql``
  const one = statement(
    (p: Slots<Record<string, unknown>>) => sql`${insertInto(table, p)} ${ending}`,
  )
  const many = statement(
    (p: Slots<{ rows: string }>, _, dialect) =>
      sql`${dialect.insertRows(table, columnsOf(table), p.rows)} where true ${ending}`,
  )
  // PostgreSQL refuses a statement that would update one row twice.
  const keyOf = (row: Schema[T]): string =>
    TABLES[table].key.map((column) => row[column as keyof Schema[T]]).join(' ')
  return { table, one: one as Statement<Schema[T], unknown>, many, keyOf: onConflict && keyOf }
}
