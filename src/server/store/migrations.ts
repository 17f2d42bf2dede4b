import { randomBytes } from 'node:crypto'
import { sql } from 'kysely'
import { firstSchema } from './first-schema.js'
import {
  encryptionSchema,
  expiryInGranteeIndex,
  fullTextSchema,
  pushesSchema,
  queriesSchema,
} from './later-schemas.js'
import { rolesSchema } from './roles-schema.js'
import type { Database, Reader, Writer } from './sql/database.js'
import type { Dialect } from './sql/dialect.js'
import { createMeta, selectMeta, upsertMeta } from './sql/meta.js'
import { statement } from './sql/statement.js'

/** Append only: a store's format version is the number of these that it has had. */
const MIGRATIONS: ((dialect: Dialect) => string[])[] = [
  firstSchema,
  () => ['alter table account add column deletion_begun bigint not null default 0'],
  () => [
    ...['origin', 'clock', 'untraced_until'].map(
      (column) => `alter table account add column ${column} bigint not null default 0`,
    ),
    "alter table account add column seen text not null default '[]'",
    `update account set untraced_until = ${Date.now() * 1000}`,
    ...['record', 'entry', 'clique', 'member', 'mute'].map(
      (table) => `alter table ${table} add column stamp text not null default ''`,
    ),
    "alter table clique add column made_by text not null default ''",
  ],
  ({ ddl: { text, clustered } }) => [
    `create table clique_follower (owner ${text} not null, clique ${text} not null, origin ${text} not null,
      did ${text} not null, primary key (owner, clique, origin)) ${clustered}`,
    `create table clique_sharer (member ${text} not null, owner ${text} not null,
      primary key (member, owner)) ${clustered}`,
  ],
  rolesSchema,
  pushesSchema,
  queriesSchema,
  encryptionSchema,
  fullTextSchema,
  expiryInGranteeIndex,
]

/** Brings the store up to date in one transaction. Several processes may do this at once. */
export async function migrate(db: Database): Promise<void> {
  async function change(tx: Writer): Promise<void> {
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
  }
  await db.write(change, { isSlow: true })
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
