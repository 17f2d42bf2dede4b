import { expect, test } from 'vitest'
import { newStorageKey } from '../../src/server/host/blob-storage.js'
import { bytesOf, inMs, newCollection, outcome, reads, useNetwork } from '../support/helpers.js'
import { runSql } from '../support/store.js'

const HOUR = 3_600_000
const { accounts, hosts, clock } = await useNetwork({
  hosts: { one: { accounts: ['alice', 'amy'] }, two: { accounts: ['bob'] } },
})
const { alice, amy, bob } = accounts

/** Each host's owner shares a record for an hour. Resolves to a way to try them both. */
async function sharedForAnHour() {
  const uris = []
  for (const { pear, host } of [alice, bob]) {
    const { uri } = await pear.createRecord({ collection: newCollection(), record: {} })
    await pear.addPermission({ uri, grantees: [amy.did], expiresAt: inMs(HOUR, host.clock) })
    uris.push(uri)
  }
  return async () => ({ one: await reads(amy, uris[0]), two: await reads(amy, uris[1]) })
}

test("a host's clock moves that host alone", async () => {
  const tryBoth = await sharedForAnHour()
  hosts.one.clock.advance(HOUR)
  expect(await tryBoth()).toEqual({ one: 'Forbidden', two: 'ok' })
})

test("the network's clock moves every host", async () => {
  const tryBoth = await sharedForAnHour()
  clock.advance(HOUR)
  expect(await tryBoth()).toEqual({ one: 'Forbidden', two: 'Forbidden' })
})

test('a host keeps its lead across a restart', async () => {
  const tryBoth = await sharedForAnHour()
  hosts.two.clock.advance(HOUR)
  await hosts.two.stop()
  await hosts.two.start()
  expect(await tryBoth()).toEqual({ one: 'ok', two: 'Forbidden' })
})

test("a notice is dated by its host's clock", async () => {
  hosts.two.clock.advance(HOUR)
  const [collection, start] = [newCollection(), hosts.two.clock.now()]
  await alice.pear.createRecord({ collection, record: {}, grantees: [bob.did] })
  const select = `select 1 from inbox where collection = '${collection}' and at >= ${start}`
  await expect.poll(() => runSql(hosts.two, select)).toHaveLength(1)
})

test("the leftovers of an upload are cleared by their host's clock", async () => {
  const due = hosts.one.clock.now() + HOUR
  await runSql(
    hosts.one,
    `insert into loose_object (storage_key, owner, due_at) values ('${newStorageKey()}', '${alice.did}', ${due})`,
  )
  hosts.one.clock.advance(25 * HOUR)
  await hosts.one.pear.sweep()
  expect(await runSql(hosts.one, 'select 1 from loose_object')).toEqual([])
  expect(await outcome(alice.pear.uploadBlob(bytesOf('on time')))).toBe('ok')
})
