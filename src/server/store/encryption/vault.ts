import { type KeyObject, createHmac, createSecretKey, randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { sql } from 'kysely'
import { unavailable } from '../../errors.js'
import type { Settings } from '../../settings.js'
import { BoundedMap } from '../../util/bounded-map.js'
import type { Reader } from '../sql/database.js'
import { type Slots, statement } from '../sql/statement.js'
import { AccountKey } from './account-key.js'
import { damaged, decryptBytes, encryptBytes } from './cipher.js'

type KeySettings = Pick<
  Settings,
  'encryptionKey' | 'encryptionKeyFile' | 'encryptionOldKey' | 'encryptionOldKeyFile'
>

/** Its message holds no secret and no path, so callers may be told. */
export class KeyError extends Error {}

const FINGERPRINT_LENGTH = 8

const selectWrapped = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ data_key: string }>`select data_key from account where owner = ${p.owner}`,
)

export interface KeyUse {
  fingerprint: string
  accounts: number
}

/** For each operator's key, how many accounts' keys it wraps. */
export const selectKeyUse = statement(
  () => sql<KeyUse>`
    select substr(data_key, 1, ${sql.lit(FINGERPRINT_LENGTH)}) as fingerprint, count(*) as accounts from account where data_key <> '' group by 1`,
)

/** The operator's keys, and the accounts' keys that they wrap. */
export class Vault {
  /** Of the operator's present key. Empty if encryption is off. */
  readonly fingerprint: string
  readonly #operatorKeys = new Map<string, KeyObject>()
  readonly #accountKeys = new BoundedMap<string, { wrapped: string; key: AccountKey }>(20_000)

  constructor(settings: KeySettings = {}) {
    const key = readKey('PEAR_ENCRYPTION_KEY', settings.encryptionKey, settings.encryptionKeyFile)
    const oldKey = readKey(
      'PEAR_ENCRYPTION_OLD_KEY',
      settings.encryptionOldKey,
      settings.encryptionOldKeyFile,
    )
    if (oldKey && !key)
      throw new KeyError('PEAR_ENCRYPTION_OLD_KEY needs the new key in PEAR_ENCRYPTION_KEY')
    for (const one of [key, oldKey]) if (one) this.#operatorKeys.set(fingerprintOf(one), one)
    this.fingerprint = key ? fingerprintOf(key) : ''
  }

  async assertOpens(db: Reader): Promise<void> {
    if ((await this.missingKeys(db)).length > 0) throw new KeyError(this.#problem())
  }

  /** The operator's keys that the store needs, and the settings lack. */
  async missingKeys(db: Reader): Promise<KeyUse[]> {
    const missing: KeyUse[] = []
    for (const { fingerprint, accounts } of await db.all(selectKeyUse, {}))
      if (!this.#operatorKeys.has(fingerprint)) missing.push({ fingerprint, accounts })
    return missing
  }

  /** For an account's row: a new key, or the one in `wrapped`, under the operator's present key. */
  wrap(owner: string, wrapped?: string): string {
    const secret = wrapped ? this.#secretIn(owner, wrapped) : randomBytes(32)
    return (
      this.fingerprint +
      encryptBytes(this.#operatorKeys.get(this.fingerprint)!, secret, `account ${owner}`)
    )
  }

  unwrap(owner: string, wrapped: string): AccountKey {
    const known = this.#accountKeys.get(owner)
    if (known?.wrapped === wrapped) return known.key
    const key = new AccountKey(this.#secretIn(owner, wrapped))
    this.#accountKeys.set(owner, { wrapped, key })
    return key
  }

  /** The key that something stored names. Another process may have erased the account, and made it anew. */
  keyNamed(db: Reader, owner: string, id: string): AccountKey | Promise<AccountKey> {
    const known = this.#accountKeys.get(owner)?.key
    if (known?.id === id) return known
    return db.first(selectWrapped, { owner }).then((row) => {
      const key = row?.data_key ? this.unwrap(owner, row.data_key) : undefined
      if (key?.id !== id) throw damaged(`under another key than that of ${owner}`)
      return key
    })
  }

  #secretIn(owner: string, wrapped: string): Buffer {
    const key = this.#operatorKeys.get(wrapped.slice(0, FINGERPRINT_LENGTH))
    if (!key) throw unavailable(this.#problem(), 'PearUnavailable')
    return decryptBytes(key, wrapped.slice(FINGERPRINT_LENGTH), `account ${owner}`)
  }

  #problem(): string {
    return this.fingerprint
      ? 'The store is encrypted with another key than PEAR_ENCRYPTION_KEY. To change keys, give the earlier one as PEAR_ENCRYPTION_OLD_KEY. If it is lost, see "A lost key" in docs/encryption.md'
      : 'The store is encrypted, and PEAR_ENCRYPTION_KEY is not set'
  }
}

function fingerprintOf(key: KeyObject): string {
  return createHmac('sha256', key)
    .update('pear fingerprint')
    .digest('hex')
    .slice(0, FINGERPRINT_LENGTH)
}

function readKey(variable: string, given?: string, file?: string): KeyObject | undefined {
  if (given && file) throw new KeyError(`Set ${variable} or ${variable}_FILE, but not both`)
  if (!file) return given ? createSecretKey(given, 'hex') : undefined
  let text: string
  try {
    const bytes = readFileSync(file)
    // PowerShell writes UTF-16.
    text = bytes.toString(bytes[0] === 0xff ? 'utf16le' : 'utf8').trim()
  } catch (error) {
    throw new KeyError(`${variable}_FILE cannot be read (${(error as NodeJS.ErrnoException).code})`)
  }
  if (!/^[0-9a-f]{64}$/i.test(text))
    throw new KeyError(`${variable}_FILE must hold 64 hexadecimal digits`)
  return createSecretKey(text, 'hex')
}
