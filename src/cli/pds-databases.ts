// Creating a PDS migrates its own databases, which an earlier PDS then refuses. A command must not do that.
import { existsSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { ServerConfig, ServerSecrets } from '@atproto/pds'
import type BetterSqlite from 'better-sqlite3'
import type { PdsModule } from '../server/host/pds-module.js'

const DATABASES = ['accountDbLoc', 'didCacheDbLoc'] as const

/** The PDS exports no list of its migrations, so this has it make empty databases, and compares. */
export async function assertPdsMigrated(
  pdsModule: PdsModule,
  config: ServerConfig,
  secrets: ServerSecrets,
): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'pear-pds-'))
  try {
    const db = { ...config.db }
    for (const name of [...DATABASES, 'sequencerDbLoc'] as const) db[name] = join(folder, name)
    await (await pdsModule.exports.PDS.create({ ...config, db }, secrets)).destroy()
    for (const name of DATABASES) {
      const file = config.db[name]
      if (!existsSync(file)) continue
      const done = migrationsIn(pdsModule, file)
      if (migrationsIn(pdsModule, db[name]).every((one) => done.includes(one))) continue
      throw new Error(
        `${file} is from an earlier @atproto/pds than ${pdsModule.version}, which would migrate it. Start the PDS first, or run this beside the one that serves it`,
      )
    }
  } finally {
    await rm(folder, { recursive: true, force: true })
  }
}

function migrationsIn(pdsModule: PdsModule, file: string): unknown[] {
  const driver: typeof BetterSqlite = createRequire(import.meta.url)(pdsModule.sqliteDriverPath())
  const db = new driver(file, { fileMustExist: true })
  try {
    if (!db.prepare("select 1 from sqlite_schema where name = 'kysely_migration'").get()) return []
    return db.prepare('select name from kysely_migration').pluck().all()
  } finally {
    db.close()
  }
}
