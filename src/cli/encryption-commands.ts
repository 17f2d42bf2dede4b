import type { Store } from '../server/store/encryption/store.js'
import { Vault } from '../server/store/encryption/vault.js'
import { FIRST_FORMAT_WITH_KEYS, FORMAT, migrate } from '../server/store/migrations.js'
import { isStoreInUse, sqliteLocation } from '../server/store/open.js'
import { assertRightStore } from '../server/store/served-store.js'
import { selectMeta, SERVED_WITH_KEY } from '../server/store/sql/meta.js'
import { copyToFile, keptCopyOf } from '../server/upkeep/backup/replaced-store.js'
import { acceptPlain, Encryptor } from '../server/upkeep/encryption.js'
import { forgetKey } from '../server/upkeep/lost-key.js'
import { type Command, progress, required } from './command.js'
import {
  assertMigrated,
  assertStopped,
  withFoundStore,
  withLocalHost,
  withStore,
} from './local-host.js'

/** `work` gets the time since which no PDS has run without the key. */
function withEncryptor(
  work: (encryptor: Encryptor, keySince: number, db: Store) => Promise<void>,
): Promise<void> {
  return withLocalHost(async (host, settings) => {
    const isServed = await isStoreInUse(settings, host)
    await withStore(host, settings, async (db, format) => {
      await assertRightStore(db, settings, host)
      assertMigrated(format)
      required(db.vault.fingerprint, 'PEAR_ENCRYPTION_KEY')
      const [fingerprint, since] =
        (await db.first(selectMeta, { name: SERVED_WITH_KEY }))?.value.split(' ') ?? []
      if (isServed && fingerprint !== db.vault.fingerprint)
        throw new Error('The PDS is running without this key. Restart it with the key first')
      await work(
        new Encryptor(db, host.blobStorage, progress),
        isServed ? Number(since) : Date.now(),
        db,
      )
    })
  })
}

export const encrypt: Command = {
  usage: '[--plain accept]',
  summary: 'Encrypt what was stored before PEAR_ENCRYPTION_KEY was set',
  arity: [0, 0],
  flags: ['env-file', 'plain'],
  run: (_, { plain }) =>
    withEncryptor(async (encryptor, keySince, db) => {
      if (plain === 'accept') await acceptPlain(db)
      else if (plain !== undefined) throw new Error('--plain takes only "accept"')
      const unreadable = await encryptor.encrypt(keySince)
      if (unreadable > 0)
        throw new Error(
          `${unreadable} blobs are not encrypted. Mend them as doctor says, and run this again`,
        )
      console.log('Encrypted. Backups and copies of the store from before are still plain')
    }),
}

export const rotateKey: Command = {
  usage: '',
  summary: 'Move every account from PEAR_ENCRYPTION_OLD_KEY to PEAR_ENCRYPTION_KEY',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withEncryptor(async (encryptor) => {
      await encryptor.rotate()
      console.log('Rotated. Only backups from before still need the old key')
    }),
}

export const forgetLostKey: Command = {
  usage: '[<fingerprint>]',
  summary: 'Migrate the store and delete what a lost key has encrypted, so that Pear starts again',
  arity: [0, 1],
  flags: ['env-file'],
  run: ([given]) =>
    withLocalHost(async (host, settings) => {
      const vault = new Vault(settings)
      await assertStopped(host, settings)
      await withFoundStore(host, settings, async (db, format) => {
        await assertRightStore(db, settings, host)
        const missing = format < FIRST_FORMAT_WITH_KEYS ? [] : await vault.missingKeys(db)
        if (!missing[0]) throw new Error('No key is lost: the settings open all of the store')
        const lost = missing.find(({ fingerprint }) => fingerprint === given)
        if (!lost) {
          const { fingerprint, accounts } = missing[0]
          throw new Error(
            `${accounts} accounts need the key ${fingerprint}, which is not set. To delete their encrypted records, versions, blobs and clique names, run "pear-pds forget-key ${fingerprint}"`,
          )
        }
        const savedAs = keptCopyOf(sqliteLocation(settings, host))
        await copyToFile(db, savedAs, host)
        // With its key missing, no host can start to do this.
        if (format < FORMAT) await migrate(db)
        const { accounts, records, blobs } = await forgetKey(db, lost.fingerprint)
        console.log(`Deleted ${records} records and ${blobs} blobs of ${accounts} accounts`)
        console.log(`In case the key turns up, the store as it was is ${savedAs}`)
      })
    }),
}
