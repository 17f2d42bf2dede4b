// When two members take turns, each value is held, so a record's versions have no bound.
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { expect, test } from 'vitest'
import { bytesOf, newCollection, outcome, useNetwork } from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { historyRowsRead } from '../../support/rows-read.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'eve', 'newcomer'] } },
})
const { alice, eve, newcomer } = accounts
const versions = (who, uri) => Array.fromAsync(who.pear.versions(uri))

/** A record with `count` earlier versions of one value, all from before the newcomer joined. */
async function withVersions(count) {
  const { uri, collection, clique } = await newTeam(alice, [eve, 'writer'])
  await alice.pear.configureCollection({ collection, keepVersions: 3 })
  const { cid } = await alice.pear.getRecord(uri)
  await eve.pear.patchRecord(uri, { set: { done: true } })
  const same =
    'owner, collection, rkey, seq, cid, size, created_by, updated_by, taken_down, stamp, clique, held_until, json'
  await runSql(
    hosts.main,
    `with recursive copy(n) as (select 1 union all select n + 1 from copy where n < ${count - 1})
    insert into version (${same}, at, until)
    select ${same}, at - n, at - n + 1 from version, copy where collection = '${collection}'`,
  )
  await alice.pear.addMembers(clique, [newcomer.did], 'writer')
  await eve.pear.patchRecord(uri, { set: { done: false } })
  return { uri, cid }
}

test('a list of many versions has each once, in order', async () => {
  const { uri } = await withVersions(650)
  const times = (await versions(alice, uri)).map(({ at }) => at)
  expect(times).toHaveLength(652)
  expect(times).toEqual([...new Set(times)].sort().reverse())
})

test('versions that a writer may not see are passed in short steps, and not under the lock', async () => {
  const { uri, cid } = await withVersions(30_000)
  // Against the time that judging them all takes, so that the machine's speed does not matter.
  async function longestShare() {
    const stalls = monitorEventLoopDelay()
    stalls.enable()
    const start = performance.now()
    expect(await versions(newcomer, uri)).toHaveLength(1)
    const listed = performance.now()
    expect(await outcome(newcomer.pear.restoreVersion(uri, cid))).toBe('VersionNotFound')
    stalls.disable()
    return Math.max(performance.now() - listed, stalls.max / 1e6) / (listed - start)
  }
  // A long step shows every time, and a pause of the machine's does not.
  const shares = [await longestShare(), await longestShare(), await longestShare()]
  expect(shares.toSorted((a, b) => a - b)[1]).toBeLessThan(0.5)
})

/** A record that Alice and Eve write in turns. Unlike a copied version, each write adds to the history. */
async function writtenInTurns() {
  const key = { repo: alice.did, collection: newCollection(), rkey: 'a' }
  const { collection } = key
  await alice.pear.configureCollection({ collection, keepVersions: 3 })
  await alice.pear.addPermission({ collection, grantees: [eve.did], role: 'writer' })
  const { uri } = await alice.pear.putRecord({ ...key, record: { n: 0 } })
  let n = 0
  const write = async (count, recordOf = (turn): object => ({ n: turn })) => {
    for (const last = n + count; n < last;)
      await (++n % 2 ? eve : alice).pear.putRecord({ ...key, record: recordOf(n) })
  }
  return { uri, collection, write }
}

/** Leaves PostgreSQL with the statistics of a history in which all changes are of one key. */
async function sampleOneBusyRecord() {
  if (!process.env.PEAR_DATABASE_URL) return
  await runSql(
    hosts.main,
    `create temporary table kept as select * from history;
    truncate history;
    insert into history (owner, collection, seq, rkey, grantee, at)
      select 'did:example:a', 'com.example.a', n, 'a', '', 0 from generate_series(1, 300) n;
    analyze history;
    delete from history;
    insert into history select * from kept`,
  )
}

test('no call reads the history once for each version', async () => {
  const WRITES = 300
  const { uri, collection, write } = await writtenInTurns()
  const blob = await alice.pear.uploadBlob(bytesOf('old'))
  await alice.pear.putRecord({ collection, rkey: 'b', record: { blob } })
  const replica = new ManualReplica(eve, { collection })
  await replica.catchUp()
  await write(WRITES, (n) => ({ turn: n % 2, blob }))
  const { cid } = await alice.pear.getRecord(uri)
  await write(1)
  await alice.pear.deleteRecord({ collection, rkey: 'b' })
  await alice.pear.addPermission({ collection, grantees: [newcomer.did], role: 'writer' })
  const calls = {
    list: async () => expect(await versions(newcomer, uri)).toHaveLength(1),
    restore: async () =>
      expect(await outcome(newcomer.pear.restoreVersion(uri, cid))).toBe('VersionNotFound'),
    blob: async () =>
      expect(await outcome(newcomer.pear.getBlob(alice.did, blob.ref.$link))).toBe('Forbidden'),
    feed: () => replica.catchUp(),
  }
  for (const [name, call] of Object.entries(calls)) {
    const rows = await historyRowsRead(hosts.main, call)
    expect.soft(rows, name).toBeGreaterThan(WRITES / 2)
    expect.soft(rows, name).toBeLessThan(20 * WRITES)
  }
})

test('entries that ended long ago decide each version of their time', async () => {
  const { uri, collection, write } = await writtenInTurns()
  const grantees = [newcomer.did]
  await write(5)
  await alice.pear.addPermission({ collection, grantees: ['anyone'] })
  await write(50)
  await alice.pear.addPermission({ uri, grantees, effect: 'deny' })
  await write(110)
  await alice.pear.removePermission({ uri, grantees, effect: 'deny' })
  await write(10)
  await alice.pear.removePermission({ collection, grantees: ['anyone'] })
  await write(5)
  // More changes than one step of the search reads.
  for (let i = 0; i < 11; i++)
    await alice.pear.applyWrites(
      Array.from({ length: 200 }, () => ({ create: { collection, record: {} } })),
    )
  await alice.pear.addPermission({ collection, grantees, role: 'writer' })
  const seen = (await versions(newcomer, uri)).map(({ value }) => value.n)
  const down = (from, to) => Array.from({ length: from - to + 1 }, (_, i) => from - i)
  expect(seen).toEqual([180, ...down(175, 166), ...down(55, 6)])
})

test("a feed does not read the collection's history once for each record", async () => {
  const RECORDS = 200
  const { collection, write } = await writtenInTurns()
  const replica = new ManualReplica(eve, { collection })
  await replica.catchUp()
  await sampleOneBusyRecord()
  await alice.pear.applyWrites(
    Array.from({ length: RECORDS }, () => ({ create: { collection, record: {} } })),
  )
  await write(20)
  const grantees = Array.from({ length: 50 }, (_, i) => `did:example:${i}`)
  await alice.pear.addPermission({ collection, grantees })
  const rows = await historyRowsRead(hosts.main, () => replica.catchUp())
  expect(rows).toBeGreaterThan(RECORDS)
  expect(rows).toBeLessThan(20 * RECORDS)
})

test('an entry that has ended since still shows who could read at a deletion', async () => {
  const { uri, collection, write } = await writtenInTurns()
  const grantees = [newcomer.did]
  await write(1)
  await alice.pear.addPermission({ collection, grantees })
  await alice.pear.deleteRecord(uri)
  await alice.pear.addPermission({ collection, grantees, role: 'writer' })
  const asOf = (await versions(alice, uri)).map(({ at }) => at)[1]
  expect((await newcomer.pear.getRecord(uri, { asOf })).value).toMatchObject({ n: 1 })
})
