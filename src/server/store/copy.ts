import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { BATCH_ROWS } from '../limits.js'
import { lockFormat, readFormat, resetTo, tablesOf } from './migrations.js'
import type { Database, Reader, Writer } from './sql/database.js'
import { COPIED_AT, SUPERSEDED, clearMeta, upsertMeta } from './sql/meta.js'
import { type Schema, TABLES, type Table } from './sql/schema.js'
import { type Slots, type Statement, statement } from './sql/statement.js'
import { commonColumns, keyColumns } from './sql/tables.js'

type Row = Record<string, unknown>

/** The columns that a format has. */
export interface Layout {
  format: number
  columns: Map<Table, string[]>
}

export interface CopyOptions {
  /** Judge the copy against a snapshot, and not against the source as it ends up. */
  isLive: boolean
  /** Overwrite a target that holds data. */
  replace?: boolean
  /** An earlier format for the copy. What it has no place for is left out. */
  layout?: Layout
  /** Notes for the target's `meta`. */
  meta?: Record<string, string>
  onTable?(table: string, rows: number): void
}

const selectAnyAccount = statement(() => sql`select owner from account limit 1`)

export async function holdsData(db: Reader): Promise<boolean> {
  return (await db.first(selectAnyAccount, {})) !== undefined
}

/** Copies a store, in its format and in one transaction, and commits only if both then hold the same. */
export async function copyStore(
  source: Database,
  target: Database,
  { isLive, replace, layout, meta = {}, onTable }: CopyOptions,
): Promise<void> {
  const sourceFormat = await readFormat(source)
  const format = layout?.format ?? sourceFormat
  const tables = tablesOf(format, source.dialect)
  async function copy(tx: Writer): Promise<void> {
    if (!replace && (await lockFormat(tx)) > 0 && (await holdsData(tx)))
      throw new Error('The target store already holds data')
    await resetTo(tx, target.dialect, format)
    const copied = await source.snapshot(async (from) => {
      if ((await readFormat(from)) !== sourceFormat)
        throw new Error('The store was migrated during the copy. Try again')
      return fingerprint(from, tables, { layout, onRows: inserter(tx), onTable })
    })
    if ((await fingerprint(tx, tables)) !== copied)
      throw new Error('The copy differs from its source')
    if (
      !isLive &&
      (await source.snapshot((from) => fingerprint(from, tables, { layout }))) !== copied
    ) {
      throw new Error('The store changed during the copy. Stop the PDS first')
    }
    // These say where a store stands, which is not true of its copy.
    for (const name of [COPIED_AT, SUPERSEDED]) await tx.run(clearMeta, { name })
    for (const [name, value] of Object.entries({ ...meta, version: String(format) }))
      await tx.run(upsertMeta, { name, value })
  }
  await target.write(copy, { isSlow: true })
}

type OnRows = (table: Table, rows: Row[]) => Promise<void>

/** Hashes every row in key order, which is bytewise on both databases. */
async function fingerprint(
  db: Reader,
  tables: Table[],
  { layout, onRows, onTable }: Pick<CopyOptions, 'layout' | 'onTable'> & { onRows?: OnRows } = {},
): Promise<string> {
  const hash = createHash('sha256')
  for (const table of tables) {
    const columns = layout?.columns.get(table)
    let count = 0
    for await (const whole of readTable(db, table)) {
      const rows = columns ? whole.map((row) => withOnly(columns, row)) : whole
      for (const row of rows) hash.update(JSON.stringify(row))
      await onRows?.(table, rows)
      count += rows.length
    }
    onTable?.(table, count)
  }
  return hash.digest('hex')
}

function withOnly(columns: string[], row: Row): Row {
  return Object.fromEntries(Object.entries(row).filter(([column]) => columns.includes(column)))
}

export async function* readTable<T extends Table>(
  db: Reader,
  table: T,
): AsyncGenerator<(Schema[T] & Row)[]> {
  const key = keyColumns(table)
  const select = (isFirst: boolean) =>
    statement((p: Slots<Row>) => {
      const after = sql`where (${key}) > (${sql.join(TABLES[table].key.map((column) => p[column]))})`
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

function inserter(tx: Writer): OnRows {
  const inserts = new Map<Table, Statement<{ rows: string }, unknown>>()
  return async (table, rows) => {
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
}
