import { Secp256k1Keypair } from '@atproto/crypto'
import {
  PearClient,
  cliqueOwner,
  indexedDbStore,
  markerScopeFor,
  splitRecordUri,
} from 'pear-pds/client'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Device } from '../support/devices.js'
import {
  admin,
  newAccount,
  newCollection,
  outcome,
  textOf,
  useNetwork,
} from '../support/helpers.js'
import { signInApp } from '../support/oauth.js'

const roomy = { homes: 'on', homesPerHour: 1000 }
const { hosts, plcUrl } = await useNetwork({
  homeHost: 'homes',
  hosts: { homes: { pear: roomy }, other: { pear: roomy }, third: {}, stock: { pear: false } },
})
const homeHost = hosts.homes.url

const deviceOf = (account, options = {}) =>
  new Device(account, account.agent, { homeHost, plcUrl, ...options })
/** A page load. */
function load(device, collection, options = {}) {
  const pear = device.newClient({ store: indexedDbStore(device.database), ...options })
  return { pear, replica: pear.replica(collection) }
}
const ownerOf = (uri) => splitRecordUri(uri).owner
const textsIn = (records) => records.map(({ value }) => value.text).sort()
const cliquesOf = async (pear) => (await Array.fromAsync(pear.cliques())).map((one) => one.clique)
const stored = async (account, collection, subjects?) =>
  textsIn(await Array.fromAsync(account.newClient().records({ collection, subjects })))
const failure = (name, status) => Response.json({ error: name, message: name }, { status })

async function restart(host, pear) {
  const before = host.options.pear
  const start = async (options) => {
    await host.stop()
    host.options.pear = options
    await host.start()
  }
  onTestFinished(() => start(before))
  await start(pear && { ...before, ...pear })
  return () => start(before)
}

async function newGroup(host = hosts.stock) {
  const [founder, collection] = [await newAccount(host), newCollection()]
  const collections = [collection]
  const home = await founder.pear.createHome({ name: 'Club', collections })
  const clique = await founder.pear.createClique({ repo: home, name: 'Club', collections })
  async function join(memberHost, role = 'writer') {
    const member = await newAccount(memberHost)
    await member.pear.acceptInvite((await founder.pear.createInvite(clique, { role })).invite)
    return member
  }
  return { founder, collection, home, clique, join }
}

describe("a user's own home", () => {
  test("takes the owner's calls of a user on a stock PDS, for whose DID it stands", async () => {
    const [ann, bob, collection] = [
      await newAccount(hosts.stock),
      await newAccount(hosts.third),
      newCollection(),
    ]
    const { pear } = ann
    await pear.configureCollection({ collection, keepVersions: 5 })
    const blob = await pear.uploadBlob(new Blob(['bytes'], { type: 'text/plain' }))
    const { uri } = await pear.createRecord({ collection, rkey: 'a', record: { text: '1', blob } })
    const [{ did: home, isOwn }] = await pear.listHomes()
    expect([ownerOf(uri), isOwn]).toEqual([home, true])

    const alias = uri.replace(home, ann.did)
    await pear.patchRecord(alias, { set: { text: '2' } })
    expect(await pear.getRecord(alias)).toMatchObject({ uri, value: { text: '2' } })
    expect(await Array.fromAsync(pear.versions(alias))).not.toEqual([])
    expect(await textOf(pear.getBlob(ann.did, blob.ref.$link))).toBe('bytes')
    expect(await stored(ann, collection, [ann.handle])).toEqual(['2'])
    expect(await pear.countRecords({ collection })).toMatchObject({ count: 1 })

    expect(await outcome(bob.pear.getRecord(uri))).toBe('Forbidden')
    await pear.addPermission({ uri, grantees: [bob.did] })
    expect(await outcome(bob.pear.getRecord(uri))).toBe('ok')
    expect(await Array.fromAsync(pear.permissions({ collection }))).toHaveLength(1)
    await pear.removePermission({ collection, rkey: 'a', grantees: [bob.did] })
    expect(await pear.checkPermission({ uri, did: bob.did })).toMatchObject({ allowed: false })

    const car = await (await pear.exportRepo()).blob()
    await pear.deleteRecord(uri)
    await pear.importRepo(car)
    expect(await pear.describeRepo()).toMatchObject({
      did: home,
      collections: [{ recordCount: 1 }],
    })
    expect(cliqueOwner(await pear.createClique({ name: 'Trip' }))).toBe(home)
  })

  test('is not made by reading or joining', async () => {
    const { collection, clique, join } = await newGroup()
    const { pear, did } = await join(hosts.stock)
    const replica = pear.replica(collection)
    onTestFinished(() => pear.stop())
    await replica.create({ text: 'For the club' }, { clique })
    await replica.sync()
    expect(await pear.listRecords({ collection, subjects: [did] })).toEqual({ records: [] })
    expect(await Array.fromAsync(pear.permissions())).toEqual([])
    expect(await outcome(pear.getRecord(`habitat://${did}/${collection}/a`))).toBe('RecordNotFound')
    expect(await pear.listHomes()).toEqual([])
  })

  test('gets writes that were made offline before it existed, over a reload', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const device = deviceOf(ann)
    device.isOffline = true
    const first = load(device, collection)
    const early = await first.replica.create({ text: 'Milk', photo: new Blob(['photo']) })
    expect(ownerOf(early)).toBe(ann.did)
    first.pear.stop()

    const { pear, replica } = load(device, collection)
    await replica.patch(early, { set: { text: 'Oat milk' } })
    expect(textsIn(replica.list())).toEqual(['Oat milk'])
    const counts = new Set()
    replica.subscribe(() => counts.add(replica.list().length))
    device.isOffline = false
    await pear.sync()
    const [{ did: home }] = await pear.listHomes()
    expect(replica.list()).toMatchObject([{ uri: early.replace(ann.did, home) }])
    expect([[...counts], replica.pending, replica.rejections]).toEqual([[1], 0, []])
    expect(await textOf(replica.getBlob(early, replica.get(early).value.photo))).toBe('photo')
    pear.stop()

    // The old URI still serves, even before the store has loaded.
    const later = load(device, collection)
    await later.replica.put(early, { text: 'Rice milk' })
    await later.pear.sync()
    expect(await stored(ann, collection)).toEqual(['Rice milk'])
  })

  test('gets a clique that was made before it, with links that others can follow', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const device = deviceOf(ann)
    device.isOffline = true
    const { pear, replica } = load(device, collection)
    const cliques = pear.followCliques()
    cliques.subscribe(() => {})
    const early = await pear.createClique({ collections: [collection] })
    const about = await replica.create({ text: 'Milk' }, { clique: early })
    const note = await replica.create({ about }, { clique: early })
    await replica.put(note, { about, text: `See ${about}` })
    device.isOffline = false
    await pear.sync()
    const { uri, clique } = replica.get(about)
    expect(uri).not.toBe(about)
    expect((await pear.getRecord(note)).value).toMatchObject({ about: uri, text: `See ${about}` })
    await expect.poll(() => cliques.current).toMatchObject([{ clique, alias: early }])
  })

  test('is one, when two devices and two tabs race, and create gives its URI', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const [phone, laptop] = [deviceOf(ann), deviceOf(ann)]
    const tabs = [phone, phone, laptop].map((device) => load(device, collection))
    const uris = await Promise.all(tabs.map(({ replica }, n) => replica.create({ text: `${n}` })))
    const homes = await ann.pear.listHomes()
    expect(homes).toHaveLength(1)
    expect(uris.map(ownerOf)).toEqual(uris.map(() => homes[0].did))
    for (const { replica } of tabs) {
      await expect.poll(() => textsIn(replica.list())).toEqual(['0', '1', '2'])
      expect(replica.rejections).toEqual([])
    }
  })

  test('gets a waiting write even if a later one has reached it first', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const clique = await ann.pear.createClique({ collections: [collection] })
    const device = deviceOf(ann)
    device.tamper = (method, send) =>
      ['createHome', 'listHomes'].includes(method) ? failure('Unavailable', 503) : send()
    const { pear, replica } = load(device, collection)
    await replica.create({ text: 'earlier' })
    await replica.create({ text: 'later' }, { clique })
    await expect.poll(() => stored(ann, collection)).toEqual(['later'])
    device.tamper = (_, send) => send()
    await pear.sync()
    expect(await stored(ann, collection)).toEqual(['earlier', 'later'])
  })

  test('is not made for a user of Pear, even while their host has lost it', async () => {
    const [ann, collection] = [await newAccount(hosts.third), newCollection()]
    const device = deviceOf(ann)
    const { uri } = await device.newClient().createRecord({ collection, record: { text: 'a' } })
    expect(ownerOf(uri)).toBe(ann.did)

    const repair = await restart(hosts.third, false)
    const { pear, replica } = load(device, collection)
    expect(await outcome(pear.createRecord({ collection, record: {} }))).toBe('HostWithoutPear')
    await replica.create({ text: 'b' })
    expect(await outcome(pear.sync())).toBe('HostWithoutPear')
    pear.stop()
    await repair()
    await load(device, collection).pear.sync()
    expect(await stored(ann, collection, [ann.did])).toEqual(['a', 'b'])
    expect(await ann.pear.listHomes()).toEqual([])
  })

  test('keeps the writes that are made while it is deleted', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const { pear, replica } = load(deviceOf(ann), collection)
    const home = ownerOf(await replica.create({ text: 'Before' }))
    await pear.sync()
    await pear.deleteHome(home)
    await replica.create({ text: 'During' })
    expect(await outcome(pear.sync())).toBe('RepoDeactivated')
    await pear.restoreHome(home)
    await pear.sync()
    expect(await stored(ann, collection)).toEqual(['Before', 'During'])
  })

  test('is made anew once it has been erased', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const device = deviceOf(ann)
    const create = () => device.newClient().createRecord({ collection, record: {} })
    const home = ownerOf((await create()).uri)
    const erased = await fetch(`${homeHost}/xrpc/network.habitat.operator.eraseHome`, {
      method: 'POST',
      headers: {
        authorization: admin(hosts.homes),
        'content-type': 'application/json',
      },
      body: JSON.stringify({ home }),
    })
    expect(erased.status).toBe(200)
    expect(await outcome(create())).toBe('RepoNotFound')
    expect(ownerOf((await create()).uri)).not.toBe(home)
  })

  test('works for an OAuth app with only its markers', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const { session } = await signInApp(plcUrl, markerScopeFor({ write: [collection] }), ann)
    const pear = new PearClient(session, { homeHost })
    const { uri } = await pear.createRecord({ collection, record: {} })
    expect((await pear.listRecords({ collection })).records).toMatchObject([{ uri }])
    const elsewhere = pear.createRecord({ collection: newCollection(), record: {} })
    expect(await outcome(elsewhere)).toBe('ScopeMissing')
  })
})

describe('a host that makes no home', () => {
  test.each([
    ['homes are off', { homes: 'off' }, 'HomesOff', 'error'],
    ['the PDS is not admitted', { homes: 'localhost:1' }, 'PdsNotAdmitted', 'error'],
    ['it is full', { maxHomes: 1 }, 'HomeLimitExceeded', 'error'],
    ['the hour is used up', { homesPerHour: 1 }, 'HomeLimitExceeded', 'offline'],
    ['a hook refuses', { hooks: { beforeCreateHome: () => 'No' } }, 'RefusedByHost', 'error'],
    ['it is down', undefined, 'UpstreamFailure', 'offline'],
  ])('keeps the writes and names the cause when %s', async (_, settings, error, status) => {
    const { collection } = await newGroup()
    const ann = await newAccount(hosts.stock)
    const repair = await restart(hosts.homes, settings ?? {})
    if (!settings) await hosts.homes.stop()
    const device = deviceOf(ann)
    const { pear, replica } = load(device, collection)
    await replica.create({ text: 'Kept' })
    await expect.poll(() => [pear.status, pear.error?.error]).toEqual([status, error])
    expect(await outcome(pear.sync())).toBe(error)
    expect(await outcome(device.newClient().createClique())).toBe(error)
    expect(await outcome(pear.createHome({ collections: [collection] }))).toBe(error)
    expect([pear.pending, replica.rejections, textsIn(replica.list())]).toEqual([1, [], ['Kept']])

    pear.stop()
    await repair()
    await load(device, collection).pear.sync()
    expect(await stored(ann, collection)).toEqual(['Kept'])
  })

  test('and keeps no list says so to a follower of cliques, and is not asked again at once', async () => {
    const [ann, owner] = [await newAccount(hosts.stock), await newAccount(hosts.third)]
    const clique = await owner.pear.createClique()
    const repair = await restart(hosts.homes, { homes: 'off' })
    const device = deviceOf(ann)
    const pear = device.newClient()
    await pear.acceptInvite((await owner.pear.createInvite(clique)).invite)
    const followed = pear.followCliques()
    followed.subscribe(() => {})
    await expect
      .poll(() => followed)
      .toMatchObject({ current: [{ clique }], error: { error: 'HomesOff' } })
    await pear.listHomes()
    expect(device.requests.filter((method) => method === 'setJoined')).toHaveLength(1)

    await repair()
    await device.newClient().listHomes()
    expect(await cliquesOf(ann.newClient())).toEqual([clique])
  })

  test('an outage drops nothing that a device has, and is no empty list to a new one', async () => {
    const { founder, collection, clique } = await newGroup()
    const device = deviceOf(founder)
    const first = load(device, collection)
    await first.replica.create({ text: 'Before' }, { clique })
    await first.pear.sync()
    first.pear.stop()

    const repair = await restart(hosts.homes, {})
    await hosts.homes.stop()
    const { pear, replica } = load(device, collection)
    await replica.create({ text: 'During' }, { clique })
    await expect.poll(() => replica.unreachable).toEqual([cliqueOwner(clique)])
    expect(textsIn(replica.list())).toEqual(['Before', 'During'])
    expect(await outcome(cliquesOf(founder.newClient()))).toBe('UpstreamFailure')
    expect(await outcome(stored(founder, collection))).toBe('UpstreamFailure')
    await repair()
    await pear.sync()
    expect(await stored(founder, collection)).toEqual(['Before', 'During'])
  })
})

describe('a steward', () => {
  test.each([
    ['a stock PDS', 'stock'],
    ['another Pear host', 'third'],
    ["the home's host", 'homes'],
  ])('on %s takes a group over, and the founder leaves', async (_, host) => {
    const { founder, collection, home, clique, join } = await newGroup(hosts[host])
    await founder.pear.createRecord({ repo: home, collection, record: { text: 'Accounts' } })
    const heir = await join(hosts[host], 'reader')
    const { pear, replica } = load(deviceOf(heir), collection)
    const followed = pear.followClique(clique)
    followed.subscribe(() => {})
    await expect.poll(() => followed.current).toMatchObject({ role: 'reader', isOwner: false })

    await founder.pear.setStewards(home, [heir.handle])
    await founder.pear.leaveClique(clique)
    await expect.poll(() => followed.current).toMatchObject({ role: 'manager', isOwner: true })
    await replica.create({ text: 'Plans' }, { repo: home })
    await expect.poll(() => textsIn(replica.list())).toEqual(['Accounts', 'Plans'])
    await pear.sync()
    expect(await stored(heir, collection, [home])).toEqual(['Accounts', 'Plans'])
    await pear.updateClique(clique, { name: 'Ours' })
    expect(await Array.fromAsync(heir.newClient().cliques())).toMatchObject([
      { clique, name: 'Ours', isSteward: true },
    ])
    expect(await outcome(founder.pear.getHome(home))).toBe('HomeNotFound')
    expect(await cliquesOf(founder.newClient())).toEqual([])
  })

  test.each(['stock', 'third'])(
    'on %s never writes through their PDS, where they are no steward',
    async (host) => {
      const { founder, collection, home } = await newGroup(hosts[host])
      await founder.pear.moveHome(home, { to: hosts.other.url })
      class ToOwnHostOnly extends WebSocket {
        constructor(url) {
          if (new URL(url).host !== new URL(founder.host.url).host) throw new Error('No socket')
          super(url)
        }
      }
      const device = deviceOf(founder, { WebSocket: ToOwnHostOnly })
      const { pear, replica } = load(device, collection)
      await pear.sync()
      device.tamper = (method, send, init) =>
        method === 'pushWrites' && init.redirect ? failure('Unavailable', 503) : send()
      await replica.create({ text: 'Accounts' }, { repo: home })
      expect(await outcome(pear.sync())).toBe('Unavailable')
      device.tamper = (_, send) => send()
      await pear.sync()
      expect(device.pdsRequests).not.toContain('pushWrites')
      expect(textsIn(replica.list())).toEqual(['Accounts'])
    },
  )

  test('finds their homes before the first write of a new device', async () => {
    const { founder, collection, home } = await newGroup(hosts.third)
    await founder.pear.moveHome(home, { to: hosts.other.url })
    const pear = founder.newClient()
    const { uri } = await pear.createRecord({ repo: home, collection, record: {} })
    expect(await outcome(pear.getRecord(uri))).toBe('ok')
  })

  test('does not name a home to an own host that would ignore the name', async () => {
    const { founder, collection, home } = await newGroup(hosts.third)
    const device = deviceOf(founder, { homeHost: undefined })
    device.tamper = async (method, send) =>
      method === 'describeServer'
        ? Response.json({ ...(await (await send()).json()), features: ['roles', 'history'] })
        : send()
    const configured = device.newClient().configureCollection({ repo: home, collection })
    expect(await outcome(configured)).toBe('HostTooOld')
  })

  test('renames, deletes and restores a home, and adds a key to it', async () => {
    const { founder, collection, home } = await newGroup()
    const { pear, replica } = load(deviceOf(founder), collection)
    await replica.create({ text: 'Kept' }, { repo: home })
    await pear.sync()
    const [more, key] = [newCollection(), (await Secp256k1Keypair.create()).did()]
    await pear.updateHome(home, { name: 'Guild', addCollections: [more] })
    await pear.setRotationKey(home, key)
    const described = await pear.getHome(home)
    expect(described).toMatchObject({ name: 'Guild', rotationKeys: [{ key }] })
    expect(described.collections).toContain(more)

    expect(await pear.deleteHome(home)).toMatchObject({ status: 'deleted' })
    await expect.poll(() => replica.list()).toEqual([])
    await pear.restoreHome(home)
    await expect.poll(() => textsIn(replica.list())).toEqual(['Kept'])
  })

  test('makes one home when an answer is lost and the app tries again', async () => {
    const device = deviceOf(await newAccount(hosts.stock))
    const pear = device.newClient()
    const input = { name: 'Club', collections: [newCollection()] }
    device.tamper = async (method, send) => {
      const response = await send()
      return method === 'createHome' ? failure('Unavailable', 503) : response
    }
    expect(await outcome(pear.createHome(input))).toBe('Unavailable')
    device.tamper = (_, send) => send()
    const did = await pear.createHome(input)
    expect(await pear.listHomes()).toMatchObject([{ did }])
    expect(await pear.createHome(input)).not.toBe(did)
  })
})

describe('a new device', () => {
  test('finds cliques on a third host, and those at homeHost that the user was added to', async () => {
    const { founder, collection, clique: added } = await newGroup()
    const [ann, owner] = [await newAccount(hosts.stock), await newAccount(hosts.third)]
    const joined = await owner.pear.createClique({ collections: [collection] })
    await owner.pear.createRecord({ clique: joined, collection, record: { text: 'Far' } })
    await founder.pear.createRecord({ clique: added, collection, record: { text: 'Near' } })
    await ann.pear.acceptInvite((await owner.pear.createInvite(joined)).invite)
    await founder.pear.addMembers(added, [ann.did])

    const { pear, replica } = load(deviceOf(ann), collection)
    expect((await cliquesOf(pear)).sort()).toEqual([added, joined].sort())
    await expect.poll(() => textsIn(replica.list())).toEqual(['Far', 'Near'])

    await pear.leaveClique(joined)
    const next = deviceOf(ann)
    expect(await cliquesOf(next.newClient())).toEqual([added])
    expect([...next.texts.values()].join()).not.toContain(owner.did)
  })

  test('says that its lists are partial until homeHost has answered', async () => {
    const [ann, owner] = [await newAccount(hosts.stock), await newAccount(hosts.third)]
    const collection = newCollection()
    await ann.pear.createRecord({ collection, record: { text: 'Own' } })
    const clique = await owner.pear.createClique({ collections: [collection] })
    await owner.pear.createRecord({ clique, collection, record: { text: 'Far' } })
    const device = deviceOf(ann)
    device.tamper = (method, send) =>
      method === 'listHomes' ? failure('Unavailable', 503) : send()
    await device.newClient().acceptInvite((await owner.pear.createInvite(clique)).invite)

    const { pear, replica } = load(device, collection)
    const unreachable = [ann.did]
    expect(await pear.listRecords({ collection })).toMatchObject({ records: [{}], unreachable })
    expect(await pear.countRecords({ collection })).toMatchObject({ count: 1, unreachable })
    expect(await outcome(cliquesOf(pear))).toBe('Unavailable')
    const followed = pear.followCliques()
    followed.subscribe(() => {})
    await expect
      .poll(() => followed)
      .toMatchObject({ current: [{ clique }], error: { error: 'Unavailable' } })
    const shown = () => [textsIn(replica.list()), replica.status, replica.unreachable]
    await expect.poll(shown).toEqual([['Far'], 'live', unreachable])

    device.tamper = (_, send) => send()
    await pear.sync()
    await expect.poll(shown).toEqual([['Far', 'Own'], 'live', []])
    await expect.poll(() => followed.error).toBeUndefined()
  })

  test('saves no strangers who add the user, until the user acts there', async () => {
    const ann = await newAccount(hosts.stock)
    const [added, stewarded] = [await newGroup(), await newGroup()]
    for (const { founder, clique } of [added, stewarded])
      await founder.pear.addMembers(clique, [ann.did], 'writer')
    await stewarded.founder.pear.setStewards(stewarded.home, [ann.did])
    const device = deviceOf(ann)
    const { pear, replica } = load(device, added.collection)
    for (const clique of await cliquesOf(pear)) await pear.getClique(clique)
    expect(await pear.listHomes()).toHaveLength(1)
    expect(await cliquesOf(pear)).toHaveLength(2)
    expect(device.requests).not.toContain('setJoined')

    await replica.create({ text: 'Mine too' }, { clique: added.clique })
    await pear.sync()
    await pear.listHomes()
    await added.founder.pear.moveHome(added.home, { to: hosts.other.url })
    expect(await cliquesOf(ann.newClient())).toContain(added.clique)
  })

  test('follows only so many who have added the user, and they displace nobody', async () => {
    const { home: joined, join } = await newGroup()
    const ann = await join(hosts.stock)
    const friend = await newGroup()
    await friend.founder.pear.addMembers(friend.clique, [ann.did])
    const device = deviceOf(ann)
    await device.newClient().listHomes()
    let count = 0
    const stranger = () => {
      const id = `${count++}`.replace(/\d/g, (digit) => 'abcdefghij'[digit]).padStart(24, '2')
      return friend.clique.replace(friend.home, `did:plc:${id}`)
    }
    const listed = await Array.fromAsync(ann.newClient().cliques())
    device.tamper = (method, send) => {
      if (method !== 'listCliques') return send()
      const cliques = Array.from({ length: 100 }, () => ({ ...listed[0], clique: stranger() }))
      return Response.json({ cliques: [...cliques, ...listed], cursor: `${count}` })
    }
    await device.newClient().listHomes()
    const { owners, saved } = JSON.parse([...device.texts.values()][0])
    expect([count, owners.length, saved]).toEqual([300, 51, [joined]])
    expect(owners).toEqual(expect.arrayContaining([joined, friend.home]))
  })

  test('remembers nothing of one account for another, after a switch of accounts', async () => {
    const [{ founder, home }, ann] = [await newGroup(), await newAccount(hosts.stock)]
    const device = deviceOf(ann)
    device.tamper = async (method, send) => {
      const response = await send()
      if (method === 'listHomes') device.agent = founder.agent
      return response
    }
    await outcome(device.newClient().listHomes())
    expect(device.texts.get(`pear cliques ${ann.did}`) ?? '').not.toContain(home)
  })

  test('takes the word of no other host on which homes the user has', async () => {
    const { founder, collection, clique, join } = await newGroup()
    const ann = await join(hosts.stock)
    await founder.pear.moveHome(cliqueOwner(clique), { to: hosts.other.url })
    const { home: foreign } = await newGroup()
    const claimed = { did: foreign, collections: [], stewards: [ann.did], status: 'open' }
    const claims = []
    const pear = ann.newClient({
      fetch: async (url, init) =>
        url.startsWith(hosts.other.url) && url.endsWith('listHomes') && claims.push(url)
          ? Response.json({ homes: [claimed], own: foreign, joined: [foreign] })
          : fetch(url, init),
    })
    expect([await pear.listHomes(), claims.length]).toEqual([[], 1])
    expect(ownerOf((await pear.createRecord({ collection, record: {} })).uri)).not.toBe(foreign)
  })

  test('does not wait again for a homeHost that has just been slow', async () => {
    const { founder, collection } = await newGroup()
    const device = deviceOf(founder)
    const now = Date.now
    let waited = 0
    vi.spyOn(Date, 'now').mockImplementation(() => now() + waited)
    device.tamper = (method, send) => {
      if (method === 'listHomes') waited += 6000
      return send()
    }
    const pear = device.newClient()
    await pear.listRecords({ collection })
    await pear.listRecords({ collection })
    expect(waited).toBe(6000)
  })

  test('finds what was joined before the app changed its homeHost', async () => {
    const [ann, owner] = [await newAccount(hosts.stock), await newAccount(hosts.third)]
    const [device, clique] = [deviceOf(ann), await owner.pear.createClique()]
    await device.newClient().acceptInvite((await owner.pear.createInvite(clique)).invite)
    const later = { homeHost: hosts.other.url }
    await device.newClient(later).listHomes()
    expect(await cliquesOf(ann.newClient(later))).toEqual([clique])
  })

  test('makes room in a full list by leaving', async () => {
    const ann = await newAccount(hosts.stock)
    const device = deviceOf(ann)
    const pear = device.newClient()
    const cliques = []
    device.tamper = (method, send, init) =>
      method === 'setJoined' && isFull(JSON.parse(init.body))
        ? failure('HomeLimitExceeded', 400)
        : send()
    let size = 0
    function isFull({ add, remove }) {
      // As when it lacks room for more than the removals would free.
      if (add.length > 0 && size > 0) return true
      size += add.length - remove.length
      return false
    }
    for (const owner of [await newAccount(hosts.third), await newAccount(hosts.third)]) {
      cliques.push(await owner.pear.createClique())
      await pear.acceptInvite((await owner.pear.createInvite(cliques.at(-1))).invite)
    }
    await pear.leaveClique(cliques[0])
    expect(await cliquesOf(ann.newClient())).toEqual([cliques[1]])
  })

  test('remembers nothing that arrives after a sign-out', async () => {
    const { founder } = await newGroup()
    const device = deviceOf(founder)
    const pear = device.newClient()
    device.tamper = async (method, send) => {
      const response = await send()
      if (method === 'listHomes') await pear.clear()
      return response
    }
    await pear.listHomes()
    expect([...device.texts]).toEqual([])
  })
})

describe('a move', () => {
  test.each(['stock', 'homes'])(
    'loses and doubles no write of running replicas, with a steward on %s',
    async (host) => {
      const { founder, collection, home, clique, join } = await newGroup(hosts[host])
      const people = [founder, await join(hosts.stock), await join(hosts.third)]
      const tabs = people.map((one) => load(deviceOf(one), collection))
      const record = { text: 'counter', count: 0, photo: new Blob(['photo']) }
      const counter = await tabs[0].replica.create(record, { clique })
      for (const { pear } of tabs) await pear.sync()
      // They have looked the home up, and will not hear of the move.
      const [stale, staleReader] = [founder.newClient(), founder.newClient()]
      for (const pear of [stale, staleReader])
        await pear.listRecords({ collection, subjects: [home] })

      const mover = deviceOf(founder)
      const secrets = []
      async function writeAll() {
        for (const { replica } of tabs) await replica.patch(counter, { increment: { count: 1 } })
        secrets.push(`secret ${secrets.length}`)
        await tabs[0].replica.create({ text: secrets.at(-1) }, { repo: home })
      }
      mover.tamper = async (method, send) => {
        if (/Move|receiveHome|portRepo/.test(method)) await writeAll()
        return send()
      }
      const moved = await mover.newClient().moveHome(home, { to: hosts.other.url })
      expect(moved).toMatchObject({ did: home, status: 'open', name: 'Club' })
      await writeAll()

      const count = secrets.length * tabs.length
      for (const { replica } of tabs) {
        await expect
          .poll(() => replica.get(counter), { timeout: 40_000 })
          .toSatisfy((one) => one?.value.count === count && !one.pending)
        expect(replica.rejections).toEqual([])
      }
      await expect.poll(() => tabs[0].pear.pending).toBe(0)
      secrets.push('secret late')
      await stale.createRecord({ repo: home, collection, record: { text: secrets.at(-1) } })
      const all = ['counter', ...secrets]
      const listed = async () =>
        textsIn(await Array.fromAsync(staleReader.records({ collection, subjects: [home] })))
      await expect.poll(listed).toEqual(all)
      await expect.poll(() => textsIn(tabs[0].replica.list())).toEqual(all)
      for (const { replica } of tabs.slice(1)) expect(textsIn(replica.list())).toEqual(['counter'])
      const { photo } = tabs[1].replica.get(counter).value
      expect(await textOf(tabs[1].replica.getBlob(counter, photo))).toBe('photo')
      for (const one of people) expect(await cliquesOf(one.newClient())).toEqual([clique])
    },
  )

  test("from a steward's own host is noticed before that would pass their write on", async () => {
    // So long ago that the client no longer trusts where it saw the home. A clock that ran ahead
    // would put the PDS's next record keys in the future, also for the next test file.
    const now = Date.now
    const earlier = vi.spyOn(Date, 'now').mockImplementation(() => now() - 10_000)
    const { founder, collection, home } = await newGroup(hosts.homes)
    earlier.mockRestore()
    await founder.newClient().moveHome(home, { to: hosts.other.url })
    hosts.homes.clock.advance(60_000)
    const { uri } = await founder.pear.createRecord({ repo: home, collection, record: {} })
    expect(ownerOf(uri)).toBe(home)
  })

  test("is followed by a member's single calls", async () => {
    const { founder, collection, home, clique, join } = await newGroup()
    const member = await join(hosts.stock)
    const { uri } = await founder.pear.createRecord({ clique, collection, record: {} })
    const calls = [
      async (pear) => (await pear.listRecords({ collection })).records[0]?.uri === uri,
      async (pear) => (await pear.queryRecords({ collection })).records[0]?.uri === uri,
      async (pear) => (await pear.countRecords({ collection })).count === 1,
      async (pear) => (await pear.listChanges({ collection })).changes[0]?.uri === uri,
      async (pear) => (await pear.getRecord(uri)).uri === uri,
      async (pear) => (await cliquesOf(pear))[0] === clique,
      async (pear) => (await pear.getClique(clique)).name === 'Club',
    ]
    const clients = calls.map(() => member.newClient())
    const askAll = () => Promise.all(calls.map((ask, index) => ask(clients[index])))
    await askAll()
    await founder.pear.moveHome(home, { to: hosts.other.url })
    expect(await askAll()).toEqual(calls.map(() => true))
  })

  test('of an own home is followed by the writes of every device', async () => {
    const [ann, collection] = [await newAccount(hosts.stock), newCollection()]
    const { uri } = await ann.pear.createRecord({ collection, record: { text: 'a' } })
    // A password session has `share` in all collections, which this takes.
    await ann.newClient().moveHome(ownerOf(uri), { to: hosts.other.url })
    await ann.pear.addPermission({ uri, grantees: ['anyone'] })
    await ann.newClient().createRecord({ collection, record: { text: 'b' } })
    expect(await stored(ann, collection, [ownerOf(uri)])).toEqual(['a', 'b'])
    expect(await ann.pear.listHomes()).toMatchObject([{ did: ownerOf(uri), isOwn: true }])
  })

  test('that the new host refuses leaves the home open', async () => {
    const { founder, home } = await newGroup()
    expect(await outcome(founder.pear.moveHome(home, { to: hosts.third.url }))).toBe('HomesOff')
    expect(await founder.pear.getHome(home)).toMatchObject({ status: 'open' })
  })

  test('whose last answer is lost keeps the copy, which is the home by then', async () => {
    const { founder, collection, home } = await newGroup()
    await founder.pear.createRecord({ repo: home, collection, record: { text: 'Kept' } })
    const device = deviceOf(founder)
    device.tamper = async (method, send) => {
      const response = await send()
      return method === 'finishMove' ? failure('InternalServerError', 500) : response
    }
    const move = () => device.newClient().moveHome(home, { to: hosts.other.url })
    expect(await outcome(move())).toBe('InternalServerError')
    expect(device.requests).not.toContain('cancelMove')
    expect(await move()).toMatchObject({ status: 'open' })
    expect(await stored(founder, collection)).toEqual(['Kept'])
  })

  test('that has failed half way can be tried again, and brings back nothing deleted since', async () => {
    const { founder, collection, home } = await newGroup()
    const { uri } = await founder.pear.createRecord({ repo: home, collection, record: {} })
    const device = deviceOf(founder)
    device.tamper = async (method, send) => {
      const response = await send()
      return method === 'importRepo' ? failure('Unavailable', 503) : response
    }
    const move = () => device.newClient().moveHome(home, { to: hosts.other.url })
    expect(await outcome(move())).toBe('Unavailable')
    await founder.pear.deleteRecord(uri)
    device.tamper = (_, send) => send()
    expect(await move()).toMatchObject({ status: 'open' })
    expect(await stored(founder, collection)).toEqual([])
  })

  test("is followed by a member's reads while their PDS still calls the dead host", async () => {
    const { founder, collection, home, clique, join } = await newGroup()
    const member = await join(hosts.stock)
    const { uri } = await founder.pear.createRecord({ clique, collection, record: {} })
    await member.newClient({ homeHost: undefined }).getRecord(uri)
    await founder.pear.moveHome(home, { to: hosts.other.url })
    await restart(hosts.homes, {})
    await hosts.homes.stop()

    const pear = member.newClient({ homeHost: undefined, plcUrl })
    expect(await pear.getRecord(uri)).toMatchObject({ uri })
    expect(await pear.countRecords({ collection, subjects: [home] })).toEqual({ count: 1 })
    expect(await outcome(pear.getRecord(`${uri}x`))).toBe('Forbidden')
    // It might have arrived.
    const written = pear.createRecord({ clique, collection, record: {} })
    expect(await outcome(written)).toBe('UpstreamFailure')
  })
})

test('homes need a homeHost that is safe to call', async () => {
  const { agent } = await newAccount(hosts.stock)
  for (const options of [{ homeHost: 'ftp://localhost' }, { homeHost, direct: false }])
    expect(() => new PearClient(agent, options)).toThrow(TypeError)
  for (const withPort of ['https://127.0.0.1:8443', 'http://127.0.0.1:2583'])
    expect(() => new PearClient(agent, { homeHost: withPort })).toThrow(/no port/)
  expect(await outcome(new PearClient(agent).listHomes())).toBe('NoHomeHost')
})
