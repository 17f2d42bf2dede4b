// The store that a restore replaces. It is the only witness of what was revoked after the backup, so
// a restore goes on without it only if it is gone or damaged.
import { logAccessChanges } from '../../features/audit/events.js'
import type { Host } from '../../host/host.js'
import { Directory } from '../../peers/directory.js'
import { HostedHomes } from '../../peers/hosted-homes.js'
import { copyStore, readTable } from '../../store/copy.js'
import type { Store } from '../../store/encryption/store.js'
import type { Vault } from '../../store/encryption/vault.js'
import { selectHome } from '../../store/homes.js'
import { openSqliteFile } from '../../store/open.js'
import type { Database } from '../../store/sql/database.js'
import { Transactor, selectAccount } from '../../store/transactor.js'
import { messageOf } from '../../util/message-of.js'
import { carryOverHomes } from './carry-over-homes.js'
import { type Carried, CarryOver } from './carry-over.js'

// The codes of SQLite, and then of PostgreSQL.
const DAMAGE = /\((SQLITE_(CORRUPT\w*|NOTADB)|XX00[12])\)/

export function reasonOf(error: unknown): string {
  return messageOf((error as Error).cause ?? error)
}

export function isDamage(error: unknown): boolean {
  return DAMAGE.test(reasonOf(error))
}

export async function assertKeysGiven(old: Database, vault: Vault, lostKey = ''): Promise<void> {
  const missing = (await vault.missingKeys(old)).map(({ fingerprint }) => fingerprint)
  if (missing.every((fingerprint) => lostKey.split(',').includes(fingerprint))) return
  throw new Error(
    `The present store is encrypted with a key that is not set. Give that key as PEAR_ENCRYPTION_KEY, and the backup's as PEAR_ENCRYPTION_OLD_KEY. If it is lost, add --lost-key ${missing.join()}`,
  )
}

/** Resolves to a description of the accounts that the old store says nothing of, if there are any. */
export async function carryOver(
  restored: Store,
  old: Database,
  host: Host,
  carried: Carried,
): Promise<string | undefined> {
  const transactor = new Transactor(restored, [logAccessChanges])
  const directory = new Directory(host, new HostedHomes(restored))
  const unknown: string[] = []
  for await (const accounts of readTable(restored, 'account')) {
    for (const { owner, created_at, clock, erasing } of accounts) {
      if (erasing) continue
      try {
        const later = await old.first(selectAccount, { owner })
        if (later?.created_at === created_at && later.clock >= clock) {
          await new CarryOver(restored, transactor, old, later, carried).run()
        } else if ((await directory.keepsDataOf(owner)) && !(await isErasedHome(old, owner)))
          unknown.push(owner)
      } catch (error) {
        // One account's damaged page must not cost the others their revocations.
        if (!isDamage(error)) throw error
        unknown.push(owner)
      }
    }
  }
  await carryOverHomes(restored, transactor, old, carried).catch((error) => {
    if (!isDamage(error)) throw error
    unknown.push('its homes')
  })
  if (unknown.length === 0) return undefined
  const names =
    unknown.slice(0, 5).join(', ') + (unknown.length > 5 ? ` and ${unknown.length - 5} more` : '')
  return `The old store has no later state of ${names}`
}

async function isErasedHome(db: Database, owner: string): Promise<boolean> {
  return (await db.first(selectHome, { owner }))?.state === 'erased'
}

/** Where a store is kept that a command replaces. */
export function keptCopyOf(location: string): string {
  return `${location}.replaced-${Date.now()}`
}

export async function copyToFile(
  db: Database,
  file: string,
  host: Pick<Host, 'sqliteDriverPath'>,
  options?: Pick<Parameters<typeof copyStore>[2], 'layout' | 'meta'>,
): Promise<void> {
  const copy = await openSqliteFile(file, host)
  await copyStore(db, copy, { ...options, isLive: true }).finally(() => copy.close())
}
