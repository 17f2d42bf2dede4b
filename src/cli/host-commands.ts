import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { loadHooks } from '../server/features/hooks/hook-runner.js'
import { sqliteLocation } from '../server/store/open.js'
import { OLDEST_PDS } from '../server/host/compatibility.js'
import { findPds } from '../server/host/pds-module.js'
import { checkBlobs, checkDatabase, checkOwners } from '../server/upkeep/checks.js'
import { VERSION } from '../server/package.js'
import { LexiconFolder } from '../server/features/records/lexicon-folder.js'
import { readSettings, unknownVariables } from '../server/settings.js'
import { checkEncryption } from '../server/upkeep/encryption.js'
import type { Command } from './command.js'
import { readPdsConfig, withLocalHost, withStore } from './local-host.js'
import { assertRightStore } from '../server/store/served-store.js'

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
    const { install } = await import('../server/install.js')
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
      await loadHooks(settings)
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
        await assertRightStore(db, settings, host)
        for await (const { level, message } of checkOwners(db, host))
          console.log(`${level}: ${message}`)
        let isSettled = true
        for await (const { level, message } of checkEncryption(db)) {
          console.log(`${level}: ${message}`)
          isSettled = false
        }
        if (isSettled)
          console.log(
            `ok: encryption is ${db.vault.fingerprint ? `on, with the key ${db.vault.fingerprint}` : 'off'}`,
          )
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
