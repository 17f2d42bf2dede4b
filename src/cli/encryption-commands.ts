import { isStoreInUse } from '../server/store/open.js'
import { assertRightStore } from '../server/store/served-store.js'
import { selectMeta, SERVED_WITH_KEY } from '../server/store/sql/meta.js'
import { Encryptor } from '../server/upkeep/encryption.js'
import { type Command, progress, required } from './command.js'
import { withLocalHost, withStore } from './local-host.js'

/** `work` gets the time since which no PDS has run without the key. */
function withEncryptor(
  work: (encryptor: Encryptor, keySince: number) => Promise<void>,
): Promise<void> {
  return withLocalHost(async (host, settings) => {
    const isServed = await isStoreInUse(settings, host)
    await withStore(host, settings, async (db) => {
      await assertRightStore(db, settings, host)
      required(db.vault.fingerprint, 'PEAR_ENCRYPTION_KEY')
      const [fingerprint, since] =
        (await db.first(selectMeta, { name: SERVED_WITH_KEY }))?.value.split(' ') ?? []
      if (isServed && fingerprint !== db.vault.fingerprint)
        throw new Error('The PDS is running without this key. Restart it with the key first')
      await work(
        new Encryptor(db, host.blobStorage, progress),
        isServed ? Number(since) : Date.now(),
      )
    })
  })
}

export const encrypt: Command = {
  usage: '',
  summary: 'Encrypt what was stored before PEAR_ENCRYPTION_KEY was set',
  arity: [0, 0],
  flags: ['env-file'],
  run: () =>
    withEncryptor(async (encryptor, keySince) => {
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
