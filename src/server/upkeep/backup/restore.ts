import { existsSync, linkSync, renameSync, rmSync } from 'node:fs'
import { chmod, copyFile } from 'node:fs/promises'
import { join } from 'node:path'
import { logAccessChanges } from '../../features/audit/events.js'
import { BlobBytes } from '../../features/blobs/blob-bytes.js'
import type { Host } from '../../host/host.js'
import type { Settings } from '../../settings.js'
import { copyStore, readTable } from '../../store/copy.js'
import type { Store } from '../../store/encryption/store.js'
import { Ledger, selectAccount } from '../../store/ledger.js'
import { isStoreInUse, openDatabase, sqliteLocation } from '../../store/open.js'
import type { Database } from '../../store/sql/database.js'
import { messageOf } from '../../util/message-of.js'
import { checkDatabase } from '../checks.js'
import { branchOff, chunksOf } from './backup.js'
import { type Carried, CarryOver } from './carry-over.js'

export interface Restored extends Carried {
  /** Why later changes could not be carried over, if some could not. */
  unknown?: string
  /** Where the replaced store has been kept. */
  savedAs?: string
  missingBlobs: number
}

interface Terminal {
  progress(line: string): void
  withTidyUp<T>(tidyUp: () => void, work: () => Promise<T>): Promise<T>
}

const SIDE_FILES = ['-wal', '-shm']

/** Prepares the restored store beside the old one, which is replaced in one step at the end. */
export async function restoreBackup(
  folder: string,
  host: Host,
  settings: Settings,
  terminal: Terminal,
): Promise<Restored> {
  const source = join(folder, 'pear.sqlite')
  if (!existsSync(source)) throw new Error(`${folder} is not a backup: it has no pear.sqlite`)
  if (await isStoreInUse(settings, host)) throw new Error('The store is in use. Stop the PDS first')
  const location = sqliteLocation(settings, host)
  const draft = `${location}.restoring`
  const savedAs = `${location}.replaced-${Date.now()}`
  const open = (dbLocation: string): Promise<Store> =>
    openDatabase({ ...settings, databaseUrl: undefined, dbLocation }, host)
  removeSqlite(draft)

  return terminal.withTidyUp(
    () => removeSqlite(draft),
    async () => {
      await copyFile(source, draft)
      await chmod(draft, 0o600)
      const result: Restored = { revocations: 0, takedowns: 0, missingBlobs: 0 }
      const restored = await open(draft)
      let old: Database | undefined
      try {
        for await (const { level, message } of checkDatabase(restored)) {
          if (level === 'error') throw new Error(`The backup cannot be used. ${message}`)
        }
        await branchOff(restored)
        try {
          if (!settings.databaseUrl && !existsSync(location))
            throw new Error(`there is no ${location}`)
          old = await openDatabase(settings, host)
          result.unknown = await carryOver(restored, old, host, result)
        } catch (error) {
          result.unknown = `The old store cannot be read (${messageOf((error as Error).cause ?? error)})`
        }
        result.missingBlobs = await restoreBlobs(restored, folder, host, terminal.progress)
        if (settings.databaseUrl) {
          old ??= await openDatabase(settings, host)
          const saved = await open(savedAs)
          const isSaved = await copyStore(old, saved, { isLive: true })
            .then(
              () => true,
              () => false,
            )
            .finally(() => saved.close())
          if (isSaved) result.savedAs = savedAs
          else removeSqlite(savedAs)
          await copyStore(restored, old, { isLive: true, replace: true })
        }
      } finally {
        await Promise.all([restored.close(), old?.close()])
      }
      if (settings.databaseUrl) return result
      if (existsSync(location)) linkSync(location, (result.savedAs = savedAs))
      for (const end of SIDE_FILES)
        if (existsSync(location + end)) renameSync(location + end, savedAs + end)
      renameSync(draft, location)
      return result
    },
  )
}

/** Resolves to a description of the accounts that the old store says nothing of, if there are any. */
async function carryOver(
  restored: Store,
  old: Database,
  host: Host,
  carried: Carried,
): Promise<string | undefined> {
  const ledger = new Ledger(restored, [logAccessChanges])
  const unknown: string[] = []
  for await (const accounts of readTable(restored, 'account')) {
    for (const { owner, created_at, clock, erasing } of accounts) {
      const later = await old.first(selectAccount, { owner })
      if (erasing) continue
      if (later?.created_at === created_at && later.clock >= clock) {
        await new CarryOver(restored, ledger, old, later, carried).run()
      } else if (await host.accounts.get(owner)) unknown.push(owner)
    }
  }
  if (unknown.length === 0) return undefined
  const names =
    unknown.slice(0, 5).join(', ') + (unknown.length > 5 ? ` and ${unknown.length - 5} more` : '')
  return `The old store has no later state of ${names}`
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
