import type { PearHooks } from './hook-types.js'
import type { Clock } from './util/clock.js'
import { parseBytes, parseSeconds } from './util/quantities.js'

/** Each option has a `PEAR_*` variable, and wins over it. See docs/settings.md. */
export interface PearOptions {
  /** The SQLite file. By default `pear.sqlite` in the PDS's data directory. */
  dbLocation?: string
  /** A `postgres://` URL, to keep the store there instead. */
  databaseUrl?: string
  /** The PostgreSQL schema. By default one named after the PDS's service DID. */
  databaseSchema?: string
  /** The most connections to PostgreSQL that one process opens. */
  databaseConnections?: number
  /** The storage limit of an account that has none of its own. */
  quotaBytes?: number
  /** What one account may store in another's. A quarter of the owner's quota, if that is less. */
  writerBytes?: number
  /** What one account may write in an hour, if the PDS has rate limits on. */
  writePoints?: number
  /** The most WebSockets that one process holds. With 0, clients use plain requests. */
  maxSockets?: number
  /** How long an unreferenced blob is kept. */
  blobGraceSeconds?: number
  /** How far back the change feed can catch up without a reset. */
  historySeconds?: number
  /** How long the access log keeps an event. */
  accessLogSeconds?: number
  /** The pause between rounds of housekeeping. */
  sweepSeconds?: number
  /** Admit plain app passwords and `transition:generic`. */
  allowLegacyCredentials?: boolean
  /** A folder of lexicons to validate records against. */
  lexiconDirectory?: string
  /** Serve the console at `/pear`. */
  console?: boolean
  /** Take imports. By default as `PDS_ACCEPTING_REPO_IMPORTS` says. */
  acceptImports?: boolean
  /** The largest export file that an import takes. By default `PDS_MAX_REPO_IMPORT_SIZE`. */
  maxImportBytes?: number
  /** 64 hexadecimal digits. It turns on encryption at rest. */
  encryptionKey?: string
  encryptionKeyFile?: string
  /** The key before this one, until `pear-pds rotate-key` has run. */
  encryptionOldKey?: string
  encryptionOldKeyFile?: string
  /** The only media types that blobs may have, such as `image/*`. */
  blobTypes?: string | string[]
  /** Your own checks and listeners, or the path of a module that exports them. */
  hooks?: PearHooks | string
  /** How long a hook may take. */
  hookSeconds?: number
  /** For whom this host makes homes: `off`, `on` for anyone, or the host names of PDSes, with wildcards. */
  homes?: boolean | string | string[]
  /** The storage limit of a home that has none of its own. */
  homeBytes?: number
  /** How many homes one person may make. */
  homesPerFounder?: number
  /** How many homes this host keeps in all. */
  maxHomes?: number
  /** How many new homes it makes in an hour. */
  homesPerHour?: number
  /** For tests: where the time is read. By default the system's clock. It has no variable. */
  clock?: Clock
}

export const DEFAULT_CONNECTIONS = 21

const DEFAULTS = {
  databaseConnections: DEFAULT_CONNECTIONS,
  writerBytes: 100_000_000,
  writePoints: 50_000,
  maxSockets: 20_000,
  blobGraceSeconds: 3600,
  historySeconds: 30 * 86_400,
  accessLogSeconds: 90 * 86_400,
  sweepSeconds: 600,
  allowLegacyCredentials: false,
  console: true,
  hookSeconds: 5,
  homes: 'off',
  homeBytes: 100_000_000,
  homesPerFounder: 20,
  maxHomes: 1000,
  homesPerHour: 60,
}

export type Settings = Omit<PearOptions, 'clock' | 'homes'> &
  typeof DEFAULTS & { blobTypes?: string }

interface Kind {
  expected: string
  /** Undefined for text that is not of this kind. */
  parse(text: string): string | number | boolean | undefined
}

const path: Kind = { expected: 'a path', parse: (text) => text }

const flag: Kind = {
  expected: 'on or off (or 1, 0, true, false, yes, no)',
  parse: (text) =>
    /^(1|true|on|yes)$/i.test(text) ? true : /^(0|false|off|no)$/i.test(text) ? false : undefined,
}

const bytes: Kind = { expected: 'a number of bytes, such as 5000000 or 5GB', parse: parseBytes }

function secondsUpTo(max: number): Kind {
  return {
    expected: `a time from 1 to ${max} seconds, such as 600, 10m or 30d`,
    parse(text) {
      const value = parseSeconds(text)
      return value && value <= max ? value : undefined
    },
  }
}

function wholeNumber(min: number, max: number): Kind {
  return {
    expected: `a whole number from ${min} to ${max}`,
    parse: (text) => (/^\d+$/.test(text) && +text >= min && +text <= max ? +text : undefined),
  }
}

function matching(pattern: RegExp, expected: string): Kind {
  return { expected, parse: (text) => (pattern.test(text) ? text : undefined) }
}

const key = matching(/^[0-9a-f]{64}$/i, '64 hexadecimal digits, as from "openssl rand -hex 32"')
const mediaTypes: Kind = {
  expected: 'a list of media types, such as image/*,application/pdf',
  parse(text) {
    const types = text
      .toLowerCase()
      .split(/[\s,;]+/)
      .filter(Boolean)
    return types.length > 0 &&
      types.every((type) => /^(\*\/\*|[\w.+-]+\/(\*|[\w.+-]+))$/.test(type))
      ? types.join()
      : undefined
  },
}
const admission: Kind = {
  expected: 'off, on, or a list of PDS host names, such as pds.example.com,*.host.bsky.network',
  parse(text) {
    const isOn = flag.parse(text)
    if (isOn !== undefined) return isOn ? 'on' : 'off'
    const names = text
      .toLowerCase()
      .split(/[\s,;]+/)
      .filter(Boolean)
      .map((name) => name.replace(/^https?:\/\/|\/$/g, ''))
    // A name has a dot, so that a misspelt `off` is not taken for one.
    const isName = /^((\*|[a-z\d-]+)(\.[a-z\d-]+)+|localhost)(:\d+)?$/
    return names.length > 0 && names.every((name) => isName.test(name)) ? names.join() : undefined
  },
}
// One listens. With fewer than two each for reads and writes, one long job would hold up all others.
const connections = wholeNumber(5, 1000)
const seconds = secondsUpTo(1_000_000_000)

const VARIABLES: Record<Exclude<keyof PearOptions, 'clock'>, [variable: string, kind: Kind]> = {
  dbLocation: ['PEAR_DB_LOCATION', path],
  databaseUrl: ['PEAR_DATABASE_URL', matching(/^postgres(ql)?:\/\//, 'a postgres:// URL')],
  databaseSchema: [
    'PEAR_DATABASE_SCHEMA',
    matching(/^[a-z_][a-z0-9_]{0,62}$/, 'up to 63 lower-case letters, digits and underscores'),
  ],
  databaseConnections: ['PEAR_DATABASE_CONNECTIONS', connections],
  quotaBytes: ['PEAR_QUOTA_BYTES', bytes],
  writerBytes: ['PEAR_WRITER_BYTES', bytes],
  // An import costs 50.
  writePoints: ['PEAR_WRITE_POINTS', wholeNumber(50, 1_000_000_000)],
  maxSockets: ['PEAR_MAX_SOCKETS', wholeNumber(0, 1_000_000)],
  blobGraceSeconds: ['PEAR_BLOB_GRACE_SECONDS', seconds],
  historySeconds: ['PEAR_HISTORY_SECONDS', seconds],
  accessLogSeconds: ['PEAR_ACCESS_LOG_SECONDS', seconds],
  sweepSeconds: ['PEAR_SWEEP_SECONDS', secondsUpTo(86_400)],
  allowLegacyCredentials: ['PEAR_ALLOW_LEGACY_CREDENTIALS', flag],
  lexiconDirectory: ['PEAR_LEXICON_DIRECTORY', path],
  console: ['PEAR_CONSOLE', flag],
  acceptImports: ['PEAR_ACCEPT_IMPORTS', flag],
  maxImportBytes: ['PEAR_MAX_IMPORT_BYTES', bytes],
  encryptionKey: ['PEAR_ENCRYPTION_KEY', key],
  encryptionKeyFile: ['PEAR_ENCRYPTION_KEY_FILE', path],
  encryptionOldKey: ['PEAR_ENCRYPTION_OLD_KEY', key],
  encryptionOldKeyFile: ['PEAR_ENCRYPTION_OLD_KEY_FILE', path],
  blobTypes: ['PEAR_BLOB_TYPES', mediaTypes],
  hooks: ['PEAR_HOOKS', path],
  hookSeconds: ['PEAR_HOOK_SECONDS', secondsUpTo(300)],
  homes: ['PEAR_HOMES', admission],
  homeBytes: ['PEAR_HOME_BYTES', bytes],
  homesPerFounder: ['PEAR_HOMES_PER_FOUNDER', wholeNumber(1, 200)],
  maxHomes: ['PEAR_MAX_HOMES', wholeNumber(1, 1_000_000)],
  homesPerHour: ['PEAR_HOMES_PER_HOUR', wholeNumber(1, 100_000)],
}

export function readSettings(options: PearOptions = {}, env = process.env): Settings {
  const settings: Record<string, unknown> = { ...DEFAULTS }
  for (const [option, [variable, kind]] of Object.entries(VARIABLES)) {
    const given = options[option as keyof PearOptions]
    const text = given === undefined ? unquote(env[variable] ?? '') : String(given)
    if (text === '') continue
    const value = kind.parse(text)
    // The value stays out of the message: it may hold a password.
    if (value === undefined) {
      throw new Error(`${given === undefined ? variable : option} must be ${kind.expected}`)
    }
    settings[option] = value
  }
  if (typeof options.hooks === 'object') settings.hooks = options.hooks
  return settings as unknown as Settings
}

/** `PEAR_*` variables that Pear does not read, which are probably misspelt. */
export function unknownVariables(env = process.env): string[] {
  const known = Object.values(VARIABLES).map(([variable]) => variable)
  return Object.keys(env).filter((name) => name.startsWith('PEAR_') && !known.includes(name))
}

// Some container runtimes pass an env file's quotes and carriage returns through.
function unquote(text: string): string {
  return text.trim().replace(/^(["'])(.*)\1$/, '$2')
}
