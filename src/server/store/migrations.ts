import { randomBytes } from 'node:crypto'
import { sql } from 'kysely'
import { MIGRATIONS } from './migrations/index.js'
import { lineageAfterRollback } from './rolled-back.js'
import type { Database, Reader, Writer } from './sql/database.js'
import type { Dialect } from './sql/dialect.js'
import { RESTORED_AT, clearMeta, createMeta, selectMeta, upsertMeta } from './sql/meta.js'
import { TABLES, type Table } from './sql/schema.js'
import { statement } from './sql/statement.js'

/** The format that this release serves. */
export const FORMAT = MIGRATIONS.length
export const FIRST_FORMAT_WITH_LINEAGE = 3
export const FIRST_FORMAT_WITH_KEYS = 8

/** Throws if it is that of a later release. */
export async function readFormat(db: Reader): Promise<number> {
  const format = Number((await db.first(selectMeta, { name: 'version' }))?.value ?? 0)
  if (format > FORMAT) {
    throw new Error(
      `The store has format ${format}, but this release of Pear reads only up to ${FORMAT}. To go back, run "pear-pds db restore" from the later release`,
    )
  }
  return format
}

export function tablesOf(format: number, dialect: Dialect): Table[] {
  const later = MIGRATIONS.slice(format)
    .flatMap((migration) => migration(dialect))
    .map((command) => /^\s*create table (?:if not exists )?(\w+)/.exec(command)?.[1])
  return (Object.keys(TABLES) as Table[]).filter((table) => !later.includes(table))
}

/** Brings the store up to date in one transaction. Several processes may do this at once. */
export async function migrate(db: Database): Promise<void> {
  async function change(tx: Writer): Promise<void> {
    const format = await lockFormat(tx)
    if (format === FORMAT) return
    await advance(tx, db.dialect, format, FORMAT)
    await branchOffRestored(tx)
  }
  await db.write(change, { isSlow: true })
}

/** Resolves to 0 for a store that is yet to be made. */
export async function lockFormat(tx: Writer): Promise<number> {
  await tx.lock('schema')
  await tx.run(createMeta, {})
  return readFormat(tx)
}

/** Empties a store, and gives it this format. A SQLite file must be new, or have that format already. */
export async function resetTo(tx: Writer, dialect: Dialect, format: number): Promise<void> {
  const present = await lockFormat(tx)
  if (present !== format) {
    const tables = tablesOf(present, dialect).filter((table) => table !== 'meta')
    await runAll(
      tx,
      tables.map((table) => `drop table "${table}" cascade`),
    )
    await advance(tx, dialect, 0, format)
  }
  await runAll(
    tx,
    tablesOf(format, dialect).map((table) => `delete from "${table}"`),
  )
}

async function advance(tx: Writer, dialect: Dialect, from: number, to: number): Promise<void> {
  for (const migration of MIGRATIONS.slice(from, to)) await runAll(tx, migration(dialect))
  await tx.run(upsertMeta, { name: 'version', value: String(to) })
  if (from === 0)
    await tx.run(upsertMeta, { name: 'secret', value: randomBytes(32).toString('hex') })
}

async function branchOffRestored(tx: Writer): Promise<void> {
  const restored = await tx.first(selectMeta, { name: RESTORED_AT })
  if (!restored) return
  await runAll(tx, lineageAfterRollback(Number(restored.value)))
  await tx.run(clearMeta, { name: RESTORED_AT })
}

/** The key that seals cursors and blob links. */
export async function readSecret(db: Reader): Promise<string> {
  const row = await db.first(selectMeta, { name: 'secret' })
  if (!row) throw new Error('The store has lost its secret')
  return row.value
}

async function runAll(tx: Writer, commands: string[]): Promise<void> {
  for (const command of commands)
    await tx.run(
      statement(() => sql.raw(command)),
      {},
    )
}
