// The writable replica, as an app uses it.
import { randomBytes } from 'node:crypto'
import { l } from '@atproto/lex-schema'
import { PearClient, privateScopeFor } from 'pear-pds/client'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Device, settle, texts } from '../support/devices.js'
import { bytesOf, newAccount, newCollection, outcome, sleep, textOf } from '../support/helpers.js'
import { signInApp } from '../support/oauth.js'
import { errorPage, useProxiedNetwork } from '../support/proxy.js'
import { newTeam } from '../support/team.js'

const { accounts, hosts, plcUrl } = await useProxiedNetwork({
  home: { accounts: ['alice', 'amy'], pear: { writerBytes: 200_000 } },
  other: { accounts: ['bob'] },
  stock: { accounts: ['dave'], pear: false },
})
const { alice, amy, bob, dave } = accounts
const valueOf = async (uri) => (await alice.pear.getRecord(uri)).value

async function joined(member, options?) {
  const team = await newTeam(alice, [member, 'writer'])
  const device = new Device(member)
  const items = await device.join(team.clique, team.collection, options)
  await expect.poll(() => texts(items)).toEqual(['Milk'])
  return { ...team, device, items }
}

describe.each([
  ["the owner's host", amy],
  ['another Pear host', bob],
  ['a stock PDS', dave],
])('a member on %s', (_, member) => {
  test('writes offline, with a photo, reloads, and syncs', async () => {
    const { clique, collection, uri, device, items } = await joined(member)
    device.isOffline = true
    const photo = new Blob([`pixels of ${member.did}`], { type: 'image/png' })
    const added = await items.create({ text: 'Pears', photo }, { clique })
    await items.patch(uri, { set: { done: true } })
    await items.put(added, { ...items.get(added).value, text: 'Ripe pears' })
    expect({ texts: texts(items), pending: items.pending }).toEqual({
      texts: ['Ripe pears', 'Milk'],
      pending: 3,
    })
    await expect(items.sync()).rejects.toThrow('fetch failed')
    expect(items.status).toBe('offline')
    items.stop()

    const reloaded = device.open(collection)
    await expect.poll(() => reloaded.list()).toEqual(items.list())
    expect(await textOf(reloaded.getBlob(added, reloaded.get(added).value.photo))).toBe(
      await photo.text(),
    )
    device.isOffline = false
    await reloaded.sync()
    expect({
      pending: reloaded.pending,
      status: reloaded.status,
      rejected: device.rejected,
    }).toEqual({ pending: 0, status: 'live', rejected: [] })
    const { role: _role, ...stored } = await alice.pear.getRecord(added)
    expect(stored).toMatchObject({ value: { text: 'Ripe pears' }, createdBy: member.did, clique })
    expect(reloaded.get(added)).toEqual(stored)
    expect(await textOf(alice.pear.getBlob(added, stored.value.photo.ref.$link))).toBe(
      await photo.text(),
    )
    expect(await valueOf(uri)).toMatchObject({ text: 'Milk', done: true })
  })

  test('counts once, and is never shown twice, though answers are lost and the tab closes', async () => {
    const { collection, uri, device, items } = await joined(member)
    const seen = new Set()
    const watch = (replica) =>
      replica.subscribe(
        () => replica.status === 'loading' || seen.add(replica.get(uri).value.count ?? 1),
      )
    watch(items)
    device.loseAnswers()
    await items.patch(uri, { increment: { count: 1 } })
    await expect.poll(async () => (await valueOf(uri)).count).toBe(1)
    await expect(items.sync()).rejects.toThrow('fetch failed')
    items.stop()
    const reloaded = device.open(collection)
    watch(reloaded)
    device.loseAnswers(2)
    await settle(reloaded)
    expect({
      count: (await valueOf(uri)).count,
      seen: [...seen],
      pending: reloaded.get(uri).pending,
    }).toEqual({ count: 1, seen: [1], pending: undefined })
  })

  test('merges patches, hands over a put that conflicts, and lets no refusal block another write', async () => {
    const { clique, uri, device, items, add } = await joined(member)
    const other = await add(alice, { text: 'Tea' })
    await items.sync()
    device.isOffline = true
    await items.put(other.uri, { text: 'Green tea' })
    await items.create({ text: 'No blob', photo: { $type: 'blob', size: 1 } }, { clique })
    await items.create({ text: 'Over the limit', more: 'x'.repeat(300_000) }, { clique })
    await items.create({ text: 'Poster', photo: new Blob([randomBytes(300_000)]) }, { clique })
    await items.patch(uri, { set: { done: true } })
    await alice.pear.patchRecord(uri, { set: { text: 'Oat milk' } })
    await alice.pear.patchRecord(other.uri, { set: { text: 'Black tea' } })
    device.isOffline = false
    device.loseAnswers(1)
    await settle(items)
    expect(device.rejected.map(({ error, value }) => [error.error, value.text]).sort()).toEqual([
      ['InvalidSwap', 'Green tea'],
      ['InvalidWrite', 'No blob'],
      ['WriterLimitExceeded', 'Over the limit'],
      ['WriterLimitExceeded', 'Poster'],
    ])
    expect(device.rejected.find(({ value }) => value.text === 'Poster').value.photo.size).toBe(
      300_000,
    )
    expect({
      texts: texts(items),
      done: items.get(uri).value.done,
      pending: items.pending,
    }).toEqual({ texts: ['Black tea', 'Oat milk'], done: true, pending: 0 })
  })

  test('gets back what they typed after being removed', async () => {
    const { clique, uri, device, items } = await joined(member)
    device.isOffline = true
    await items.patch(uri, { set: { text: 'Whole milk' } })
    await alice.pear.removeMembers(clique, [member.did])
    device.isOffline = false
    await settle(items)
    expect(device.rejected).toMatchObject([
      { uri, error: { status: 403, error: 'Forbidden' }, value: { text: 'Whole milk' } },
    ])
    expect(items.list()).toEqual([])
  })
})

test('a host that is down holds up only the writes for its own accounts', async () => {
  const { clique, device, items } = await joined(bob)
  hosts.home.front.spoil((_, res) => errorPage(res, 503))
  const waiting = await items.create({ text: 'Theirs' }, { clique })
  const own = await items.create({ text: 'Mine' })
  await expect
    .poll(() => ({ pending: items.pending, unreachable: items.unreachable, status: items.status }))
    .toEqual({ pending: 1, unreachable: [alice.did], status: 'live' })
  expect(await outcome(bob.pear.getRecord(own))).toBe('ok')
  hosts.home.front.spoil()
  await settle(items)
  expect({ text: (await valueOf(waiting)).text, rejected: device.rejected }).toEqual({
    text: 'Theirs',
    rejected: [],
  })
})

test('a user on a stock PDS gets a record of their own back, and it never leaves the device', async () => {
  const device = new Device(dave)
  const items = device.open(newCollection())
  await items.create({ text: 'Secret' })
  await items.sync()
  expect(device.rejected).toMatchObject([
    { error: { error: 'HostWithoutPear' }, value: { text: 'Secret' } },
  ])
  expect(device.requests).not.toContain('pushWrites')
})

test('1,000 queued writes arrive in order, in a few requests', async () => {
  const owner = await newAccount(hosts.other)
  const device = new Device(owner)
  const items = device.open(newCollection(), { store: undefined })
  device.isOffline = true
  const uri = await items.create({})
  await Promise.all(
    Array.from({ length: 999 }, (_, i) => items.patch(uri, { append: { order: [i] } })),
  )
  device.isOffline = false
  await settle(items)
  expect((await owner.pear.getRecord(uri)).value.order).toEqual([...Array(999).keys()])
  // Two pushes will do, but a busy host ends one early, and each brings reads of the feed.
  expect(device.requests.filter((one) => one === 'pushWrites').length).toBeLessThanOrEqual(6)
  expect(device.requests.length).toBeLessThan(40)
})

test('tabs share one queue, and any of them may close', async () => {
  const { collection, uri, device, items } = await joined(amy)
  const tabs = [items, device.open(collection), device.open(collection)]
  device.isOffline = true
  await Promise.all(
    tabs.flatMap((tab) => [1, 2, 3].map(() => tab.patch(uri, { increment: { count: 1 } }))),
  )
  await expect
    .poll(() => tabs.map((tab) => [tab.pending, tab.get(uri).value.count]))
    .toEqual(Array(3).fill([9, 9]))
  tabs.pop().stop()
  tabs.pop().stop()
  device.isOffline = false
  await expect.poll(() => items.get(uri).pending).toBeUndefined()
  expect((await valueOf(uri)).count).toBe(9)
})

test('a record that stays does not blink when its owner is listed anew', async () => {
  const { collection, items, add } = await joined(amy, { limit: 1 })
  const second = await alice.pear.createClique({ collections: [collection] })
  await add(alice, { text: 'Jam' }, { clique: second })
  await items.sync()
  const shown = new Set()
  items.subscribe(() => shown.add(texts(items).at(-1)))
  await alice.pear.addPermission({ collection, grantees: [amy.did] })
  await expect.poll(() => texts(items)).toEqual(['Jam', 'Milk'])
  expect([...shown]).toEqual(['Milk'])
})

test('list() is the same array until something changes', async () => {
  const { clique, items } = await joined(amy)
  const before = items.list()
  await items.sync()
  expect(items.list()).toBe(before)
  await items.create({ text: 'Jam' }, { clique })
  expect({ before: before.length, after: items.list().length }).toEqual({ before: 1, after: 2 })
  expect(items.list()[1]).toBe(before[0])
})

test("a schema types the records, refuses a bad write, and hides another member's", async () => {
  const { clique, collection, add } = await newTeam(alice, [amy, 'writer'])
  const shape = { text: l.string(), photo: l.optional(l.blob()), bytes: l.optional(l.bytes()) }
  const bad = await add(alice, { text: { not: 'text' } })
  const device = new Device(amy)
  const items = await device.join(clique, l.record('tid', collection, l.object(shape)))
  expect({ texts: texts(items), invalid: items.invalid().map(({ uri }) => uri) }).toEqual({
    texts: ['Milk'],
    invalid: [bad.uri],
  })
  await expect(items.create({ text: 5 }, { clique })).rejects.toThrow(/text/)
  const uri = await items.create(
    { text: 'Jam', photo: new Blob(['jam']), bytes: bytesOf('b') },
    { clique },
  )
  await items.sync()
  await items.put(uri, { ...items.get(uri).value, text: 'Plum jam' })
  await items.sync()
  const { photo, bytes } = items.get(uri).value
  expect({
    rejected: device.rejected,
    bytes,
    photo: await textOf(items.getBlob(uri, photo)),
  }).toEqual({ rejected: [], bytes: bytesOf('b'), photo: 'jam' })
})

describe('storage', () => {
  test('a connection that the browser closes is opened again', async () => {
    const opened = vi.spyOn(indexedDB, 'open')
    const { clique, collection, device, items } = await joined(amy)
    for (const { value } of opened.mock.results) value.result.close()
    device.isOffline = true
    await items.create({ text: 'Jam' }, { clique })
    items.stop()
    const reloaded = device.open(collection)
    await expect.poll(() => texts(reloaded)).toEqual(['Jam', 'Milk'])
  })

  test('a store that fails shows in the status, loses no write, and catches up later', async () => {
    const { clique, collection, add } = await newTeam(alice, [amy, 'writer'])
    const device = new Device(amy)
    const store = device.newStore()
    const items = await device.join(clique, collection, { store })
    const full = vi.spyOn(store, 'commit').mockRejectedValue(new Error('The disk is full'))
    const sent = await items.create({ text: 'Sent' }, { clique })
    expect((await valueOf(sent)).text).toBe('Sent')
    device.isOffline = true
    await expect(items.sync()).rejects.toThrow('fetch failed')
    await expect(items.create({ text: 'Nowhere' }, { clique })).rejects.toThrow('disk is full')
    device.isOffline = false
    await add(alice, { text: 'Jam' })
    await items.sync()
    expect({ texts: texts(items), status: items.status, error: items.error.message }).toEqual({
      texts: ['Jam', 'Sent', 'Milk'],
      status: 'error',
      error: 'The disk is full',
    })
    full.mockRestore()
    await items.sync()
    expect(items.status).toBe('live')
    expect((await store.load(`${amy.did} ${collection} *`)).records).toHaveLength(3)
  })

  test('a store with only load and save still serves for reading', async () => {
    const { clique, collection } = await newTeam(alice, [amy, 'writer'])
    const saved = []
    const save = async (...args) => void saved.push(args)
    const items = await new Device(amy).join(clique, collection, {
      store: { load: async () => ({ records: [] }), save },
    })
    expect(saved.flatMap(([, changes]) => changes)).toMatchObject([{ action: 'put' }])
    const cursors = saved.map(([, , cursor]) => cursor)
    expect(cursors.map(({ from }) => from)).toEqual([
      undefined,
      ...cursors.slice(0, -1).map(({ to }) => to),
    ])
    await expect(items.create({})).rejects.toThrow('cannot keep writes')
  })
})

describe('what else can go wrong', () => {
  test.each([
    ['Pear', bob],
    ['a stock PDS', dave],
  ])('an ended session on %s keeps the queue for that account alone', async (_, member) => {
    const { clique, collection, device, items } = await joined(member)
    device.tamper = async () =>
      Response.json({ error: 'ExpiredToken', message: 'Token has expired' }, { status: 400 })
    device.dropSockets()
    const uri = await items.create({ text: 'Jam' }, { clique })
    await expect(items.sync()).rejects.toThrow('Sign in again')
    expect({ status: items.status, texts: texts(items) }).toEqual({
      status: 'error',
      texts: ['Jam', 'Milk'],
    })
    Object.assign(device, { agent: alice.agent, tamper: (_, send) => send() })
    await expect(items.sync()).rejects.toThrow('Another account')
    await sleep(1500)
    items.stop()
    expect(await outcome(alice.pear.getRecord(uri))).toBe('RecordNotFound')
    device.agent = member.agent
    await device.open(collection).sync()
    expect((await alice.pear.getRecord(uri)).createdBy).toBe(member.did)
  })

  test.each([
    ['Pear', bob],
    ['a stock PDS', dave],
  ])('on %s, a missing scope and a revoked session name the fix', async (_, member) => {
    const { clique, collection } = await newTeam(alice, [member, 'writer'])
    const { session } = await signInApp(plcUrl, privateScopeFor({ read: [collection] }), member)
    const device = new Device(member, session)
    const items = await device.join(clique, collection)
    await items.create({ text: 'Jam' }, { clique })
    await expect(items.sync()).rejects.toThrow(/scope/)
    expect({ status: items.status, pending: items.pending }).toEqual({
      status: 'error',
      pending: 1,
    })
    await session.signOut()
    await expect(device.newClient().listRecords({ collection })).rejects.toThrow('Sign in again')
  })

  test('a captive portal is an outage, and changes nothing', async () => {
    const { clique, collection, device, items } = await joined(amy)
    items.stop()
    for (const body of ['<h1>Sign in to the Wi-Fi</h1>', '{"changes":"none","through":"all"}']) {
      device.tamper = (method, send) =>
        method === 'describeServer' && body[0] === '{' ? send() : new Response(body)
      const tab = device.open(collection)
      await tab.create({ text: 'Jam' }, { clique })
      expect(await outcome(tab.sync())).toBe('InvalidResponse')
      expect(tab.status).toBe('offline')
      device.tamper = (_, send) => send()
      await tab.sync()
      tab.stop()
    }
    expect({
      records: (await alice.pear.listRecords({ collection })).records.length,
      rejected: device.rejected,
    }).toEqual({ records: 3, rejected: [] })
  })

  test('it needs nothing that React Native or a browser of three years ago lacks', async () => {
    const { clique, collection } = await newTeam(alice, [amy, 'writer'])
    const { build } = await import('esbuild')
    const { outputFiles } = await build({
      entryPoints: ['src/client/core.ts'],
      bundle: true,
      write: false,
      globalName: 'pear',
      target: 'safari15',
    })
    const { runInNewContext } = await import('node:vm')
    const removals = `delete Array.fromAsync; delete Object.groupBy; delete Map.groupBy; delete Object.hasOwn; delete Promise.withResolvers
      for (const name of ['at', 'findLast', 'toSorted', 'toReversed', 'with']) delete Array.prototype[name]
      delete String.prototype.isWellFormed; delete String.prototype.toWellFormed;`
    // No URLSearchParams, AbortSignal, structuredClone, crypto, navigator or BroadcastChannel.
    const globals = {
      AbortController,
      TextEncoder,
      Blob,
      Response,
      setTimeout,
      clearTimeout,
      queueMicrotask,
      atob,
      btoa,
    }
    const bare = runInNewContext(`${removals}${outputFiles[0].text};pear`, globals)
    const items = new bare.PearClient({
      did: amy.did,
      fetchHandler: (...args) => amy.agent.fetchHandler(...args),
    }).replica(collection)
    onTestFinished(() => items.stop())
    const uri = await items.create({ text: 'Jam' }, { clique })
    await items.put(uri, { text: 'Plum jam' })
    await items.sync()
    expect({ shown: [...texts(items)], stored: (await valueOf(uri)).text }).toEqual({
      shown: ['Plum jam', 'Milk'],
      stored: 'Plum jam',
    })
  })

  test.each([new Set(), new Map(), NaN, 1n, () => {}, new ArrayBuffer(1), new Date(NaN)])(
    '%s in a record is a TypeError with its path',
    async (bad) => {
      const collection = newCollection()
      const record = { a: [{ b: bad }] }
      for (const write of [
        new Device(amy).open(collection).create(record),
        new PearClient(amy.agent).createRecord({ collection, record }),
      ].map((one) => one.catch((error) => error)))
        expect(await write).toMatchObject({
          name: 'TypeError',
          message: expect.stringContaining('a[0].b'),
        })
    },
  )
})
