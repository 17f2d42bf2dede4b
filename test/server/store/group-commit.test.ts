import { TID } from '@atproto/common-web'
import pg from 'pg'
import { expect, onTestFinished, test, vi } from 'vitest'
import { SqliteConnection } from '../../../src/server/store/sqlite/connection.js'
import { lockKey, queuedTogether } from '../../support/commits.js'
import {
  admin,
  http,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const {
  accounts: { alice, bob, carol },
  hosts: { main },
} = await useNetwork()
const keys = Array.from({ length: 12 }, (_, i) => `k${10 + i}`)

/** Each owner's outcomes, for writes that all wait for their commit at once. */
async function inTurns(owners, call) {
  const all = await queuedTogether(owners, () =>
    keys.flatMap((rkey) => owners.map((owner) => outcome(call(owner, rkey)))),
  )
  return owners.map((_, index) => all.filter((_, at) => at % owners.length === index))
}

/** How many commits it takes to store one record for each item of `owners`. */
async function commitsFor(owners) {
  const collection = newCollection()
  const command = vi.spyOn(SqliteConnection.prototype, 'command')
  await queuedTogether([...new Set(owners)], () =>
    owners.map(({ pear }) => pear.createRecord({ collection, record: {} })),
  )
  if (!isPostgres) return command.mock.calls.filter(([text]) => text === 'commit').length
  const transactions = `select distinct xmin::text from record where collection = '${collection}'`
  return (await runSql(main, transactions)).length
}

test("one owner's waiting writes share a commit", async () => {
  const commits = await commitsFor(keys.map(() => alice))
  expect(commits).toBeGreaterThan(0)
  expect(commits).toBeLessThan(keys.length)
})

test.skipIf(isPostgres)("on SQLite, different owners' waiting writes share a commit", async () => {
  const owners = [alice, bob, carol]
  while (owners.length < 8) owners.push(await newAccount(main))
  const commits = await commitsFor(owners)
  expect(commits).toBeGreaterThan(0)
  expect(commits).toBeLessThan(owners.length)
})

test("several owners' writes commit together, and one at its quota fails alone", async () => {
  const [full, collection] = [await newAccount(main), newCollection()]
  await http(main, admin(main), 'operator.setQuota', { body: { did: full.did, quota: 10 } })
  const owners = [alice, full, bob]
  const cliques = new Map()
  for (const owner of owners)
    cliques.set(owner, await owner.pear.createClique({ members: [carol.did] }))
  for (const action of ['createRecord', 'putRecord']) {
    const results = await inTurns(owners, (owner, rkey) =>
      owner.pear[action]({
        collection,
        rkey,
        record: { by: owner.did, action },
        grantees: [cliques.get(owner)],
      }),
    )
    expect(results).toEqual(['ok', 'QuotaExceeded', 'ok'].map((one) => keys.map(() => one)))
  }
  const { records } = await carol.pear.listRecords({ collection })
  expect(
    records.filter(({ uri, value }) => uri.includes(value.by) && value.action === 'putRecord'),
  ).toHaveLength(24)
  expect(records).toHaveLength(24)
  expect(await listed(full, collection)).toEqual([])
  for (const { pear } of [alice, bob]) {
    const events = await Array.fromAsync(pear.accessLog({ collection }))
    expect(events.filter(({ action }) => action === 'allow')).toHaveLength(12)
  }
  expect((await cli(['doctor'], main.env)).code).toBe(0)
})

test.each([
  ['alone', []],
  ["beside the owner's others", keys.map(() => alice)],
  ["beside other owners'", [bob, carol]],
])('a minted key that is taken overwrites nothing, %s', async (_, others) => {
  const [collection, elsewhere] = [newCollection(), newCollection()]
  const create = ({ pear }, more) =>
    outcome(pear.createRecord({ collection, record: { isNew: true }, ...more }))
  const [taken, denied] = [TID.next(), TID.next()]
  const { uri } = await alice.pear.putRecord({ collection, rkey: `${taken}`, record: { n: 1 } })
  await alice.pear.addPermission({
    collection,
    rkey: `${denied}`,
    grantees: [bob.did],
    effect: 'deny',
  })
  const mint = vi.spyOn(TID, 'next')
  onTestFinished(() => mint.mockRestore())
  for (const [tid, expected] of [
    [taken, 'RecordAlreadyExists'],
    [denied, 'ok'],
  ]) {
    mint.mockReturnValue(tid)
    const results = await Promise.all([
      create(alice, { grantees: [bob.did] }),
      ...others.map((owner, i) => create(owner, { collection: elsewhere, rkey: `${tid}${i}` })),
    ])
    expect(results).toEqual([expected, ...others.map(() => 'ok')])
  }
  expect((await alice.pear.getRecord(uri)).value).toEqual({ $type: collection, n: 1 })
  expect(await listed(bob, collection)).toEqual([`${denied}`])
  expect((await cli(['doctor'], main.env)).code).toBe(0)
})

test.runIf(isPostgres)(
  'an owner whose lock is taken waits for it, and holds up nobody else',
  async () => {
    const collection = newCollection()
    const other = await new pg.Client(process.env.PEAR_DATABASE_URL).connect()
    onTestFinished(() => other.end())
    const key = lockKey(alice)
    const put = ({ pear }, rkey) => pear.putRecord({ collection, rkey, record: {} })
    for (const rkey of keys) {
      await other.query('select pg_advisory_lock($1)', [key])
      const [first, held, last] = [bob, alice, carol].map((owner) => put(owner, rkey))
      await Promise.all([first, last])
      expect(await listed(alice, collection)).not.toContain(rkey)
      await other.query('select pg_advisory_unlock($1)', [key])
      await held
    }
    expect(await listed(alice, collection, { reverse: true })).toEqual(keys)
  },
)

test.runIf(isPostgres)("a row that the database refuses fails nobody else's write", async () => {
  const collection = newCollection()
  await runSql(
    main,
    `alter table record add constraint not_bobs check (owner <> '${bob.did}' or rkey <> 'k15') not valid`,
  )
  onTestFinished(() => runSql(main, 'alter table record drop constraint not_bobs'))
  const results = await inTurns([alice, bob], ({ pear }, rkey) =>
    pear.putRecord({ collection, rkey, record: {} }),
  )
  expect(results).toEqual([
    keys.map(() => 'ok'),
    keys.map((rkey) => (rkey === 'k15' ? 'InternalServerError' : 'ok')),
  ])
})

test.runIf(isPostgres)('writes whose commit got no answer are not run again', async () => {
  const collection = newCollection()
  const owners = [alice, bob, carol]
  await inTurns(owners, ({ pear }, rkey) => pear.putRecord({ collection, rkey, record: {} }))
  const { query } = pg.Client.prototype
  const spy = vi.spyOn(pg.Client.prototype, 'query').mockImplementation(function (config, ...rest) {
    const result = query.call(this, config, ...rest)
    return config.text === 'commit'
      ? result.then(() => Promise.reject(new Error('Connection lost')))
      : result
  })
  onTestFinished(() => spy.mockRestore())
  // A slow batch commits early. With the time held still, each owner's writes share one commit.
  const stopwatch = vi.spyOn(performance, 'now').mockReturnValue(performance.now())
  onTestFinished(() => stopwatch.mockRestore())
  const results = await inTurns(owners, ({ pear }, rkey) =>
    pear.patchRecord({ collection, rkey, patch: { increment: { n: 1 } } }),
  )
  spy.mockRestore()
  expect(new Set(results.flat())).toEqual(new Set(['StoreUnavailable']))
  for (const { pear, did } of owners) {
    const { records } = await pear.listRecords({ collection, subjects: [did] })
    expect(records.map(({ value }) => value.n)).toEqual(keys.map(() => 1))
  }
})
