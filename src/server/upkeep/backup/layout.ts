// What a store format has room for, as a SQLite file of that format shows it.
import { sql } from 'kysely'
import type { Layout } from '../../store/copy.js'
import { FORMAT, tablesOf } from '../../store/migrations.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { Declaration } from '../../store/sql/declare-table.js'
import { TABLES } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'

const selectColumns = statement(
  (p: Slots<{ table: string }>) =>
    sql<{
      name: string
      dflt_value: string | null
    }>`select name, dflt_value from pragma_table_info(${p.table})`,
)

// An owner manages their own clique in every format, so that role is no loss.
const IS_NOT_OWNER = sql`substr(clique, 1, length(did) + 8) <> 'clique:' || did || '/'`

export async function layoutOf(file: Database, format: number): Promise<Layout> {
  const columns: Layout['columns'] = new Map()
  for (const table of tablesOf(format, file.dialect)) {
    const found = await file.all(selectColumns, { table })
    columns.set(
      table,
      found.map(({ name }) => name),
    )
  }
  return { format, columns }
}

/** The tables and columns of `store` that hold something and that `layout` lacks. `file` has this release's format too. */
export async function findUnheld(store: Reader, file: Database, layout: Layout): Promise<string[]> {
  const unheld: string[] = []
  async function check(name: string, table: string, isSet = sql`true`): Promise<void> {
    const select = statement(() => sql`select 1 from ${sql.table(table)} where ${isSet} limit 1`)
    if (await store.first(select, {})) unheld.push(name)
  }
  for (const table of tablesOf(FORMAT, file.dialect)) {
    const { rollback, columns }: Declaration = TABLES[table]
    if (rollback !== 'reported') continue
    const held = layout.columns.get(table)
    if (!held) {
      await check(table, table)
      continue
    }
    for (const { name, dflt_value } of await file.all(selectColumns, { table })) {
      if (held.includes(name) || columns[name]?.isBookkeeping) continue
      const isSet = sql`${sql.ref(name)} is distinct from ${sql.raw(dflt_value ?? 'null')}`
      await check(
        `${table}.${name}`,
        table,
        table === 'member' ? sql`${isSet} and ${IS_NOT_OWNER}` : isSet,
      )
    }
  }
  return unheld
}
