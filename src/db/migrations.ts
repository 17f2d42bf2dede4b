import { randomBytes } from 'node:crypto'
import { sql } from 'kysely'
import type { Database, Reader, Writer } from './database.js'
import { firstSchema } from './first-schema.js'
import { type Dialect, type Slots, matches, pick, statement } from './statement.js'

/** Append only: a store's format version is the number of these that it has had. */
const MIGRATIONS: ((dialect: Dialect) => string[])[] = [firstSchema]

const createMeta = statement(
  () => sql`create table if not exists meta (name text primary key, value text not null)`,
)
const selectMeta = statement((p: Slots<{ name: string }>, db) =>
  db.selectFrom('meta').select('value').where(matches(p, 'name')),
)
const upsertMeta = statement((p: Slots<{ name: string; value: string }>, db) =>
  db
    .insertInto('meta')
    .values(pick(p, 'name', 'value'))
    .onConflict((conflict) => conflict.column('name').doUpdateSet(pick(p, 'value'))),
)

/** Brings the store up to date in one transaction. Several processes may do this at once. */
export async function migrate(db: Database): Promise<void> {
  await db.write(async (tx) => {
    await tx.lock('schema')
    await tx.run(createMeta, {})
    const version = Number((await tx.first(selectMeta, { name: 'version' }))?.value ?? 0)
    if (version > MIGRATIONS.length) {
      throw new Error(
        `The store has format ${version}, but this release of Pear reads only up to ${MIGRATIONS.length}`,
      )
    }
    if (version === MIGRATIONS.length) return
    for (const migration of MIGRATIONS.slice(version)) await runAll(tx, migration(db.dialect))
    await tx.run(upsertMeta, { name: 'version', value: String(MIGRATIONS.length) })
    if (version === 0) {
      await tx.run(upsertMeta, { name: 'secret', value: randomBytes(32).toString('hex') })
    }
  })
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
