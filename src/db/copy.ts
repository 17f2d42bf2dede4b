import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { BATCH_ROWS } from '../limits.js'
import type { Database, Reader, Writer } from './database.js'
import type { Schema } from './schema.js'
import { type Dialect, type Slots, statement } from './statement.js'
import { TABLES, keyColumns } from './tables.js'

type Table = keyof Schema
type Row = Record<string, unknown>

const ALL_TABLES = Object.keys(TABLES) as Table[]

/**
 * Copies a store into an empty one, in one transaction, and commits only if both then hold the
 * same. With `isLive` that is judged against the snapshot; without, against the source as it ends up.
 */
export async function copyStore(
  source: Database,
  target: Database,
  { isLive, onTable }: { isLive: boolean; onTable(table: string, rows: number): void },
): Promise<void> {
  await target.write(async (tx) => {
    if (
      await tx.first(
        statement(() => sql`select owner from account limit 1`),
        {},
      )
    ) {
      throw new Error('The target store already holds data')
    }
    await tx.run(
      statement(() => sql`delete from meta`),
      {},
    )
    const copied = await source.snapshot((from) =>
      fingerprint(from, (table, rows) => insertRows(tx, target.dialect, table, rows), onTable),
    )
    if ((await fingerprint(tx)) !== copied) throw new Error('The copy differs from its source')
    if (!isLive && (await source.snapshot((from) => fingerprint(from))) !== copied) {
      throw new Error('The store changed during the copy. Stop the PDS first')
    }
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
      return sql<Schema[T] & Row>`select * from ${sql.table(table)} ${isFirst ? sql`` : after}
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

const inserts = new Map(
  ALL_TABLES.map((table) => [
    table,
    statement((p: Slots<{ rows: string }>) => {
      const name = sql.table(table)
      return sql`insert into ${name} select * from json_populate_recordset(null::${name}, ${p.rows})`
    }),
  ]),
)

async function insertRows(tx: Writer, dialect: Dialect, table: Table, rows: Row[]): Promise<void> {
  if (dialect === 'postgres')
    return void (await tx.run(inserts.get(table)!, { rows: JSON.stringify(rows) }))
  const columns = Object.keys(rows[0] ?? {})
  const insert = statement(
    (p: Slots<Row>) =>
      sql`insert into ${sql.table(table)} values (${sql.join(columns.map((column) => p[column]))})`,
  )
  for (const row of rows) await tx.run(insert, row)
}
