import { existsSync, readdirSync } from 'node:fs'
import type { ServerConfig, ServerSecrets } from '@atproto/pds'
import { type Host, createHost } from '../server/host/host.js'
import { type PdsModule, findPds } from '../server/host/pds-module.js'
import { type Settings, readSettings } from '../server/settings.js'
import { type Store, withVault } from '../server/store/encryption/store.js'
import { Vault } from '../server/store/encryption/vault.js'
import { FIRST_FORMAT_WITH_LINEAGE, FORMAT } from '../server/store/migrations.js'
import {
  assertKeys,
  findStore,
  isFileInUse,
  isStoreInUse,
  sqliteLocation,
} from '../server/store/open.js'
import type { Database } from '../server/store/sql/database.js'
import { messageOf } from '../server/util/message-of.js'
import { assertPdsMigrated } from './pds-databases.js'

const REQUIRED = [
  ['PDS_JWT_SECRET'],
  ['PDS_ADMIN_PASSWORD'],
  ['PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX', 'PDS_PLC_ROTATION_KEY_KMS_KEY_ID'],
  ['PDS_BLOBSTORE_DISK_LOCATION', 'PDS_BLOBSTORE_S3_BUCKET'],
]

// The PDS would take these for unset, or for their leading digits, and say nothing.
const FORMATS = Object.entries({
  PDS_PORT: [/^\d{1,5}$/, 'a port number'],
  PDS_BLOB_UPLOAD_LIMIT: [/^\d+$/, 'a whole number of bytes'],
  PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX: [/^[0-9a-f]{64}$/i, '64 hexadecimal digits'],
} as const)

export function readPdsConfig({ exports }: PdsModule): {
  config: ServerConfig
  secrets: ServerSecrets
} {
  const { env } = process
  if (!REQUIRED.flat().some((name) => env[name]))
    throw new Error("The PDS's settings are missing. Name their file, as in --env-file pds.env")
  for (const names of REQUIRED) {
    if (!names.some((name) => env[name])) throw new Error(`${names.join(' or ')} must be set`)
  }
  for (const [name, [pattern, expected]] of FORMATS) {
    if (env[name] && !pattern.test(env[name])) throw new Error(`${name} must be ${expected}`)
  }
  if (env.PDS_DATA_DIRECTORY && !existsSync(env.PDS_DATA_DIRECTORY)) {
    throw new Error(`PDS_DATA_DIRECTORY names ${env.PDS_DATA_DIRECTORY}, which does not exist`)
  }
  try {
    const parsed = exports.readEnv()
    return { config: exports.envToCfg(parsed), secrets: exports.envToSecrets(parsed) }
  } catch (error) {
    throw new Error(`The PDS refuses its settings: ${messageOf(error)}`)
  }
}

export interface LocalPds {
  version: string
  /** Whether another process on this machine serves it. */
  isRunning: boolean
}

/** Opens the PDS's stores beside a running PDS, or without one. It serves nothing. */
export async function withLocalHost(
  work: (host: Host, settings: Settings, pds: LocalPds) => Promise<void>,
): Promise<void> {
  const settings = readSettings()
  const pdsModule = await findPds()
  const { config, secrets } = readPdsConfig(pdsModule)
  if (!existsSync(config.db.accountDbLoc)) {
    const folder = process.env.PDS_DATA_DIRECTORY
    // As init leaves it. The root of a new disk has lost+found.
    if (folder && readdirSync(folder).every((name) => name === 'lost+found')) {
      throw new Error(
        `${folder} is empty, so no host has started there yet. Start it with "pear-pds serve", then run this again`,
      )
    }
    throw new Error(`There is no PDS at ${config.db.accountDbLoc}. Check PDS_DATA_DIRECTORY`)
  }
  await assertPdsMigrated(pdsModule, config, secrets)
  const isRunning = isFileInUse(config.db.accountDbLoc, pdsModule)
  const pds = await pdsModule.exports.PDS.create(config, secrets)
  try {
    await work(createHost(pds.ctx, pdsModule, settings), settings, {
      version: pdsModule.version,
      isRunning,
    })
  } finally {
    await pds.destroy()
  }
}

/** Opens the store as it is, in any format up to this release's. No command makes one by looking for it. */
export async function withFoundStore(
  host: Host,
  settings: Settings,
  work: (db: Database, format: number) => Promise<void>,
): Promise<void> {
  const found = await findStore(settings, host)
  if (!found) {
    const hint =
      settings.databaseUrl && existsSync(sqliteLocation(settings, host))
        ? 'Run "pear-pds db copy" to fill it from pear.sqlite'
        : 'Pear makes it when the PDS first starts with it'
    const place = settings.databaseUrl ? 'PEAR_DATABASE_URL' : sqliteLocation(settings, host)
    throw new Error(`There is no store at ${place}. ${hint}`)
  }
  await work(found.db, found.format).finally(() => found.db.close())
}

/** As `withFoundStore`, once the settings are known to have its keys. */
export function withStore(
  host: Host,
  settings: Settings,
  work: (db: Store, format: number) => Promise<void>,
): Promise<void> {
  const vault = new Vault(settings)
  return withFoundStore(host, settings, async (db, format) => {
    await assertKeys(db, vault, format)
    await work(withVault(db, vault), format)
  })
}

export function assertMigrated(format: number): void {
  if (format < FORMAT) {
    throw new Error(
      `The store has format ${format}, and this command needs ${FORMAT}. Use the release that serves it, or upgrade first: restart the PDS, or run "pear-pds db migrate"`,
    )
  }
}

export async function assertStopped(host: Host, settings: Settings): Promise<void> {
  if (await isStoreInUse(settings, host)) throw new Error('The store is in use. Stop the PDS first')
}

/** On PostgreSQL a release with store format 2 holds no lock that `isStoreInUse` could see, so its PDS must be stopped. */
export async function assertFirstReleaseStopped(
  host: Host,
  settings: Settings,
  { isRunning }: LocalPds,
): Promise<void> {
  const found = settings.databaseUrl && isRunning && (await findStore(settings, host))
  if (!found) return
  await found.db.close()
  if (found.format < FIRST_FORMAT_WITH_LINEAGE)
    throw new Error('An earlier release is using the store. Stop the PDS first')
}
