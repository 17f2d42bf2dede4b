import { setTimeout as sleep } from 'node:timers/promises'
import { Secp256k1Keypair } from '@atproto/crypto'
import { PearError, splitRecordUri } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { Device } from '../support/devices.js'
import { newAccount, newCollection, outcome, useNetwork } from '../support/helpers.js'
import { appOf, moveOf, newGroup, plcData } from '../support/homes.js'
import { exportOf, rewritten } from '../support/moving.js'

const roomy = { homes: 'on', homesPerHour: 1000 }
const { hosts, plcUrl } = await useNetwork({
  homeHost: 'homes',
  hosts: { homes: { pear: roomy }, other: { pear: roomy }, third: {}, stock: { pear: false } },
})
const deviceOf = (account, options = {}) =>
  new Device(account, account.agent, { homeHost: hosts.homes.url, plcUrl, ...options })
const unavailable = () => Response.json({ error: 'Unavailable' }, { status: 503 })

describe.each(['stock', 'third'])('a new steward on %s, of a home on another host', (host) => {
  /** The device has looked for its user's homes just before they became a steward. */
  async function handedOver(options?) {
    const { founder, home, clique, collection } = await newGroup(hosts.stock, hosts.other)
    const heir = await newAccount(hosts[host])
    await founder.post('clique.addMembers', { clique: { clique }, members: [heir.did] })
    const device = deviceOf(heir, options)
    const pear = device.newClient()
    await pear.getClique(clique)
    await pear.listHomes()
    await founder.post('home.setStewards', { home, stewards: [heir.did] })
    return { heir, device, pear, home, collection }
  }

  test('writes as a steward before the client knows of it', async () => {
    const { pear, home, collection } = await handedOver()
    expect(await outcome(pear.createRecord({ repo: home, collection, record: {} }))).toBe('ok')
  })

  test("loses no replica's write before the client knows of it", async () => {
    class ToOwnHostOnly extends WebSocket {
      constructor(url) {
        if (new URL(url).host !== new URL(hosts[host].url).host) throw new Error('No socket')
        super(url)
      }
    }
    const { heir, device, pear, home, collection } = await handedOver({ WebSocket: ToOwnHostOnly })
    device.tamper = (method, send, init) =>
      /listHomes|pushWrites/.test(method) && init.redirect ? unavailable() : send()
    const replica = pear.replica(collection)
    const uri = await replica.create({ text: 'Accounts' }, { repo: home })
    await outcome(pear.sync())
    expect([replica.rejections, pear.pending]).toEqual([[], 1])
    device.tamper = (_, send) => send()
    await pear.sync()
    await pear.listHomes()
    expect(await pear.getRecord(uri)).toMatchObject({ createdBy: heir.did })
  })

  test('is not refused while the directory is away', async () => {
    const { device, home, collection } = await handedOver()
    device.tamper = (method, send) => (method === 'resolveDid' ? unavailable() : send())
    const created = device.newClient().createRecord({ repo: home, collection, record: {} })
    // A stock PDS's proxy still tells where the home is.
    expect(await outcome(created)).toBe(host === 'stock' ? 'ok' : 'UpstreamFailure')
  })
})

test("a write to an account still goes through the user's PDS", async () => {
  const [ann, owner, collection] = [
    await newAccount(hosts.stock),
    await newAccount(hosts.other),
    newCollection(),
  ]
  await owner.pear.addPermission({ collection, grantees: [ann.did], role: 'writer' })
  const device = deviceOf(ann)
  await device.newClient().createRecord({ repo: owner.did, collection, record: {} })
  expect(device.pdsRequests).toContain('createRecord')
})

describe('a replica of a deleted home', () => {
  test("says so if it is the user's own, and keeps its writes until it is restored", async () => {
    const [pear, collection] = [
      deviceOf(await newAccount(hosts.stock)).newClient(),
      newCollection(),
    ]
    const replica = pear.replica(collection)
    const { owner: home } = splitRecordUri(await replica.create({ text: 'Before' }))
    await pear.sync()
    await pear.deleteHome(home)
    await replica.create({ text: 'After' })
    await expect.poll(() => replica.error?.error).toBe('RepoDeactivated')
    expect([replica.status, pear.status, pear.pending]).toEqual(['error', 'error', 1])
    await pear.restoreHome(home)
    await pear.sync()
    await expect.poll(() => [replica.status, replica.list().length]).toEqual(['live', 2])
  })

  test.each(['stock', 'homes', 'third'])("stays live if it is a group's, on %s", async (host) => {
    const [pear, collection] = [
      deviceOf(await newAccount(hosts[host])).newClient(),
      newCollection(),
    ]
    const home = await pear.createHome({ collections: [collection] })
    const replica = pear.replica(collection, { subjects: [home] })
    await replica.create({ text: 'Before' }, { repo: home })
    await pear.sync()
    await pear.deleteHome(home)
    await expect.poll(() => [replica.status, replica.list()]).toEqual(['live', []])
    await replica.create({ text: 'After' }, { repo: home })
    expect(await outcome(pear.sync())).toBe('RepoDeactivated')
    await expect.poll(() => [replica.status, replica.unreachable]).toEqual(['live', [home]])
  })
})

test('a homeHost without Pear is named as the cause, and a replica keeps its writes', async () => {
  const device = deviceOf(await newAccount(hosts.stock), { homeHost: hosts.stock.url })
  const pear = device.newClient()
  const cause = { error: 'HostWithoutPear', message: expect.stringContaining('homeHost') }
  await expect(pear.createClique()).rejects.toMatchObject(cause)
  await expect(pear.listHomes()).rejects.toMatchObject(cause)
  await expect(pear.describeServer()).rejects.toMatchObject(cause)
  const replica = pear.replica(newCollection())
  await replica.create({ text: 'Kept' })
  await expect.poll(() => [pear.status, pear.error?.error]).toEqual(['error', cause.error])
  expect([pear.pending, replica.rejections]).toEqual([1, []])
})

test("an error names plcUrl when a home's host cannot be found", async () => {
  const device = deviceOf(await newAccount(hosts.third))
  const home = await device.newClient().createHome({ collections: [newCollection()] })
  device.tamper = (method, send) => (method === 'resolveDid' ? unavailable() : send())
  const pear = device.newClient()
  for (const call of [() => pear.listHomes(), () => pear.getHome(home)]) {
    const error = await call().catch((thrown) => thrown)
    expect(error).toBeInstanceOf(PearError)
    expect(error).toMatchObject({ status: 502, message: expect.stringContaining('plcUrl') })
  }
})

test('finishMove refuses keys that the new host has not given for this move', async () => {
  const { founder, home, collection, read } = await newGroup(hosts.stock, hosts.homes)
  const move = moveOf(founder, home, hosts.other)
  const terms = await move.start()
  const keys = await move.there.post('home.receiveHome', terms)
  const { did: second } = await founder.post('home.createHome', { collections: [collection] })
  const secondTerms = await moveOf(founder, second, hosts.other).start()
  const stray = (await Secp256k1Keypair.create()).did()
  for (const wrong of [
    { signingKey: stray },
    { hostKeys: [stray] },
    { receipt: 'damaged' },
    await move.there.post('home.receiveHome', secondTerms),
  ]) {
    const input = { home, ticket: terms.ticket, ...keys, ...wrong }
    expect(await outcome(founder.post('home.finishMove', input))).toBe('InvalidReceipt')
  }
  expect((await plcData(hosts.homes, home)).services.atproto_pds.endpoint).toBe(hosts.homes.url)
  await move.copy()
  await founder.post('home.finishMove', { home, ticket: terms.ticket, ...keys })
  expect(await outcome(read(move.there, 'shared'))).toBe('ok')
})

test("an own home takes no export of its user's DID that holds anything", async () => {
  const ann = await newAccount(hosts.stock)
  await ann.pear.createRecord({ collection: newCollection(), record: {} })
  const car = await rewritten(await exportOf(ann), (manifest) => ({ ...manifest, did: ann.did }))
  expect(await outcome(ann.pear.importRepo(car))).toBe('InvalidExport')
})

test('the mutes that homeHost keeps are apart from those of other apps', async () => {
  const [ann, { did }] = [await newAccount(hosts.stock), await newAccount(hosts.third)]
  const [notes, photos] = [0, 1].map(() => appOf(ann, hosts.homes, { write: [newCollection()] }))
  await notes.post('home.setJoined', { mute: [did] })
  await photos.post('home.setJoined', { unmute: [did] })
  expect(await notes.get('home.listHomes')).toEqual({ homes: [], joined: [], muted: [did] })
  expect(await photos.get('home.listHomes')).toEqual({ homes: [], joined: [] })
})

test("a role that changed while the home's host was away shows soon after it is back", async () => {
  const { founder, clique } = await newGroup(hosts.stock, hosts.homes)
  const member = await newAccount(hosts.stock)
  const giveRole = (role) =>
    founder.post('clique.addMembers', { clique: { clique }, members: [member.did], role })
  await giveRole('writer')
  const device = deviceOf(member, { WebSocket: false })
  const pear = device.newClient({ store: device.newStore() })
  await pear.getClique(clique)
  const cliques = pear.followCliques()
  const stop = cliques.subscribe(() => {})
  await expect.poll(() => cliques.current).toMatchObject([{ role: 'writer' }])
  stop()
  await giveRole('reader')
  let failed = 0
  device.tamper = (method, send) =>
    method.endsWith('listCliques') && ++failed ? unavailable() : send()
  cliques.subscribe(() => {})
  await expect.poll(() => failed).toBeGreaterThan(0)
  await sleep(200)
  expect(cliques.current).toMatchObject([{ role: 'writer' }])
  device.tamper = (_, send) => send()
  await expect.poll(() => cliques.current).toMatchObject([{ role: 'reader' }])
})

test.each([
  ['homes', 'HomeNotFound'],
  ['stock', 'InvalidRequest'],
])(
  'a plain clique of a user on %s is not handed over, and promotes nobody',
  async (host, refusal) => {
    const [owner, member] = [await newAccount(hosts[host]), await newAccount(hosts.stock)]
    const pear = deviceOf(owner).newClient()
    const clique = await pear.createClique({
      members: [member.did],
      collections: [newCollection()],
    })
    expect(await outcome(pear.handOverGroup(clique, member.did))).toBe(refusal)
    expect((await pear.getClique(clique)).members).toContainEqual(
      expect.objectContaining({ did: member.did, role: 'reader' }),
    )
  },
)

test("a group leaves its member's list when its home is deleted", async () => {
  const { founder, home, clique } = await newGroup(hosts.stock, hosts.homes)
  const member = await newAccount(hosts.stock)
  await founder.post('clique.addMembers', { clique: { clique }, members: [member.did] })
  const pear = deviceOf(member).newClient()
  await pear.getClique(clique)
  const cliques = pear.followCliques()
  cliques.subscribe(() => {})
  await expect.poll(() => cliques.current).toHaveLength(1)
  // By then the host holds the call that watches it.
  await sleep(1500)
  await founder.post('home.deleteHome', { home })
  await expect.poll(() => cliques.current).toEqual([])
})
