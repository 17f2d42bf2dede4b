import { rmSync } from 'node:fs'
import { resolve } from 'node:path'
import { copyStore } from '../server/store/copy.js'
import { isStoreInUse } from '../server/store/open.js'
import { assertRightStore, copyMarks, isStaleCopy } from '../server/store/served-store.js'
import { backUp, partialBackupOf } from '../server/upkeep/backup/backup.js'
import { restoreBackup } from '../server/upkeep/backup/restore.js'
import { type Command, progress, required, withTidyUp } from './command.js'
import { withLocalHost, withStore } from './local-host.js'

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
  usage: '<backup folder>',
  summary: 'Go back to a backup, but keep later revocations and takedowns',
  arity: [1, 1],
  flags: ['env-file'],
  run: ([folder = '']) =>
    withLocalHost(async (host, settings) => {
      const result = await restoreBackup(resolve(folder), host, settings, { progress, withTidyUp })
      const { revocations, takedowns, unknown, savedAs, missingBlobs } = result
      console.log(
        `Restored ${folder}, with ${revocations} revocations and ${takedowns} takedowns from after it`,
      )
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

export const scrubDatabase: Command = {
  usage: '',
  summary: 'Rewrite the store, so that no trace of deleted data stays in it',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withLocalHost(async (host, settings) => {
      await withStore(host, settings, (db) => db.scrub(true))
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
      await withStore(host, sqlite, (source) =>
        withStore(host, settings, async (target) => {
          const replace = await isStaleCopy(target, source)
          await copyStore(source, target, {
            isLive: false,
            replace,
            onTable,
            meta: await copyMarks(source),
          })
        }),
      )
      console.log('Copied and verified')
    }),
}
