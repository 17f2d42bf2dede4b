import { expect, test, vi } from 'vitest'
import { Waiters } from '../../../src/server/access/waiters.js'
import { PostgresDatabase } from '../../../src/server/store/postgres/database.js'
import { SqliteDatabase } from '../../../src/server/store/sqlite/database.js'
import { AccountLimiter } from '../../../src/server/util/account-limiter.js'
import {
  expectRefusal,
  get,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  post,
  useNetwork,
} from '../../support/helpers.js'

const {
  accounts: { alice, bob },
  hosts: { main },
} = await useNetwork()

const collection = newCollection()
for (const { pear } of [alice, bob]) await pear.putRecord({ collection, rkey: 'a', record: {} })

const key = { repo: alice.did, collection, rkey: 'a' }

/** Snapshots that open before `pass` keep their connections until `release`. */
function holdSnapshots() {
  const { prototype } = isPostgres ? PostgresDatabase : SqliteDatabase
  const { snapshot } = prototype
  const { promise: released, resolve: release } = Promise.withResolvers<void>()
  const spy = vi.spyOn(prototype, 'snapshot').mockImplementation(function (read) {
    return snapshot.call(this, (tx) => released.then(() => read(tx)))
  })
  return { count: () => spy.mock.calls.length, pass: () => spy.mockRestore(), release }
}

test.each([
  ['queries', () => post(alice, 'repo.queryRecords', { collection })],
  ['counts', () => post(alice, 'repo.countRecords', { collection })],
  ['lists', () => get(alice, 'repo.listRecords', { collection, includePermissions: true })],
  ['feeds', () => get(alice, 'sync.listChanges', { collection })],
  ['lists of versions', () => get(alice, 'repo.listVersions', key)],
  [
    'gets as of a time',
    () => get(alice, 'repo.getRecord', { ...key, asOf: '2100-01-01T00:00:00Z' }),
  ],
])("one account's slow %s leave room for another's, and all are answered", async (_, call) => {
  const limiter = vi.spyOn(AccountLimiter.prototype, 'run')
  const held = holdSnapshots()
  const calls = Array.from({ length: 20 }, call)
  try {
    await expect.poll(() => limiter.mock.calls.length).toBe(20)
    expect(held.count()).toBe(3)
    held.pass()
    expect(await listed(bob, collection)).toEqual(['a'])
    expect((await get(bob, 'sync.listChanges', { collection })).json.changes).toHaveLength(1)
  } finally {
    held.release()
  }
  expect((await Promise.all(calls)).map(({ status }) => status)).toEqual(Array(20).fill(200))
})

test('long polls that wait take no turn', async () => {
  const { cursor } = (await get(alice, 'sync.listChanges', { collection })).json
  const waits = vi.spyOn(Waiters.prototype, 'hold')
  const polls = Array.from({ length: 8 }, () =>
    get(alice, 'sync.listChanges', { collection, cursor, waitMs: 25_000 }),
  )
  await expect.poll(() => waits.mock.calls.length).toBe(8)
  expect(await listed(alice, collection)).toEqual(['a'])
  await alice.pear.putRecord({ collection, rkey: 'a', record: { n: 1 } })
  for (const { json } of await Promise.all(polls)) expect(json.changes).toHaveLength(1)
})

test('a job that fails gives its turn to the next', async () => {
  const limiter = new AccountLimiter(1)
  const jobs = [() => Promise.reject(new Error('failed')), async () => 'done']
  expect(await Promise.allSettled(jobs.map((job) => limiter.run('a', job)))).toMatchObject([
    { status: 'rejected' },
    { value: 'done' },
  ])
})

test('large bodies that arrive together are parsed in turns of the event loop that are apart', async () => {
  let turn = 0
  let ticker = setImmediate(function tick() {
    turn++
    ticker = setImmediate(tick)
  })
  const parsedAt: number[] = []
  const { parse } = JSON
  vi.spyOn(JSON, 'parse').mockImplementation((text, reviver) => {
    if (text.length > 70_000) parsedAt.push(turn)
    return parse(text, reviver)
  })
  const body = { collection, where: { text: 'a'.repeat(70_000) } }
  await Promise.all(Array.from({ length: 30 }, () => post(alice, 'repo.countRecords', body)))
  clearImmediate(ticker)
  expect(new Set(parsedAt).size).toBe(30)
})

test('gets of large and small records that arrive together each get their own', async () => {
  const large = newCollection()
  const texts = [10, 100_000, 20, 200_000].map((length) => 'a'.repeat(length))
  const uris = []
  for (const text of texts)
    uris.push((await bob.pear.createRecord({ collection: large, record: { text } })).uri)
  const records = await Promise.all([...uris, ...uris].map((uri) => bob.pear.getRecord(uri)))
  expect(records.map(({ value }) => value.text)).toEqual([...texts, ...texts])
})

test('describeRepo has each collection of an account with more than a batch of them', async () => {
  const { pear } = await newAccount(main)
  const names = Array.from({ length: 400 }, (_, i) => `com.example.many${1000 + i}`)
  const writes = names.map((name) => ({ create: { collection: name, record: {} } }))
  while (writes.length > 0) await pear.applyWrites(writes.splice(0, 200))
  expect((await pear.describeRepo()).collections.map(({ nsid }) => nsid)).toEqual(names)
})

const path = 'a.'.repeat(200_000)
test.each([
  ['where', 'repo.queryRecords', { where: { [path]: 1 } }],
  ['sort', 'repo.queryRecords', { sort: path }],
  ['sum', 'repo.countRecords', { sum: path }],
  ['groupBy', 'repo.countRecords', { groupBy: path }],
  ['indexes', 'repo.configureCollection', { indexes: [path] }],
])('a huge path in %s is refused with its limit', async (_, method, body) => {
  expectRefusal(await post(alice, method, { collection, ...body }), 400, /\b(200|1000)\b/)
})

test('a push with a patch of too many deep paths loses only that write', async () => {
  const set = Object.fromEntries(Array.from({ length: 7000 }, (_, i) => [i + '.a'.repeat(59), 1]))
  const writes = [{ set }, { set: { isKept: true } }].map((patch, i) => ({
    n: i + 1,
    action: 'patch',
    collection,
    rkey: 'a',
    patch,
  }))
  const { json } = await post(bob, 'sync.pushWrites', { repo: bob.did, client: 'deep', writes })
  expect(json).toMatchObject({
    through: 2,
    refused: [{ n: 1, message: expect.stringContaining('50000 dots') }],
  })
})
