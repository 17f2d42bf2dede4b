import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createServer } from 'node:net'
import { plainTextWarning } from '../server/database-url.js'
import { loadHooks } from '../server/features/hooks/hook-runner.js'
import { LexiconFolder } from '../server/features/records/lexicon-folder.js'
import { OLDEST_PDS, untestedPdsWarning } from '../server/host/compatibility.js'
import { findPds } from '../server/host/pds-module.js'
import { VERSION } from '../server/package.js'
import { readSettings, unknownVariables } from '../server/settings.js'
import { FORMAT } from '../server/store/migrations.js'
import { sqliteLocation } from '../server/store/open.js'
import { assertRightStore } from '../server/store/served-store.js'
import { checkBlobs, checkDatabase, checkOwners } from '../server/upkeep/checks.js'
import { checkEncryption } from '../server/upkeep/encryption.js'
import { messageOf } from '../server/util/message-of.js'
import type { Command } from './command.js'
import { checkHomes, homesSetting, rateLimitWarning } from './home-checks.js'
import { readPdsConfig, withLocalHost, withStore } from './local-host.js'

/** The PDS listens last, by when Pear has opened the store and logged that it runs. */
async function assertPortFree(port: number): Promise<void> {
  const probe = createServer((socket) => socket.destroy())
  await once(probe.listen(port), 'listening').catch((error) => {
    throw new Error(
      error.code === 'EADDRINUSE'
        ? `Port ${port} is in use. Is this host running already? If not, stop what has the port, or change PDS_PORT`
        : `Cannot listen on port ${port}: ${messageOf(error)}`,
    )
  })
  await once(probe.close(), 'close')
}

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
    await assertPortFree(config.service.port)
    const { install } = await import('../server/install.js')
    const pds = await pdsModule.exports.PDS.create(config, secrets)
    try {
      await install(pds, undefined, pdsModule)
      const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
      await pds.start()
      console.log(`Serving ${config.service.publicUrl} on port ${config.service.port}`)
      await stopped
    } catch (error) {
      // A PDS that never listened fails to close, which would hide the cause.
      await pds.destroy().catch(() => undefined)
      throw error
    }
    await pds.destroy()
  },
}

export const doctor: Command = {
  usage: '',
  summary: 'Check the settings, versions, homes, database and blobs',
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
      console.log(`ok: settings; ${homesSetting(settings)}`)
      if (version.localeCompare(OLDEST_PDS, 'en', { numeric: true }) < 0) {
        throw new Error(`Pear needs @atproto/pds ${OLDEST_PDS} or later, and this is ${version}`)
      }
      console.log(`ok: Pear ${VERSION}, @atproto/pds ${version}, Node ${process.versions.node}`)
      for (const warning of [
        plainTextWarning(settings.databaseUrl, process.env),
        untestedPdsWarning(version),
        rateLimitWarning(host, settings),
      ])
        if (warning) console.log(`warning: ${warning}`)
      await withStore(host, settings, async (db, format) => {
        await assertRightStore(db, settings, host)
        if (format < FORMAT) {
          const [damage] = await db.findDamage()
          if (damage) throw new Error(`The database file is damaged: ${damage}`)
          return console.log(
            `warning: the store has format ${format}, so its content is not checked. This release migrates it to ${FORMAT} when the PDS starts. Take a backup before that`,
          )
        }
        let errors = 0
        for await (const { level, message } of checkOwners(db, host))
          console.log(`${level}: ${message}`)
        for await (const line of checkHomes(db, host, settings)) console.log(line)
        let isSettled = true
        for await (const { level, message } of checkEncryption(db)) {
          console.log(`${level}: ${message}`)
          isSettled = false
          if (level === 'error') errors++
        }
        if (isSettled)
          console.log(
            `ok: encryption is ${db.vault.fingerprint ? `on, with the key ${db.vault.fingerprint}` : 'off'}`,
          )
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
