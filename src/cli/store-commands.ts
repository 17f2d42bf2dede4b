import { rmSync } from 'node:fs'
import { resolve } from 'node:path'
import { copyStore } from '../server/store/copy.js'
import { FORMAT, migrate } from '../server/store/migrations.js'
import { findStore, isStoreInUse, openUnmigrated } from '../server/store/open.js'
import { assertRightStore, copyMarks, isStaleCopy } from '../server/store/served-store.js'
import { backUp, partialBackupOf } from '../server/upkeep/backup/backup.js'
import { restoreBackup } from '../server/upkeep/backup/restore.js'
import { type Command, progress, required, withTidyUp } from './command.js'
import {
  assertFirstReleaseStopped,
  assertMigrated,
  withLocalHost,
  withStore,
} from './local-host.js'

export const backup: Command = {
  usage: '<new folder>',
  summary: 'Copy the live store and its blobs',
  arity: [1, 1],
  flags: ['env-file'],
  run: ([folder = '']) =>
    withLocalHost((host, settings) =>
      withStore(host, settings, async (db) => {
        await assertRightStore(db, settings, host)
        const { unreadableBlobs } = await withTidyUp(
          () => rmSync(partialBackupOf(resolve(folder)), { recursive: true, force: true }),
          () => backUp(db, host, resolve(folder), progress),
        )
        if (unreadableBlobs > 0)
          throw new Error(`The backup in ${folder} lacks ${unreadableBlobs} blobs`)
        console.log(`Backed up to ${folder}`)
      }),
    ),
}

export const restoreDatabase: Command = {
  usage: '<backup folder> [--lost-key <fingerprint>]',
  summary: 'Go back to a backup and its format, but keep later revocations and takedowns',
  arity: [1, 1],
  flags: ['env-file', 'lost-key'],
  run: ([folder = ''], { 'lost-key': lostKey }) =>
    withLocalHost(async (host, settings, pds) => {
      await assertFirstReleaseStopped(host, settings, pds)
      const options = { lostKey, progress, withTidyUp }
      const result = await restoreBackup(resolve(folder), host, settings, options)
      const { revocations, takedowns, format, unheld, unknown, savedAs, missingBlobs } = result
      console.log(
        `Restored ${folder}, with ${revocations} revocations and ${takedowns} takedowns from after it`,
      )
      if (format < FORMAT) {
        console.log(
          `The store has the backup's format, ${format}, so the earlier release can serve it. This release would migrate it again when the PDS starts`,
        )
      }
      if (unheld.length > 0) {
        console.log(
          `Warning: format ${format} has no place for these, so nothing in them was carried over: ${unheld.join(', ')}`,
        )
      }
      if (result.underOldKey > 0) {
        console.log(
          `Warning: ${result.underOldKey} accounts need the old key again. Keep PEAR_ENCRYPTION_OLD_KEY set until you have run "pear-pds rotate-key" with the release that serves the store`,
        )
      }
      if (unknown) {
        console.log(
          `Warning: ${unknown}, so Pear cannot know what was revoked, denied, deleted or taken down after the backup. All of that is undone. Repeat your takedowns, and ask people to check who can read their data`,
        )
      }
      if (savedAs)
        console.log(
          `The replaced store is ${savedAs}. No erasure reaches it, so delete it once you are content`,
        )
      if (missingBlobs > 0)
        throw new Error(`${missingBlobs} blobs are in neither the backup nor the blob store`)
    }),
}

export const migrateDatabase: Command = {
  usage: '',
  summary: "Bring the store to this release's format, as a starting PDS does",
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withLocalHost(async (host, settings, pds) => {
      await assertFirstReleaseStopped(host, settings, pds)
      const isInUse = await isStoreInUse(settings, host)
      await withStore(host, settings, async (db, format) => {
        await assertRightStore(db, settings, host)
        if (format === FORMAT) return console.log(`The store has format ${FORMAT} already`)
        if (isInUse) throw new Error('An earlier release is using the store. Stop the PDS first')
        await migrate(db)
        console.log(`Migrated from format ${format} to ${FORMAT}`)
      })
    }),
}

export const scrubDatabase: Command = {
  usage: '',
  summary: 'Rewrite the store, so that no trace of deleted data stays in it',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withLocalHost(async (host, settings) => {
      await withStore(host, settings, async (db, format) => {
        assertMigrated(format)
        await db.scrub(true)
      })
      console.log('Scrubbed')
    }),
}

export const copyDatabase: Command = {
  usage: '[--from <sqlite file>]',
  summary: 'Copy the SQLite store to PEAR_DATABASE_URL, and verify it',
  arity: [0, 0],
  flags: ['env-file', 'from'],
  run: (_, { from }) =>
    withLocalHost(async (host, settings) => {
      required(settings.databaseUrl, 'PEAR_DATABASE_URL')
      const sqlite = {
        ...settings,
        databaseUrl: undefined,
        dbLocation: from ?? settings.dbLocation,
      }
      if (await isStoreInUse(sqlite, host)) {
        throw new Error(
          'The SQLite store is in use, so a copy would miss what comes next. Stop the PDS first',
        )
      }
      const onTable = (table: string, rows: number): void => progress(`${table}: ${rows} rows`)
      await withStore(host, sqlite, async (source) => {
        const found = await findStore(settings, host)
        const target = found?.db ?? (await openUnmigrated(settings, host))
        try {
          await copyStore(source, target, {
            isLive: false,
            replace: found && (await isStaleCopy(target, source)),
            onTable,
            meta: await copyMarks(source),
          })
        } finally {
          await target.close()
        }
      })
      console.log('Copied and verified')
    }),
}
