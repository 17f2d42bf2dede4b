import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { BATCH_ROWS } from '../limits.js'
import type { Database, Reader, Writer } from './sql/database.js'
import { COPIED_AT, SUPERSEDED, clearMeta, upsertMeta } from './sql/meta.js'
import type { Schema } from './sql/schema.js'
import { type Slots, type Statement, statement } from './sql/statement.js'
import { TABLES, commonColumns, keyColumns } from './sql/tables.js'

type Table = keyof Schema
type Row = Record<string, unknown>

const ALL_TABLES = Object.keys(TABLES) as Table[]

export interface CopyOptions {
  /** Judge the copy against a snapshot, and not against the source as it ends up. */
  isLive: boolean
  /** Overwrite a target that holds data. */
  replace?: boolean
  /** Notes for the target's `meta`. */
  meta?: Record<string, string>
  onTable?(table: string, rows: number): void
}

const selectAnyAccount = statement(() => sql`select owner from account limit 1`)

export async function holdsData(db: Reader): Promise<boolean> {
  return (await db.first(selectAnyAccount, {})) !== undefined
}

/** Copies a store in one transaction, and commits only if both then hold the same. */
export async function copyStore(
  source: Database,
  target: Database,
  { isLive, replace, meta = {}, onTable }: CopyOptions,
): Promise<void> {
  await target.write(async (tx) => {
    if (!replace && (await holdsData(tx))) throw new Error('The target store already holds data')
    for (const table of ALL_TABLES)
      await tx.run(
        statement(() => sql`delete from ${sql.table(table)}`),
        {},
      )
    const copied = await source.snapshot((from) =>
      fingerprint(from, (table, rows) => insertRows(tx, table, rows), onTable),
    )
    if ((await fingerprint(tx)) !== copied) throw new Error('The copy differs from its source')
    if (!isLive && (await source.snapshot((from) => fingerprint(from))) !== copied) {
      throw new Error('The store changed during the copy. Stop the PDS first')
    }
    // These say where a store stands, which is not true of its copy.
    for (const name of [COPIED_AT, SUPERSEDED]) await tx.run(clearMeta, { name })
    for (const [name, value] of Object.entries(meta)) await tx.run(upsertMeta, { name, value })
  })
}

/** Hashes every row in key order, which is bytewise on both databases. */
async function fingerprint(
  db: Reader,
  onRows?: (table: Table, rows: Row[]) => Promise<void>,
  onTable?: (table: Table, rows: number) => void,
): Promise<string> {
  const hash = createHash('sha256')
  for (const table of ALL_TABLES) {
    let count = 0
    for await (const rows of readTable(db, table)) {
      for (const row of rows) hash.update(JSON.stringify(row))
      await onRows?.(table, rows)
      count += rows.length
    }
    onTable?.(table, count)
  }
  return hash.digest('hex')
}

export async function* readTable<T extends Table>(
  db: Reader,
  table: T,
): AsyncGenerator<(Schema[T] & Row)[]> {
  const key = keyColumns(table)
  const select = (isFirst: boolean) =>
    statement((p: Slots<Row>) => {
      const after = sql`where (${key}) > (${sql.join(TABLES[table].map((column) => p[column]))})`
      return sql<
        Schema[T] & Row
      >`select ${commonColumns(table)} from ${sql.table(table)} ${isFirst ? sql`` : after}
        order by ${key} limit ${sql.lit(BATCH_ROWS)}`
    })
  const selectNext = select(false)
  for (
    let rows = await db.all(select(true), {});
    rows.length > 0;
    rows = await db.all(selectNext, rows.at(-1)!)
  ) {
    yield rows
  }
}

const inserts = new Map<Table, Statement<{ rows: string }, unknown>>()

async function insertRows(tx: Writer, table: Table, rows: Row[]): Promise<void> {
  const columns = Object.keys(rows[0]!)
  if (!inserts.has(table)) {
    inserts.set(
      table,
      statement((p: Slots<{ rows: string }>, _, dialect) =>
        dialect.insertRows(table, columns, p.rows),
      ),
    )
  }
  await tx.run(inserts.get(table)!, { rows: JSON.stringify(rows) })
}
