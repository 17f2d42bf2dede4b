// Several collections in one client, and the ways in which a write used to be lost, refused or late.
import { randomBytes } from 'node:crypto'
import { DatabaseSync } from 'node:sqlite'
import { Client } from '@atproto/lex'
import { l } from '@atproto/lex-schema'
import { PearClient, memoryStore, sqliteStore } from 'pear-pds/client'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { reactive } from 'vue'
import { Device, ROUTES, settle, texts } from '../support/devices.js'
import { newAccount, newCollection, setTakedown, textOf } from '../support/helpers.js'
import { useProxiedNetwork } from '../support/proxy.js'
import { newTeam } from '../support/team.js'

const { accounts, hosts } = await useProxiedNetwork({
  home: { accounts: ['alice', 'amy'] },
  other: { accounts: ['bob'] },
  stock: { accounts: ['dave'], pear: false },
  tight: { pear: { writePoints: 90, quotaBytes: 100_000 } },
})
const { alice, amy, bob, dave } = accounts
const valueOf = async (uri) => (await alice.pear.getRecord(uri)).value

async function joined(member, options = {}, owner = alice) {
  const team = await newTeam(owner, [member, 'writer'])
  const device = new Device(member, member.agent, options)
  return { ...team, device, items: await device.join(team.clique, team.collection) }
}

const MEMBERS = { "the owner's host": amy, 'another Pear host': bob, 'a stock PDS': dave }
const EVERY_WAY = Object.entries(MEMBERS).flatMap(([host, member]) =>
  Object.entries(ROUTES).map(([route, options]) => ({ host, member, route, options })),
)

describe.each(EVERY_WAY)('a member on $host, with $route', ({ member, options }) => {
  test('loses no write when the store is copied, and sends a queued one once', async () => {
    const { collection, uri, device, items } = await joined(member, options)
    device.isOffline = true
    await items.patch(uri, { increment: { queued: 1 } })
    const phone = await device.copy()
    await items.patch(uri, { increment: { old: 1 } })
    const copied = phone.open(collection)
    await copied.patch(uri, { increment: { new: 1 } })
    await copied.sync()
    device.isOffline = false
    await settle(items)
    expect(await valueOf(uri)).toMatchObject({ queued: 1, old: 1, new: 1 })
    expect([...device.rejected, ...phone.rejected]).toEqual([])
  })

  test('waits while the owner is taken down', async () => {
    const owner = await newAccount(hosts.home)
    const { uri, device, items } = await joined(member, options, owner)
    device.isOffline = true
    await items.patch(uri, { set: { done: true } })
    await setTakedown(owner, true)
    device.isOffline = false
    await expect(items.sync()).rejects.toMatchObject({ error: 'RepoTakendown' })
    expect(items).toMatchObject({ pending: 1, unreachable: [owner.did] })
    await setTakedown(owner, false)
    await settle(items)
    expect((await owner.pear.getRecord(uri)).value.done).toBe(true)
    expect(device.rejected).toEqual([])
  })

  test('is refused too large a photo at once, also offline', async () => {
    const { clique, collection, device, items } = await joined(member, options)
    const photo = new Blob([new Uint8Array(6_700_000)], { type: 'image/jpeg' })
    const tooLarge = { status: 413, error: 'BlobTooLarge' }
    const upload = device.newClient().uploadBlob(photo, undefined, { repo: clique })
    await expect(upload).rejects.toMatchObject(tooLarge)
    await items.sync()
    device.isOffline = true
    const reloaded = device.open(collection)
    await expect(reloaded.create({ text: 'Big', photo }, { clique })).rejects.toMatchObject(
      tooLarge,
    )
    expect(texts(reloaded)).toEqual(['Milk'])
    expect(device.requests).not.toContain('uploadBlob')
  })
})

test('35 replicas share one socket, one queue and one status', async () => {
  const device = new Device(amy)
  const pear = device.newClient({ store: device.newStore() })
  const replicas = Array.from({ length: 35 }, () => pear.replica(newCollection()))
  const told = []
  pear.subscribe(() => told.push(`${pear.status} ${pear.pending}`))
  await expect.poll(() => pear.status).toBe('live')
  await Promise.all(replicas.map((replica) => replica.create({ text: 'Jam' })))
  await pear.sync()
  expect(replicas.flatMap(texts)).toHaveLength(35)
  expect(device.requests.filter((method) => method === 'pushWrites')).toHaveLength(1)
  expect(device.pdsRequests).toEqual(['describeServer', 'createSession'])
  expect(device.sockets.size).toBe(1)
  expect(told).toContain('live 35')
  expect(told.at(-1)).toBe('live 0')
  pear.stop()
  expect({ status: pear.status, sockets: device.sockets.size }).toEqual({
    status: 'stopped',
    sockets: 0,
  })
})

test("a tab that is loading shows no write of another's, which could vanish again", async () => {
  const [collection, device] = [newCollection(), new Device(alice)]
  const first = device.open(collection)
  await first.sync()
  device.isOffline = true
  await first.create({ text: 'Milk' })
  const { promise: mayLoad, resolve } = Promise.withResolvers()
  const store = device.newStore()
  async function load(name) {
    if (name.includes(collection)) await mayLoad
    return store.load(name)
  }
  const second = device.open(collection, { store: { ...store, load } })
  await expect.poll(() => second.pending).toBe(1)
  const whileLoading = texts(second)
  resolve()
  expect(whileLoading).toEqual([])
  await expect.poll(() => texts(second)).toEqual(['Milk'])
})

test('the leading tab follows and sends for collections that only another has open', async () => {
  const [one, two] = [await newTeam(alice, [amy, 'writer']), await newTeam(alice, [amy, 'writer'])]
  const device = new Device(amy)
  const follower = await device.join(one.clique, one.collection)
  await device.join(two.clique, two.collection)
  await expect.poll(() => device.sockets.size).toBe(1)
  await one.add(alice, { text: 'Jam' })
  await follower.patch(one.uri, { set: { done: true } })
  await expect.poll(() => texts(follower)).toEqual(['Jam', 'Milk'])
  await expect.poll(() => follower.get(one.uri).pending).toBeUndefined()
  expect({ status: follower.status, sockets: device.sockets.size }).toEqual({
    status: 'live',
    sockets: 1,
  })
})

describe('a write', () => {
  test('shows, and is told, before the call returns', async () => {
    const { clique, uri, items } = await joined(amy)
    const told = []
    items.subscribe(() => told.push(texts(items).join()))
    void items.patch(uri, { set: { text: 'Oat milk' } })
    void items.create({ text: 'Jam', photo: new Blob(['jam']) }, { clique })
    void items.delete(uri)
    expect(told).toEqual(['Oat milk', 'Jam,Oat milk', 'Jam'])
  })

  test("by a subscriber, on seeing the user's own increment, is saved", async () => {
    const { uri, device, items } = await joined(amy)
    items.subscribe(() => {
      const { value } = items.get(uri)
      if (value.count && !value.seen) void items.put(uri, { ...value, seen: true })
    })
    await items.patch(uri, { increment: { count: 1 } })
    await items.sync()
    expect(await valueOf(uri)).toMatchObject({ count: 1, seen: true })
    expect(device.rejected).toEqual([])
  })

  test('of a value that the app has changed in place is saved, and such a change alone is not', async () => {
    const { collection, uri, device, items } = await joined(amy)
    const { value } = items.get(uri)
    value.done = true
    await items.put(uri, value)
    items.get(uri).value.text = value.text = 'Never written'
    await items.sync()
    expect(device.rejected).toEqual([])
    expect(await valueOf(uri)).toEqual({ $type: collection, text: 'Milk', done: true })
    expect(items.get(uri).value).toEqual(await valueOf(uri))
  })

  test('that is made before the store has loaded is judged by what the store holds', async () => {
    const { collection, uri, device, items } = await joined(amy)
    items.stop()
    const reloaded = device.open(collection)
    await Promise.all([
      reloaded.patch(uri, { set: { done: true } }),
      reloaded.put(uri, { text: 'Tea' }),
    ])
    await reloaded.sync()
    expect({ text: (await valueOf(uri)).text, rejected: device.rejected }).toEqual({
      text: 'Tea',
      rejected: [],
    })
  })

  test.each([
    {
      name: 'a type with parameters',
      bytes: 'sound',
      type: 'audio/webm;codecs=opus',
      kept: 'audio/webm',
    },
    {
      name: 'a type that only the host finds',
      bytes: 'ID3\x03\0\0\0\0\0\0\xff\xfb\x90d',
      type: '',
    },
  ])(
    'offline, with a blob of $name, and then a put, is saved',
    async ({ bytes, type, kept = 'audio/mpeg' }) => {
      const { clique, device, items } = await joined(dave)
      device.isOffline = true
      const created = items.create(
        { sound: new Blob([Buffer.from(bytes, 'latin1')], { type }) },
        { clique },
      )
      // As an editor would, which holds the value from its first render.
      const [{ uri, value }] = items.list()
      await created
      await items.put(uri, { ...value, text: 'Offline' })
      device.isOffline = false
      await settle(items)
      await items.put(uri, { ...value, text: 'Later' })
      await items.sync()
      expect(device.rejected).toEqual([])
      expect(await valueOf(uri)).toMatchObject({ text: 'Later', sound: { mimeType: kept } })
    },
  )

  test.each([
    { name: 'its first bytes', file: new Blob(['\0\0\0\x18ftypheic\0\0\0\0mif1heic']) },
    { name: 'its name', file: new File(['pixels'], 'IMG_1.HEIC') },
  ])('with a photo whose type shows only in $name fits a schema for images', async ({ file }) => {
    const shape = l.object({ photo: l.blob({ accept: ['image/*'] }) })
    const photos = new Device(alice).open(l.record('tid', newCollection(), shape))
    const uri = await photos.create({ photo: file })
    await photos.sync()
    expect((await valueOf(uri)).photo.mimeType).toBe('image/heic')
    await expect(photos.create({ photo: new Blob(['text']) })).rejects.toThrow(TypeError)
    expect({ shown: photos.list().length, invalid: photos.invalid() }).toEqual({
      shown: 1,
      invalid: [],
    })
  })

  const nested = (depth) => (depth ? { a: nested(depth - 1) } : 1)
  test.each([
    { name: 'a fraction', value: { amount: 12.5 }, says: /amount is 12.5.*cents/ },
    { name: 'too large a number', value: { a: [2 ** 53] }, says: /a\[0\].*whole numbers/ },
    { name: 'half an emoji', value: { text: '🍐'.slice(0, 1) }, says: /text.*surrogate/ },
    { name: 'too deep a value', value: nested(65), says: /deeper than 64/ },
    { name: 'too large a value', value: { text: 'é'.repeat(500_000) }, says: /at most 1 MB/ },
    {
      name: "another collection's $type",
      value: { $type: 'com.example.other' },
      says: /\$type must be/,
    },
    {
      name: 'a link that is no CID',
      value: { link: { $link: 'here' } },
      says: /link must hold a CID/,
    },
    { name: 'a key with a space', value: {}, rkey: 'a b', says: /record key/ },
  ])('with $name fails at once, as it would on the host', async ({ value, rkey, says }) => {
    const collection = newCollection()
    const items = new Device(alice).open(collection)
    const created = items.create(value, { rkey })
    expect({ shown: items.list(), pending: items.pending }).toEqual({ shown: [], pending: 0 })
    await expect(created).rejects.toThrow(says)
    await expect(
      alice.pear.createRecord({ collection, rkey, record: value }),
    ).rejects.toMatchObject({ name: 'PearError' })
  })

  test('with the same bytes under two types, or one object twice, is taken', async () => {
    const items = new Device(alice).open(newCollection())
    const [a, b] = ['text/plain', 'text/markdown'].map((type) => new Blob(['same'], { type }))
    const twice = { n: 1 }
    const uri = await items.create({ a, b, list: [twice, twice] })
    await items.sync()
    expect(await valueOf(uri)).toMatchObject({
      b: { mimeType: 'text/plain' },
      list: [twice, twice],
    })
    await expect(items.create(Object.assign(twice, { twice }))).rejects.toThrow('holds itself')
  })

  test('with the deepest value and a whole emoji is taken', async () => {
    const items = new Device(alice).open(newCollection())
    const uri = await items.create({ ...nested(64), text: '🍐' })
    await items.sync()
    expect((await valueOf(uri)).text).toBe('🍐')
  })

  test('that references a stock upload over the quota is rejected alone', async () => {
    const owner = await newAccount(hosts.tight)
    const device = new Device(owner)
    const items = device.open(newCollection())
    const { data } = await owner.agent.uploadBlob(randomBytes(200_000), { encoding: 'image/png' })
    await Promise.all([
      items.create({ text: 'Big', photo: data.blob }),
      items.create({ text: 'Jam' }),
    ])
    await items.sync()
    expect(device.rejected).toMatchObject([
      { error: { error: 'QuotaExceeded' }, value: { text: 'Big' } },
    ])
    expect(texts(items)).toEqual(['Jam'])
  })

  test('is sent though the replica is opened again with other subjects', async () => {
    const { collection, uri, device } = await joined(amy)
    device.isOffline = true
    const before = device.open(collection, { subjects: [alice.did] })
    await before.patch(uri, { set: { done: true } })
    before.stop()
    device.isOffline = false
    await device.open(collection, { subjects: [alice.did, bob.did] }).sync()
    expect((await valueOf(uri)).done).toBe(true)
  })
})

describe('rate limits', () => {
  test('1,700 creates drain with the default budget', async () => {
    const pear = new Device(await newAccount(hosts.other)).newClient()
    const items = pear.replica(newCollection())
    await Promise.all(Array.from({ length: 1700 }, () => items.create({})))
    await pear.sync()
    expect(items.list().filter(({ cid }) => cid)).toHaveLength(1700)
  })

  test.each(Object.entries(ROUTES))(
    'a spent budget is offline, and says until when, with %s',
    async (_, options) => {
      const pear = new Device(await newAccount(hosts.tight), undefined, options).newClient()
      const items = pear.replica(newCollection())
      await Promise.all(Array.from({ length: 40 }, () => items.create({})))
      await expect(pear.sync()).rejects.toMatchObject({ error: 'RateLimitExceeded' })
      for (const source of [pear, items]) {
        expect(source).toMatchObject({
          status: 'offline',
          pending: 10,
          error: { error: 'RateLimitExceeded' },
        })
        expect((source.retryAt - Date.now()) / 60_000).toBeCloseTo(60, 0)
      }
      expect(items.unreachable).toEqual([])
    },
  )
})

describe('a rejection', () => {
  async function refused() {
    const { clique, collection } = await newTeam(alice, [amy, 'reader'])
    const device = new Device(amy)
    const open = () => device.newClient({ store: device.newStore() }).replica(collection)
    const items = open()
    await items.create({ text: 'Jam', photo: new Blob(['jam'], { type: 'image/png' }) }, { clique })
    return { clique, items, open }
  }

  test('stays over a reload, until it is dismissed in any tab', async () => {
    const { clique, items, open } = await refused()
    await items.sync()
    const reloaded = open()
    await reloaded.sync()
    expect(reloaded.rejections).toMatchObject([
      { action: 'create', clique, value: { text: 'Jam' } },
    ])
    expect(await reloaded.rejections[0].value.photo.text()).toBe('jam')
    await reloaded.rejections[0].dismiss()
    expect(reloaded.rejections).toEqual([])
    await expect.poll(() => items.rejections).toEqual([])
  })

  test('keeps its photo where a Blob cannot be made from bytes, as in React Native', async () => {
    const { clique, items } = await refused()
    vi.stubGlobal(
      'Blob',
      class extends Blob {
        constructor() {
          super()
          throw new Error("Creating blobs from 'ArrayBuffer' is not supported")
        }
      },
    )
    onTestFinished(() => void vi.unstubAllGlobals())
    await items.sync()
    const [{ value }] = items.rejections
    await alice.pear.addMembers(clique, [amy.did], 'writer')
    const uri = await items.create(value, { clique })
    await items.sync()
    vi.unstubAllGlobals()
    expect(await textOf(items.getBlob(uri, (await valueOf(uri)).photo))).toBe('jam')
  })
})

describe('clear', () => {
  const releasedStore = () => {
    const { load, save, commit } = memoryStore()
    const names = new Set()
    const noting = (name, ...rest) => (names.add(name), commit(name, ...rest))
    return { store: { load, save, commit: noting }, names: async () => [...names] }
  }

  test.each([
    {
      name: 'IndexedDB',
      make: (device) => ({ store: device.newStore(), names: device.newStore().names }),
    },
    { name: 'a store with only load, save and commit', make: releasedStore },
  ])("stops every tab, and leaves only another account's data in $name", async ({ make }) => {
    const { clique, collection, uri } = await newTeam(alice, [dave, 'writer'])
    const device = new Device(dave)
    const { store, names } = make(device)
    const [here, there] = [device.newClient({ store }), device.newClient({ store })]
    await here.getClique(clique)
    const [items, cliques] = [there.replica(collection), there.followCliques()]
    cliques.subscribe(() => {})
    await items.sync()
    await expect.poll(() => cliques.current?.length).toBeGreaterThan(0)
    const next = new Device(amy)
    next.isOffline = device.isOffline = true
    await items.patch(uri, { set: { text: 'Unsent' } })
    const theirs = next.open(collection, { store })
    await theirs.create({ text: 'Theirs' })

    await here.clear()
    await expect.poll(() => items.status).toBe('stopped')
    expect({ shown: items.list(), cliques: cliques.current, pending: there.pending }).toEqual({
      shown: [],
      pending: 0,
    })
    await expect(items.create({})).rejects.toThrow('stopped')
    await there.clear()
    const kept = await Promise.all(
      (await names()).map(async (name) => [name, await store.load(name)]),
    )
    const holding = kept.filter(
      ([, { records, rows, cursor }]) => records.length || rows.length || cursor,
    )
    expect(holding.map(([name]) => name)).toEqual([amy.did])
    expect([...device.texts.keys()]).toEqual([])
    next.isOffline = false
    await settle(theirs)
    expect(theirs.list()).toMatchObject([
      { value: { text: 'Theirs' }, cid: expect.stringMatching(/^b/) },
    ])
  })

  test('reaches a tab that only follows cliques', async () => {
    const { clique } = await newTeam(alice, [dave, 'writer'])
    const device = new Device(dave)
    const [here, there] = [1, 2].map(() => device.newClient({ store: device.newStore() }))
    await here.getClique(clique)
    const cliques = there.followCliques()
    cliques.subscribe(() => {})
    await expect.poll(() => cliques.current?.length).toBeGreaterThan(0)
    await here.clear()
    await expect.poll(() => cliques.current).toBeUndefined()
  })

  test('is not undone by a call that was under way', async () => {
    const { clique } = await newTeam(alice, [dave, 'writer'])
    const device = new Device(dave)
    const pear = device.newClient()
    await Promise.all([pear.getClique(clique), pear.clear()])
    expect([...device.texts.keys()]).toEqual([])
  })

  test('stops a tab that missed it, at its next save', async () => {
    const device = new Device(amy)
    const store = device.newStore()
    const items = device.open(newCollection(), { store })
    await items.sync()
    for (const name of await store.names()) await store.delete(name)
    await expect(items.create({ text: 'Late' })).rejects.toThrow('stopped')
    await expect.poll(store.names).toEqual([])
  })
})

test('for a stock member, SQLite keeps records, cliques and unsent writes, with no other storage', async () => {
  const { clique, collection, uri } = await newTeam(alice, [dave, 'writer'])
  const database = new DatabaseSync(':memory:')
  const device = new Device(dave)
  const start = () => device.newClient({ store: sqliteStore(database), storage: undefined })
  const first = start()
  await first.getClique(clique)
  const items = first.replica(collection)
  await items.sync()
  device.isOffline = true
  await items.patch(uri, { set: { photo: new Blob(['jam']) } })
  first.stop()
  device.isOffline = false
  await start().sync()
  expect((await valueOf(uri)).photo.size).toBe(3)
  const again = start().replica(collection)
  await again.sync()
  expect(again.list()).toMatchObject([{ value: await valueOf(uri) }])
})

test.each([
  { name: "a client and a replica in Vue's proxies", wrap: reactive, agent: amy.agent },
  {
    name: 'a client and a replica in a plain Proxy',
    wrap: (one) => new Proxy(one, {}),
    agent: amy.agent,
  },
  { name: 'a Client of @atproto/lex', wrap: (one) => one, agent: new Client(amy.agent) },
])('$name can be used', async ({ wrap, agent }) => {
  const pear = wrap(new PearClient(agent, { store: memoryStore() }))
  onTestFinished(() => pear.stop())
  const items = wrap(pear.replica(newCollection()))
  const clique = await pear.createClique()
  await pear.updateClique(clique, { name: 'Named' })
  const uri = await items.create(wrap({ text: 'Jam', tags: ['red'] }))
  await pear.sync()
  expect((await pear.getRecord(uri)).value).toEqual(items.list()[0].value)
  expect({ client: pear.status, replica: items.status }).toEqual({
    client: 'live',
    replica: 'live',
  })
})
