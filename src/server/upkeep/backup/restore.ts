import { existsSync, linkSync, renameSync, rmSync } from 'node:fs'
import { chmod, copyFile } from 'node:fs/promises'
import { join } from 'node:path'
import { BlobBytes } from '../../features/blobs/blob-bytes.js'
import type { Host } from '../../host/host.js'
import type { Settings } from '../../settings.js'
import { type Layout, copyStore, holdsData, readTable } from '../../store/copy.js'
import { type Store, withVault } from '../../store/encryption/store.js'
import { Vault, selectKeyUse } from '../../store/encryption/vault.js'
import { FIRST_FORMAT_WITH_LINEAGE, FORMAT, migrate, readFormat } from '../../store/migrations.js'
import {
  findStore,
  isStoreInUse,
  openSqliteFile,
  openUnmigrated,
  sqliteLocation,
} from '../../store/open.js'
import { assertNoOtherFile } from '../../store/served-store.js'
import type { Database } from '../../store/sql/database.js'
import { RESTORED_AT } from '../../store/sql/meta.js'
import { checkDatabase } from '../checks.js'
import { branchOff, chunksOf } from './backup.js'
import type { Carried } from './carry-over.js'
import { findUnheld, layoutOf } from './layout.js'
import {
  assertKeysGiven,
  carryOver,
  copyToFile,
  isDamage,
  keptCopyOf,
  reasonOf,
} from './replaced-store.js'

export interface Restored extends Carried {
  /** That of the backup, and so now of the store. */
  format: number
  /** The tables and columns of the replaced store that this format has no place for. */
  unheld: string[]
  /** Why later changes could not be carried over, if some could not. */
  unknown?: string
  /** Where the replaced store has been kept. */
  savedAs?: string
  missingBlobs: number
  /** How many accounts of the restored store only the old key opens. */
  underOldKey: number
}

interface RestoreOptions {
  /** The fingerprint of a key of the replaced store that nobody has any more. */
  lostKey?: string
  progress(line: string): void
  withTidyUp<T>(tidyUp: () => void, work: () => Promise<T>): Promise<T>
}

const SIDE_FILES = ['-wal', '-shm']

/**
 * Prepares the restored store beside the old one, which is replaced in one step at the end. The work is
 * done in this release's format, on copies. The result has the backup's, so that its release can serve it.
 */
export async function restoreBackup(
  folder: string,
  host: Host,
  settings: Settings,
  options: RestoreOptions,
): Promise<Restored> {
  if (!existsSync(join(folder, 'pear.sqlite')))
    throw new Error(`${folder} is not a backup: it has no pear.sqlite`)
  if (await isStoreInUse(settings, host)) throw new Error('The store is in use. Stop the PDS first')
  const restore = new Restore(folder, host, settings, options)
  restore.removeDrafts()
  return options.withTidyUp(
    () => restore.removeDrafts(),
    () => restore.run(),
  )
}

class Restore {
  readonly #result: Restored = {
    format: FORMAT,
    unheld: [],
    revocations: 0,
    takedowns: 0,
    missingBlobs: 0,
    underOldKey: 0,
  }
  readonly #location: string
  readonly #drafts: Record<'restored' | 'old' | 'rolledBack', string>
  readonly #vault: Vault

  constructor(
    private readonly folder: string,
    private readonly host: Host,
    private readonly settings: Settings,
    private readonly options: RestoreOptions,
  ) {
    this.#location = sqliteLocation(settings, host)
    const draft = `${this.#location}.restoring`
    this.#drafts = { restored: draft, old: `${draft}-old`, rolledBack: `${draft}-back` }
    this.#vault = new Vault(settings)
  }

  removeDrafts(): void {
    Object.values(this.#drafts).forEach(removeSqlite)
  }

  async run(): Promise<Restored> {
    const { restored } = this.#drafts
    await copyFile(join(this.folder, 'pear.sqlite'), restored)
    await chmod(restored, 0o600)
    const file = await this.#withFile(restored, (draft) => this.#prepare(draft))
    await (this.settings.databaseUrl ? this.#replaceSchema(file) : this.#replaceFile(file))
    return this.#result
  }

  /** Resolves to the file that holds the finished store. */
  async #prepare(draft: Database): Promise<string> {
    const result = this.#result
    const format = (result.format = await readFormat(draft))
    if (format === 0) throw new Error(`${this.folder} is not a backup: its pear.sqlite is empty`)
    const layout = await layoutOf(draft, format)
    await migrate(draft)
    if ((await this.#vault.missingKeys(draft)).length > 0) {
      throw new Error(
        'The backup is encrypted with a key that is not set. Give it as PEAR_ENCRYPTION_KEY or, beside a later one, as PEAR_ENCRYPTION_OLD_KEY',
      )
    }
    // A plain backup stays plain: its release may know no keys.
    const isEncrypted = await draft.first(selectKeyUse, {})
    const restored = withVault(draft, isEncrypted ? this.#vault : new Vault())
    for await (const { level, message } of checkDatabase(restored)) {
      if (level === 'error') throw new Error(`The backup cannot be used. ${message}`)
    }
    await branchOff(restored)
    result.unknown = await this.#carryOver(restored, layout).catch((error) => {
      if (!isDamage(error)) throw new Error(`Nothing was restored. ${reasonOf(error)}`)
      return `The old store cannot be read (${reasonOf(error)})`
    })
    result.missingBlobs = await restoreBlobs(
      restored,
      this.folder,
      this.host,
      this.options.progress,
    )
    for (const { fingerprint, accounts } of await draft.all(selectKeyUse, {}))
      if (fingerprint !== this.#vault.fingerprint) result.underOldKey += accounts
    if (format === FORMAT) return this.#drafts.restored
    const meta =
      format < FIRST_FORMAT_WITH_LINEAGE ? { [RESTORED_AT]: String(Date.now()) } : undefined
    await copyToFile(draft, this.#drafts.rolledBack, this.host, { layout, meta })
    return this.#drafts.rolledBack
  }

  /** Resolves to why some changes could not be carried over, if so. */
  async #carryOver(restored: Store, layout: Layout): Promise<string | undefined> {
    const found = await findStore(this.settings, this.host)
    if (!found) {
      await assertNoOtherFile(this.settings, this.host)
      return 'The old store is missing'
    }
    const from = async (old: Database): Promise<string | undefined> => {
      if (!(await holdsData(old))) await assertNoOtherFile(this.settings, this.host)
      await assertKeysGiven(old, this.#vault, this.options.lostKey)
      const readable = withVault(old, this.#vault, { isSalvage: true })
      const unknown = await carryOver(restored, readable, this.host, this.#result)
      if (found.format > layout.format)
        this.#result.unheld = await findUnheld(old, restored, layout)
      return unknown
    }
    try {
      if (found.format === FORMAT) return await from(found.db)
      await copyToFile(found.db, this.#drafts.old, this.host)
      return await this.#withFile(this.#drafts.old, (copy) => migrate(copy).then(() => from(copy)))
    } finally {
      await found.db.close()
    }
  }

  async #replaceSchema(file: string): Promise<void> {
    const found = await findStore(this.settings, this.host)
    const old = found?.db ?? (await openUnmigrated(this.settings, this.host))
    try {
      if (found) await this.#keep(old)
      await this.#withFile(file, (db) => copyStore(db, old, { isLive: true, replace: true }))
    } finally {
      await old.close()
    }
  }

  async #keep(old: Database): Promise<void> {
    const savedAs = keptCopyOf(this.#location)
    try {
      await copyToFile(old, savedAs, this.host)
      this.#result.savedAs = savedAs
    } catch (error) {
      removeSqlite(savedAs)
      if (!isDamage(error))
        throw new Error(`Nothing was restored. Cannot keep the old store: ${reasonOf(error)}`)
    }
  }

  #replaceFile(file: string): void {
    const location = this.#location
    const savedAs = keptCopyOf(location)
    if (existsSync(location)) linkSync(location, (this.#result.savedAs = savedAs))
    for (const end of SIDE_FILES)
      if (existsSync(location + end)) renameSync(location + end, savedAs + end)
    renameSync(file, location)
  }

  async #withFile<T>(file: string, work: (db: Database) => Promise<T>): Promise<T> {
    const db = await openSqliteFile(file, this.host)
    return work(db).finally(() => db.close())
  }
}

/** Puts back what the blob store lacks or holds damaged. Resolves to the number that it could not. */
async function restoreBlobs(
  restored: Store,
  folder: string,
  host: Host,
  report: (line: string) => void,
): Promise<number> {
  let missing = 0
  const bytes = new BlobBytes(restored, host.blobStorage)
  for await (const blobs of readTable(restored, 'blob')) {
    for (const blob of blobs) {
      // A deleted account's bytes must not come back. The first sweep erases its rows.
      if (await host.deletions.isGone(blob.owner)) continue
      if (
        await succeeds(
          host.blobStorage
            .read(blob.owner, blob.storage_key)
            .then((stored) => bytes.assertWhole(blob, stored)),
        )
      )
        continue
      const file = join(folder, 'blobs', blob.owner, blob.storage_key)
      if (await succeeds(bytes.assertWhole(blob, chunksOf(file)))) {
        await host.blobStorage.put(blob.owner, blob.storage_key, chunksOf(file))
      } else if (blob.unreferenced_since === null) {
        missing++
        report(
          `cannot restore the blob ${blob.cid} of ${blob.owner}: ${file} is missing or damaged`,
        )
      }
    }
  }
  return missing
}

function succeeds(check: Promise<void>): Promise<boolean> {
  return check.then(
    () => true,
    () => false,
  )
}

function removeSqlite(file: string): void {
  for (const end of ['', ...SIDE_FILES]) rmSync(file + end, { force: true })
}
