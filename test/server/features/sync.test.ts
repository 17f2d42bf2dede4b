import 'fake-indexeddb/auto'
import { indexedDbStore } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  deleteAccount,
  expectRefusal,
  filesHolding,
  get,
  inMs,
  isPostgres,
  newAccount,
  newCollection,
  outcome,
  setTakedown,
  useNetwork,
} from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { held } from '../../support/waiting.js'

const { accounts, clock, hosts } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob', 'carol'] },
    forgetful: { pear: { historySeconds: 1, accessLogSeconds: 1 } },
  },
})
const { alice, bob, carol } = accounts

let edits = 0

async function following(owner = alice, reader = bob, limit?) {
  const collection = newCollection()
  const put = (rkey, ...grantees) =>
    owner.pear.putRecord({ collection, rkey, record: { n: edits++ }, grantees })
  await put('first', reader.did)
  const replica = new ManualReplica(reader, { collection, limit })
  expect(await replica.catchUp()).toEqual(['put first'])
  return { collection, put, replica }
}

test('writing, sharing or unsharing one record costs one change', async () => {
  const { collection, put, replica } = await following()
  const clique = await alice.pear.createClique({ members: [bob.did] })
  await put('a', clique)
  expect(await replica.catchUp()).toEqual(['put a'])
  await put('a')
  expect(await replica.catchUp()).toEqual(['put a'])
  await alice.pear.removePermission({ collection, rkey: 'a', grantees: [clique] })
  expect(await replica.catchUp()).toEqual(['remove a'])
  await alice.pear.createRecord({
    collection,
    rkey: 'b',
    record: {},
    grantees: [bob.did],
    createGranteesClique: true,
  })
  expect(await replica.catchUp()).toEqual(['put b'])
  for (const rkey of ['b', 'first']) {
    await alice.pear.deleteRecord({ collection, rkey })
    expect(await replica.catchUp()).toEqual([`remove ${rkey}`])
  }
})

test("joining or leaving a clique changes only that clique's records", async () => {
  const { put, replica } = await following()
  const clique = await alice.pear.createClique()
  await put('a', clique)
  expect(await replica.catchUp()).toEqual([])
  await alice.pear.addMembers(clique, [bob.did])
  expect(await replica.catchUp()).toEqual(['put a'])
  await alice.pear.removeMembers(clique, [bob.did])
  expect(await replica.catchUp()).toEqual(['remove a'])
})

test("neither the changes nor the cursor tell of others' activity", async () => {
  const { collection, put, replica } = await following(alice, bob, 1)
  const { length } = replica.cursor
  await alice.pear.applyWrites(
    Array.from({ length: 200 }, () => ({
      create: { collection, record: {}, grantees: [carol.did] },
    })),
  )
  await alice.pear.addPermission({ collection, rkey: 'first', grantees: [carol.did] })
  await put('secret')
  await alice.pear.deleteRecord({ collection, rkey: 'secret' })
  expect(await replica.page()).toMatchObject({ changes: [], hasMore: false })
  const { cursor } = replica
  expect(cursor).toHaveLength(length)
  expect(Buffer.from(cursor, 'base64url').includes(alice.did)).toBe(false)
  expect((await replica.page()).cursor).not.toBe(cursor)
})

test.each(['stays', 'is removed'])(
  'a deny that reaches the reader only between pages loses nothing, if it %s',
  async (fate) => {
    const { collection, put, replica } = await following(alice, bob, 1)
    for (const rkey of 'abc') await put(rkey, bob.did)
    await replica.page()
    const clique = await alice.pear.createClique({ members: [bob.did] })
    const deny = { collection, rkey: 'b', grantees: [clique], effect: 'deny' }
    await alice.pear.addPermission(deny)
    await replica.page()
    if (fate === 'is removed') await alice.pear.removePermission(deny)
    await alice.pear.removeMembers(clique, [bob.did])
    await replica.catchUp()
    expect(replica.held.size).toBe(4)
  },
)

test("another's cursor, or a damaged one, gets a 400", async () => {
  const { collection, replica } = await following()
  const { cursor } = replica
  const list = (who, params) => outcome(who.pear.listChanges({ collection, cursor, ...params }))
  expect(await list(carol, {})).toBe('InvalidCursor')
  expect(await list(bob, { collection: newCollection() })).toBe('InvalidCursor')
  for (const damaged of [
    cursor.slice(1),
    `${cursor}A`,
    cursor.replace(/^./, (c) => (c === 'A' ? 'B' : 'A')),
    'x',
  ]) {
    expect(await list(bob, { cursor: damaged })).toBe('InvalidCursor')
  }
})

test('muting, a takedown and a deletion each drop the owner', async () => {
  const owner = await newAccount(hosts.main)
  const { collection, replica } = await following(owner)
  await bob.pear.setMuted(owner.did, true)
  expect(await replica.catchUp()).toEqual(['reset'])
  expect(await Array.fromAsync(bob.pear.shares({ collection }))).toEqual([
    { did: owner.did, collection, muted: true },
  ])
  await bob.pear.setMuted(owner.did, false)
  expect(await replica.catchUp()).toEqual(['put first'])
  await setTakedown(owner, true)
  expect(await replica.catchUp()).toEqual(['reset'])
  await setTakedown(owner, false)
  expect(await replica.catchUp()).toEqual(['put first'])
  await deleteAccount(owner)
  expect(await replica.catchUp()).toEqual(['reset'])
})

test('old history and old events are pruned, and a cursor that needs them gets a reset', async () => {
  const [owner, reader] = [await newAccount(hosts.forgetful), await newAccount(hosts.forgetful)]
  const { put, replica } = await following(owner, reader)
  await put('a', reader.did)
  await owner.pear.accessLog().next()
  hosts.forgetful.clock.advance(1100)
  await hosts.forgetful.pear.sweep()
  expect(await Array.fromAsync(owner.pear.accessLog())).toEqual([])
  expect(await replica.catchUp()).toEqual(['reset', 'put first', 'put a'])
})

test('a cursor stays short for many sharers, and resets them all once its state is gone', async () => {
  const reader = await newAccount(hosts.forgetful)
  const collection = newCollection()
  const owners = []
  for (let i = 0; i < 14; i++) {
    owners.push(await newAccount(hosts.forgetful))
    await owners[i].pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [reader.did] })
  }
  const replica = new ManualReplica(reader, { collection, limit: 5 })
  expect(await replica.catchUp()).toHaveLength(14)
  expect(replica.cursor.length).toBeLessThan(300)
  await deleteAccount(owners[0])
  hosts.forgetful.clock.advance(1100)
  await hosts.forgetful.pear.sweep()
  expect((await replica.catchUp()).filter((change) => change === 'reset')).toHaveLength(14)
  expect(replica.held.size).toBe(13)
})

test.skipIf(isPostgres)('deleted content is not kept', async () => {
  const key = { collection: newCollection(), rkey: 'a' }
  await alice.pear.putRecord({ ...key, record: { text: 'an old secret' }, grantees: [bob.did] })
  expect(filesHolding(hosts.main.directory, 'an old secret')).not.toEqual([])
  await alice.pear.deleteRecord(key)
  await hosts.main.pear.sweep()
  expect(filesHolding(hosts.main.directory, 'an old secret')).toEqual([])
})

describe('waiting', () => {
  const waiting = (replica) => held(replica.reader, () => replica.page({ waitMs: 25_000 }))

  // A waiter that missed its signal would answer only after 25 s, with the same changes.
  async function wokenBy(replica, act) {
    const { answer } = await waiting(replica)
    await act()
    let page
    void answer.then((answered) => (page = answered))
    await expect.poll(() => page).toBeDefined()
    await replica.catchUp()
    return page.changes[0]?.action
  }

  test('wakes for writes, new sharers, memberships, expiries and takedowns', async () => {
    const owner = await newAccount(hosts.main)
    const { collection, put, replica } = await following(owner)
    expect(await wokenBy(replica, () => put('a', bob.did))).toBe('put')
    const clique = await carol.pear.createClique({ members: [bob.did] })
    expect(
      await wokenBy(replica, () =>
        carol.pear.createRecord({ collection, record: {}, grantees: [clique] }),
      ),
    ).toBe('put')
    expect(await wokenBy(replica, () => carol.pear.removeMembers(clique, [bob.did]))).toBe('remove')
    const expiresAt = inMs(60_000, clock)
    await owner.pear.addPermission({ collection, rkey: 'a', grantees: [bob.did], expiresAt })
    await replica.catchUp()
    // The last seconds pass while the request is held.
    clock.advance(Math.max(0, Date.parse(expiresAt) - 3000 - clock.now()))
    expect(await wokenBy(replica, () => {})).toBe('remove')
    expect(await wokenBy(replica, () => setTakedown(owner, true))).toBe('reset')
  })

  test('sleeps through what the reader may not see', async () => {
    const { put, replica } = await following()
    const { answer: page } = await waiting(replica)
    await put('secret')
    await put('shared', bob.did)
    expect((await page).changes.map(({ uri }) => uri.split('/').at(-1))).toEqual(['shared'])
    expect((await replica.page({ waitMs: 50 })).changes).toEqual([])
  })

  test('judges the caller again before it answers', async () => {
    const reader = await newAccount(hosts.main)
    const { put, replica } = await following(alice, reader)
    const { answer } = await held(reader, () => outcome(replica.page({ waitMs: 25_000 })))
    await setTakedown(reader, true)
    await put('a', reader.did)
    expect(await answer).toBe('AccountTakedown')
  })

  test('is capped per account, and a disconnect frees a place', async () => {
    const reader = await newAccount(hosts.main)
    const params = { collection: newCollection(), waitMs: 25_000 }
    const controller = new AbortController()
    const wait = () => reader.pear.listChanges(params, controller.signal).catch((error) => error)
    const refusal = await Promise.race(Array.from({ length: 33 }, wait))
    expect(refusal).toMatchObject({ status: 429, message: expect.stringContaining('32') })
    controller.abort()
    await expect
      .poll(async () => (await get(reader, 'sync.listChanges', { ...params, waitMs: 50 })).status)
      .toBe(200)
    expectRefusal(
      await get(reader, 'sync.listChanges', { ...params, waitMs: 25_001 }),
      400,
      /25000/,
    )
  })
})

describe("the client's replica", () => {
  function open(collection, options?) {
    const replica = bob.pear.replica(collection, options)
    onTestFinished(() => replica.stop())
    return replica
  }
  const keys = (replica) => replica.list().map(({ uri }) => uri.split('/').at(-1))

  test('follows the feed, tells listeners, and reconnects', async () => {
    const { collection, put } = await following()
    const replica = open(collection)
    const heard = []
    replica.subscribe((changes) => heard.push(...changes.map(({ action }) => action)))
    await replica.sync()
    await put('a', bob.did)
    await expect.poll(() => keys(replica)).toEqual(['first', 'a'])
    await hosts.main.stop()
    await expect.poll(() => replica.status).toBe('offline')
    await hosts.main.start()
    await alice.pear.deleteRecord({ collection, rkey: 'first' })
    await expect.poll(() => keys(replica)).toEqual(['a'])
    expect({ status: replica.status, heard }).toEqual({
      status: 'live',
      heard: ['put', 'put', 'remove'],
    })
  })

  test('resumes from IndexedDB, also after two tabs have shared it', async () => {
    const { collection, put } = await following()
    const tabs = [
      open(collection, { store: indexedDbStore() }),
      open(collection, { store: indexedDbStore() }),
    ]
    await put('a', bob.did)
    for (const tab of tabs) await tab.sync()
    for (const tab of tabs) tab.stop()
    await alice.pear.deleteRecord({ collection, rkey: 'first' })
    const next = open(collection, { store: indexedDbStore() })
    const heard = []
    next.subscribe((changes) => heard.push(...changes.map(({ action }) => action)))
    await next.sync()
    expect({ keys: keys(next), heard }).toEqual({ keys: ['a'], heard: ['remove'] })
  })

  test('starts over if its stored cursor is refused', async () => {
    const { collection } = await following()
    const stale = { uri: `habitat://${carol.did}/${collection}/stale`, cid: '', value: {} }
    const replica = open(collection, {
      store: { load: async () => ({ records: [stale], cursor: 'old' }), save: async () => {} },
    })
    await replica.sync()
    expect(keys(replica)).toEqual(['first'])
  })
})
