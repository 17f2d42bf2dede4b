import { existsSync } from 'node:fs'
import type { ServerConfig, ServerSecrets } from '@atproto/pds'
import type { Store } from '../server/store/encryption/store.js'
import { openDatabase, sqliteLocation } from '../server/store/open.js'
import { messageOf } from '../server/util/message-of.js'
import { type Host, createHost } from '../server/host/host.js'
import { type PdsModule, findPds } from '../server/host/pds-module.js'
import { type Settings, readSettings } from '../server/settings.js'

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

/** Opens the PDS's stores beside a running PDS, or without one. It serves nothing. */
export async function withLocalHost(
  work: (host: Host, settings: Settings, pds: PdsModule) => Promise<void>,
): Promise<void> {
  const settings = readSettings()
  const pdsModule = await findPds()
  const { config, secrets } = readPdsConfig(pdsModule)
  if (!existsSync(config.db.accountDbLoc)) {
    throw new Error(`There is no PDS at ${config.db.accountDbLoc}. Check PDS_DATA_DIRECTORY`)
  }
  const pds = await pdsModule.exports.PDS.create(config, secrets)
  try {
    await work(createHost(pds.ctx, pdsModule), settings, pdsModule)
  } finally {
    await pds.destroy()
  }
}

export async function withStore(
  host: Host,
  settings: Settings,
  work: (db: Store) => Promise<void>,
): Promise<void> {
  const location = sqliteLocation(settings, host)
  if (!settings.databaseUrl && !existsSync(location)) {
    throw new Error(
      `There is no store at ${location}. Pear makes it when the PDS first starts with it`,
    )
  }
  const db = await openDatabase(settings, host)
  await work(db).finally(() => db.close())
}
