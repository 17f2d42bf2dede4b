import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { copyStore } from '../db/copy.js'
import { sqliteLocation } from '../db/open.js'
import { OLDEST_PDS } from '../host/compatibility.js'
import { findPds } from '../host/pds-module.js'
import { install } from '../install.js'
import { backUp } from '../maintenance/backup.js'
import { checkBlobs, checkDatabase } from '../maintenance/checks.js'
import { VERSION } from '../package.js'
import { LexiconFolder } from '../records/lexicon-folder.js'
import { readSettings, unknownVariables } from '../settings.js'
import { type Command, progress, required } from './command.js'
import { readPdsConfig, withLocalHost, withStore } from './local-host.js'

export const serve: Command = {
  usage: '',
  summary: 'Run the stock PDS with Pear',
  arity: [0, 0],
  flags: ['env-file'],
  async run() {
    // Someone is watching this start, so a bad setting stops it.
    await LexiconFolder.load(readSettings().lexiconDirectory)
    const pdsModule = await findPds()
    const { config, secrets } = readPdsConfig(pdsModule)
    const pds = await pdsModule.exports.PDS.create(config, secrets)
    try {
      await install(pds, undefined, pdsModule)
      const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
      await pds.start()
      console.log(`Serving ${config.service.publicUrl} on port ${config.service.port}`)
      await stopped
    } finally {
      await pds.destroy()
    }
  },
}

export const doctor: Command = {
  usage: '',
  summary: 'Check the settings, versions, database and blobs',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withLocalHost(async (host, settings, { version }) => {
      await LexiconFolder.load(settings.lexiconDirectory)
      for (const name of unknownVariables())
        console.log(`warning: ${name} is not a setting of Pear`)
      const sqliteFile = sqliteLocation(settings, host)
      if (settings.databaseUrl && existsSync(sqliteFile))
        console.log(`warning: ${sqliteFile} is unused, because PEAR_DATABASE_URL is set`)
      console.log('ok: settings')
      if (version.localeCompare(OLDEST_PDS, 'en', { numeric: true }) < 0) {
        throw new Error(`Pear needs @atproto/pds ${OLDEST_PDS} or later, and this is ${version}`)
      }
      console.log(`ok: Pear ${VERSION}, @atproto/pds ${version}, Node ${process.versions.node}`)
      await withStore(host, settings, async (db) => {
        let errors = 0
        for (const [name, findings] of Object.entries({
          database: checkDatabase(db),
          blobs: checkBlobs(db, host),
        })) {
          const before = errors
          for await (const { level, message } of findings) {
            console.log(`${level}: ${message}`)
            if (level === 'error') errors++
          }
          if (errors === before) console.log(`ok: ${name}`)
        }
        if (errors > 0) throw new Error(`Problems found: ${errors}`)
      })
    }),
}

export const backup: Command = {
  usage: '<new folder>',
  summary: 'Copy the live store and its blobs',
  arity: [1, 1],
  flags: ['env-file'],
  run: ([folder = '']) =>
    withLocalHost((host, settings) =>
      withStore(host, settings, async (db) => {
        const { unreadableBlobs } = await backUp(db, host, resolve(folder), progress)
        if (unreadableBlobs > 0)
          throw new Error(`The backup in ${folder} lacks ${unreadableBlobs} blobs`)
        console.log(`Backed up to ${folder}`)
      }),
    ),
}

export const scrubDatabase: Command = {
  usage: '',
  summary: 'Rewrite the SQLite file, so that no trace of deleted data stays in it',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withLocalHost(async (host, settings) => {
      if (settings.databaseUrl)
        throw new Error('This is for SQLite. On PostgreSQL, run VACUUM FULL')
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
      const onTable = (table: string, rows: number): void => progress(`${table}: ${rows} rows`)
      await withStore(host, sqlite, (source) =>
        withStore(host, settings, (target) =>
          copyStore(source, target, { isLive: false, onTable }),
        ),
      )
      console.log('Copied and verified')
    }),
}
