// The only file that names either database. All other code gets a `Database`.
import { hash } from 'node:crypto'
import { dirname, join } from 'node:path'
import type { Host } from '../host/host.js'
import type { Settings } from '../settings.js'
import { messageOf } from '../util/message-of.js'
import { type Store, withVault } from './encryption/store.js'
import { Vault } from './encryption/vault.js'
import { migrate } from './migrations.js'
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

export async function openDatabase(settings: Settings, home: StoreHome): Promise<Store> {
  const vault = new Vault(settings)
  const db = await openMigrated(settings, home)
  await vault.assertOpens(db).catch((error) => db.close().then(() => Promise.reject(error)))
  return withVault(db, vault)
}

async function openMigrated(settings: Settings, home: StoreHome): Promise<Database> {
  let db: Database | undefined
  try {
    if (settings.databaseUrl) {
      const { PostgresDatabase } = await import('./postgres/database.js')
      db = await PostgresDatabase.open(settings.databaseUrl, postgresSchema(settings, home))
    } else {
      db = await openSqliteFile(sqliteLocation(settings, home), home)
    }
    await migrate(db)
    return db
  } catch (error) {
    await db?.close()
    const store = settings.databaseUrl ? 'at PEAR_DATABASE_URL' : sqliteLocation(settings, home)
    throw new Error(`Cannot open the store ${store}: ${messageOf((error as Error).cause ?? error)}`)
  }
}

/** Whether another process has the store open, as a running PDS has. */
export async function isStoreInUse(settings: Settings, home: StoreHome): Promise<boolean> {
  if (!settings.databaseUrl)
    return SqliteDatabase.isInUse(home.sqliteDriverPath(), sqliteLocation(settings, home))
  const { PostgresSignals } = await import('./postgres/signals.js')
  return PostgresSignals.hasListeners(settings.databaseUrl, postgresSchema(settings, home))
}
