// The only file that names either database. All other code gets a `Database`.
import { hash } from 'node:crypto'
import { dirname, join } from 'node:path'
import type { Host } from '../host/host.js'
import type { Settings } from '../settings.js'
import { messageOf } from '../util/message-of.js'
import { type Store, withVault } from './encryption/store.js'
import { KeyError, Vault } from './encryption/vault.js'
import { FIRST_FORMAT_WITH_KEYS, lockFormat, migrate, readFormat } from './migrations.js'
import type { Database } from './sql/database.js'
import { SqliteDatabase } from './sqlite/database.js'

export type StoreHome = Pick<Host, 'serviceDid' | 'accountDbLocation' | 'sqliteDriverPath'>

export function sqliteLocation(settings: Settings, home: StoreHome): string {
  return settings.dbLocation ?? join(dirname(home.accountDbLocation), 'pear.sqlite')
}

/** Hosts that share a database each get a schema, so that none can touch another's accounts. */
export function postgresSchema(settings: Settings, home: StoreHome): string {
  return settings.databaseSchema ?? `pear_${hash('sha256', home.serviceDid).slice(0, 16)}`
}

/** Opens a SQLite file as it is, without migrating it. */
export function openSqliteFile(
  location: string,
  home: Pick<Host, 'sqliteDriverPath'>,
): Promise<Database> {
  return SqliteDatabase.open(home.sqliteDriverPath(), location)
}

/** For a host that starts: it makes the store, or migrates it. With a wrong key it does neither. */
export async function openDatabase(settings: Settings, home: StoreHome): Promise<Store> {
  const vault = new Vault(settings)
  const db = await openUnmigrated(settings, home, async (opened) => {
    await assertKeys(opened, vault, await opened.write(lockFormat, { isSlow: true }))
    await migrate(opened)
  })
  return withVault(db, vault)
}

export interface FoundStore {
  db: Database
  format: number
}

/** Opens the store as it is, in any format up to this release's. If there is none, it makes none. */
export async function findStore(
  settings: Settings,
  home: StoreHome,
): Promise<FoundStore | undefined> {
  const exists = await hasStore(settings, home).catch((error) => {
    throw cannotOpen(settings, home, error)
  })
  if (!exists) return undefined
  let format = 0
  const db = await openUnmigrated(settings, home, async (opened) => {
    format = await readFormat(opened)
  })
  if (format > 0) return { db, format }
  await db.close()
  return undefined
}

export async function assertKeys(db: Database, vault: Vault, format: number): Promise<void> {
  if (format >= FIRST_FORMAT_WITH_KEYS) await vault.assertOpens(db)
}

/** It makes the file or the schema if that is missing, but no tables. */
export async function openUnmigrated(
  settings: Settings,
  home: StoreHome,
  prepare?: (db: Database) => Promise<void>,
): Promise<Database> {
  let db: Database | undefined
  try {
    if (settings.databaseUrl) {
      const { PostgresDatabase } = await import('./postgres/database.js')
      db = await PostgresDatabase.open(
        settings.databaseUrl,
        postgresSchema(settings, home),
        settings.databaseConnections,
      )
    } else {
      db = await openSqliteFile(sqliteLocation(settings, home), home)
    }
    await prepare?.(db)
    return db
  } catch (error) {
    await db?.close()
    throw error instanceof KeyError ? error : cannotOpen(settings, home, error)
  }
}

function cannotOpen(settings: Settings, home: StoreHome, error: unknown): Error {
  const reason = messageOf((error as Error).cause ?? error)
  const store = settings.databaseUrl ? 'at PEAR_DATABASE_URL' : sqliteLocation(settings, home)
  return new Error(`Cannot open the store ${store}: ${reason}`)
}

async function hasStore(settings: Settings, home: StoreHome): Promise<boolean> {
  if (!settings.databaseUrl)
    return SqliteDatabase.hasTable(home.sqliteDriverPath(), sqliteLocation(settings, home), 'meta')
  const { Connections } = await import('./postgres/connections.js')
  const client = await new Connections(settings.databaseUrl).open()
  try {
    const { rowCount } = await client.query(
      "select from pg_catalog.pg_tables where schemaname = $1 and tablename = 'meta'",
      [postgresSchema(settings, home)],
    )
    return rowCount === 1
  } finally {
    await client.end()
  }
}

export function isFileInUse(location: string, home: Pick<Host, 'sqliteDriverPath'>): boolean {
  return SqliteDatabase.isInUse(home.sqliteDriverPath(), location)
}

/** Whether another process has the store open, as a running PDS has. */
export async function isStoreInUse(settings: Settings, home: StoreHome): Promise<boolean> {
  if (!settings.databaseUrl) return isFileInUse(sqliteLocation(settings, home), home)
  const { PostgresSignals } = await import('./postgres/signals.js')
  return PostgresSignals.hasListeners(settings.databaseUrl, postgresSchema(settings, home))
}
