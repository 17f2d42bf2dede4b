import { mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { invalid, unavailable } from '../../../src/server/errors.js'
import { withVault } from '../../../src/server/store/encryption/store.js'
import { Vault } from '../../../src/server/store/encryption/vault.js'
import { lookupCollection } from '../../../src/server/store/lookups.js'
import { migrate } from '../../../src/server/store/migrations.js'
import { SqliteDatabase } from '../../../src/server/store/sqlite/database.js'
import { Transactor } from '../../../src/server/store/transactor.js'

const owner = 'did:example:alice'
const collection = 'com.example.note'
const SMALL = { batchSize: 1 }

/** A transactor over an empty store, with no host around it. */
async function newTransactor() {
  const directory = mkdtempSync(join(tmpdir(), 'pear-transactor-'))
  const driver = createRequire(import.meta.url).resolve('better-sqlite3')
  const file = await SqliteDatabase.open(driver, join(directory, 'pear.sqlite'))
  onTestFinished(async () => {
    await file.close()
    rmSync(directory, { recursive: true })
  })
  await migrate(file)
  const db = withVault(file, new Vault({}))
  const stored = () => db.first(lookupCollection.one, { owner, collection })
  return { db, stored, transactor: new Transactor(db, []) }
}

const logChange = (ctx) => ctx.logChange({ collection, rkey: 'a', grantee: '', born_seq: null })

async function countRecord(ctx) {
  const counters = await ctx.collection(collection)
  counters.record_count++
}

test('branches of one transaction that run together add to the same counters', async () => {
  const { stored, transactor } = await newTransactor()
  await transactor.transact(owner, countRecord)
  await transactor.transact(owner, (ctx) => Promise.all([countRecord(ctx), countRecord(ctx)]))
  expect(await stored()).toMatchObject({ record_count: 3 })
})

test('changes that are logged together each get a number of their own', async () => {
  const { transactor } = await newTransactor()
  await transactor.transact(owner, logChange)
  expect(
    await transactor.transact(owner, (ctx) => Promise.all([logChange(ctx), logChange(ctx)])),
  ).toEqual([2, 3])
})

test("a refused write leaves no trace in its batch's counters", async () => {
  const { db, stored, transactor } = await newTransactor()
  const write = vi.spyOn(db, 'write')
  const refused = (ctx) => countRecord(ctx).then(() => Promise.reject(invalid('No')))
  const results = await Promise.allSettled(
    [countRecord, refused, countRecord].map((work) => transactor.transact(owner, work, SMALL)),
  )
  expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled'])
  expect(write).toHaveBeenCalledOnce()
  expect(await stored()).toMatchObject({ record_count: 2 })
})

test('a commit whose answer was lost fails the writes that it ran, and no others', async () => {
  const { db, stored, transactor } = await newTransactor()
  const { write } = db
  vi.spyOn(db, 'write').mockImplementationOnce(async (...args) => {
    await write(...args)
    throw unavailable('Connection lost', 'StoreUnavailable')
  })
  const stopwatch = vi.spyOn(performance, 'now')
  // It uses up the batch's time, so the batch commits before the next write.
  const slow = (ctx) => {
    stopwatch.mockReturnValue(performance.now() + 1000)
    return countRecord(ctx)
  }
  const results = await Promise.allSettled(
    [slow, countRecord].map((work) => transactor.transact(owner, work, SMALL)),
  )
  expect(results.map(({ status }) => status)).toEqual(['rejected', 'fulfilled'])
  expect(await stored()).toMatchObject({ record_count: 2 })
})

test('on SQLite, a small write commits before a long one behind it begins', async () => {
  const { transactor } = await newTransactor()
  const order = []
  // Each waits a moment for more writes, and a stall could end the later wait first.
  vi.spyOn(performance, 'now').mockReturnValue(performance.now())
  await Promise.all([
    transactor.transact(owner, countRecord, SMALL).then(() => order.push('small committed')),
    transactor.transact('did:example:bob', async () => order.push('long began')),
  ])
  expect(order).toEqual(['small committed', 'long began'])
})
