// Fills a store through Pear's own writers, which is many times faster than HTTP.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { Transactor } from '../dist/src/server/store/transactor.js'
import { createClique } from '../dist/src/server/features/cliques/clique-life.js'
import { openDatabase } from '../dist/src/server/store/open.js'
import { logAccessChanges } from '../dist/src/server/features/audit/events.js'
import { putEntry } from '../dist/src/server/features/grants/entries.js'
import { cidOfCbor, jsonToCbor } from '../dist/src/server/formats/data-model.js'
import { storeRecord } from '../dist/src/server/features/records/record-rows.js'
import { NOTES, TEXT, madeUpDid } from './rig.mjs'

export const keyAt = (index) => `3k${String(index).padStart(11, '0')}`

function openStore(host) {
  return openDatabase(
    {
      databaseUrl: host.env.PEAR_DATABASE_URL ?? process.env.PEAR_DATABASE_URL,
      databaseSchema: host.schema,
      encryptionKey: host.env.PEAR_ENCRYPTION_KEY,
    },
    {
      accountDbLocation: join(host.directory, 'account.sqlite'),
      sqliteDriverPath: () => createRequire(import.meta.url).resolve('better-sqlite3'),
    },
  )
}

/** `fill` gets a way to run one owner's transaction, with helpers for records, grants and cliques. */
export async function seed(host, fill) {
  const db = await openStore(host)
  const transactor = new Transactor(db, [logAccessChanges])
  await fill((owner, work) =>
    transactor.transact(owner, async (ctx) => {
      const grant = (rkey, grantee) => putEntry(ctx, { collection: NOTES, rkey, grantee }, 'allow')
      const record = (rkey, fields) => {
        const value = { $type: NOTES, text: TEXT, rkey, ...fields }
        const cid = cidOfCbor(jsonToCbor(value)).toString()
        return storeRecord(ctx, {
          collection: NOTES,
          rkey,
          cid,
          json: JSON.stringify(value),
          blobCids: [],
        })
      }
      await work({ grant, record, clique: (members) => createClique(ctx, members) })
    }),
  )
  await db.close()
}

export const PEOPLE = Object.fromEntries(
  ['prolific', 'member', 'outsider', 'joiner', 'friend'].map((name) => [name, madeUpDid(name)]),
)

/**
 * `prolific` has four fifths of the records. A clique of 100,000, with `member`, may read them all,
 * and `outsider` one in 10,000. The rest are spread over 10,000 owners, each shared with a DID.
 * A thousand of those owners also share their collection with a clique that `joiner` is in.
 */
export async function seedLargeStore(host, records) {
  const owners = Array.from({ length: 10_000 }, (_, i) => madeUpDid(`owner ${i}`))
  await host.command('addActors', [...owners, ...Object.values(PEOPLE)])
  let bigClique
  await seed(host, async (as) => {
    await as(PEOPLE.prolific, async ({ clique, grant }) => {
      bigClique = await clique([
        PEOPLE.member,
        ...Array.from({ length: 99_997 }, (_, i) => madeUpDid(`member ${i}`)),
      ])
      await grant('', bigClique)
    })
    for (let from = 0; from < records; from += 10_000) {
      await as(PEOPLE.prolific, async ({ record, grant }) => {
        for (let i = from; i < from + 10_000; i++) if (i % 5 !== 0) await record(keyAt(i))
        await grant(keyAt(from + 1), PEOPLE.outsider)
      })
    }
    const fillOwner = (owner, index) =>
      as(owner, async ({ record, grant, clique }) => {
        if (index % 10 === 0) await grant('', await clique([PEOPLE.joiner]))
        for (let i = index * 5; i < records; i += owners.length * 5) {
          await record(keyAt(i))
          await grant(keyAt(i), owners[(index + 1) % owners.length])
        }
      })
    for (let from = 0; from < owners.length; from += 100) {
      await Promise.all(
        owners.slice(from, from + 100).map((owner, i) => fillOwner(owner, from + i)),
      )
    }
  })
  await host.command('sweep')
  return { host, records, bigClique }
}
