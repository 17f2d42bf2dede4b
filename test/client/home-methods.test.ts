// A user on a stock PDS makes the same calls as anyone else. Each row also runs for an account of a Pear host.
import { Secp256k1Keypair } from '@atproto/crypto'
import { cliqueOwner, PearClient } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import { verifyExport } from '../../src/server/upkeep/transfer/file/import-checks.js'
import { newAccount, newCollection, outcome, textOf, useNetwork } from '../support/helpers.js'

const roomy = { homes: 'on', homesPerHour: 1000, homesPerFounder: 100 }
const { hosts } = await useNetwork({
  homeHost: 'homes',
  hosts: { homes: { pear: roomy }, other: { pear: roomy }, stock: { pear: false } },
})
const friend = await newAccount(hosts.other)
const CID = 'bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku'
const all = (items) => Array.fromAsync(items)

function contextOf(user) {
  const [pear, collection] = [user.newClient(), newCollection()]
  onTestFinished(() => pear.stop())
  const collections = [collection]
  const key = { collection, rkey: 'a' }
  /** A friend's clique, with one record. */
  async function invited() {
    const clique = await friend.pear.createClique({ name: 'Trip', collections })
    await friend.pear.createRecord({ clique, collection, record: {} })
    return { clique, ...(await friend.pear.createInvite(clique)) }
  }
  return {
    user,
    pear,
    collection,
    key,
    /** No record has it yet. */
    uri: `habitat://${user.did}/${collection}/a`,
    invited,
    joined: async () => (await pear.acceptInvite((await invited()).invite)).clique,
    newClique: () => pear.createClique({ members: [friend.did] }),
    newHome: () => pear.createHome({ collections }),
    put: (n = 1) => pear.putRecord({ ...key, record: { n } }),
  }
}

type Row = (context: ReturnType<typeof contextOf>) => Promise<unknown>
const gives = async (call, expected) => expect(await call).toMatchObject(expected)
const is = async (call, expected) => expect(await call).toEqual(expected)
const fails = (call, name) => is(outcome(call), name)
const valueAt = async (pear, uri) => (await pear.getRecord(uri)).value

/** These make no home for the user. */
const WITHOUT_HOME: Record<string, Row> = {
  did: ({ pear, user }) => is(pear.did, user.did),
  status: ({ pear }) => is(pear.status, 'stopped'),
  transact: ({ pear }) =>
    is(
      pear.transact(() => 'nothing'),
      'nothing',
    ),
  extendCliques: ({ pear, collection }) => fails(pear.extendCliques([collection]), 'ok'),
  pending: ({ pear }) => is(pear.pending, 0),
  error: ({ pear }) => is(pear.error, undefined),
  retryAt: ({ pear }) => is(pear.retryAt, undefined),
  hasPear: ({ pear, user }) => is(pear.hasPear(), user.host !== hosts.stock),
  describeServer: ({ pear }) => gives(pear.describeServer(), { homes: 'on' }),
  describeRepo: ({ pear }) =>
    gives(pear.describeRepo(), {
      handle: expect.any(String),
      didDoc: { id: expect.any(String) },
      collections: expect.toSatisfy((list) => list.every(({ nsid }) => nsid)),
      usage: { bytes: expect.any(Number) },
    }),
  async exportRepo({ pear }) {
    const response = await pear.exportRepo()
    expect(response.headers.get('content-type')).toBe('application/vnd.ipld.car')
    await verifyExport(response.body, (await pear.describeRepo()).did)
  },
  getRecord: ({ pear, uri }) => fails(pear.getRecord(uri), 'RecordNotFound'),
  listRecords: ({ pear, collection }) => is(pear.listRecords({ collection }), { records: [] }),
  records: ({ pear, collection }) => is(all(pear.records({ collection })), []),
  queryRecords: ({ pear, collection }) => is(pear.queryRecords({ collection }), { records: [] }),
  query: ({ pear, collection }) => is(all(pear.query({ collection, subjects: [pear.did] })), []),
  countRecords: ({ pear, collection }) => is(pear.countRecords({ collection }), { count: 0 }),
  async listChanges({ pear, collection }) {
    const { changes } = await pear.listChanges({ collection })
    expect(changes.filter(({ action }) => action !== 'reset')).toEqual([])
  },
  configureCollection: ({ pear, collection }) =>
    is(pear.configureCollection({ collection }), {
      keepVersions: 0,
      indexes: [],
      isBuilding: false,
    }),
  versions: ({ pear, uri }) => is(all(pear.versions(uri)), []),
  deletedRecords: ({ pear, collection }) => is(all(pear.deletedRecords({ collection })), []),
  getBlob: ({ pear }) => fails(pear.getBlob(pear.did, CID), 'BlobNotFound'),
  getBlobUrl: ({ pear }) => fails(pear.getBlobUrl(pear.did, CID), 'BlobNotFound'),
  permissions: ({ pear, collection }) => is(all(pear.permissions({ collection })), []),
  async checkPermission({ pear, uri }) {
    await is(pear.checkPermission({ uri, did: friend.did }), { allowed: false })
    await gives(pear.checkPermission({ uri, did: pear.did }), { allowed: true })
  },
  listAccess: ({ pear, collection }) => gives(pear.listAccess({ collection }), { refused: [] }),
  listReach: ({ pear }) => gives(pear.listReach({ did: hosts.other.did }), { reach: [] }),
  blocked: ({ pear }) => is(all(pear.blocked()), []),
  listAccessLog: ({ pear, uri }) => gives(pear.listAccessLog({ uri }), { events: [] }),
  accessLog: ({ pear, uri }) => is(all(pear.accessLog({ uri })), []),
  describeInvite: async ({ pear, invited }) =>
    gives(pear.describeInvite((await invited()).invite), { name: 'Trip' }),
  acceptInvite: async ({ pear, joined }) =>
    is(friend.pear.isMember(await joined(), pear.did), true),
  members: async ({ pear, joined }) =>
    expect(await all(pear.members(await joined()))).toContain(pear.did),
  isMember: async ({ pear, joined }) => is(pear.isMember(await joined(), friend.did), true),
  getClique: async ({ pear, joined }) => gives(pear.getClique(await joined()), { name: 'Trip' }),
  async cliques({ pear, joined }) {
    const clique = await joined()
    expect(await all(pear.cliques())).toContainEqual(expect.objectContaining({ clique }))
  },
  async followClique({ pear, joined }) {
    const live = pear.followClique(await joined())
    live.subscribe(() => {})
    await expect.poll(() => live.current?.name).toBe('Trip')
  },
  async followCliques({ pear, joined }) {
    const [clique, live] = [await joined(), pear.followCliques()]
    live.subscribe(() => {})
    await expect.poll(() => live.current?.map((one) => one.clique)).toContain(clique)
  },
  async leaveClique({ pear, joined }) {
    const clique = await joined()
    await pear.leaveClique(clique)
    await is(friend.pear.isMember(clique, pear.did), false)
  },
  async shares({ pear, collection, joined }) {
    await is(all(pear.shares({ collection })), [])
    await joined()
    const share = { did: friend.did, collection, muted: false }
    await is(all(pear.shares({ collection })), [share])
    expect(await all(pear.shares())).toContainEqual(share)
  },
  async setMuted({ user, pear, collection, joined }) {
    const clique = await joined()
    const seenBy = async (client) => [
      (await all(client.records({ collection }))).length,
      (await all(client.records({ collection, subjects: [friend.did] }))).length,
      (await all(client.cliques())).some((one) => one.clique === clique),
      (await all(client.shares({ collection })))[0].muted,
    ]
    for (const muted of [true, false]) {
      await pear.setMuted(friend.did, muted)
      for (const client of [pear, user.newClient()])
        await is(seenBy(client), [muted ? 0 : 1, 1, !muted, muted])
    }
  },
  async replica({ pear, collection, joined }) {
    await joined()
    const replica = pear.replica(collection)
    await expect.poll(() => replica.list().length).toBe(1)
  },
  async subscribe({ pear, collection }) {
    const seen = []
    pear.subscribe(() => seen.push(pear.status))
    pear.replica(collection)
    await expect.poll(() => seen).toContain('live')
  },
  async stop({ pear, collection }) {
    await pear.replica(collection).sync()
    pear.stop()
    await expect.poll(() => pear.status).toBe('stopped')
  },
  async clear({ pear, collection, joined }) {
    await joined()
    const replica = pear.replica(collection)
    await replica.sync()
    await pear.clear()
    await is(replica.list(), [])
  },
  forgetCliques: ({ pear }) => is(pear.forgetCliques(), undefined),
  createHome: async ({ newHome }) => expect(await newHome()).toMatch(/^did:plc:/),
  async createGroup({ pear, collection }) {
    const group = await pear.createGroup({ name: 'Choir', collections: [collection] })
    await gives(pear.getHome(cliqueOwner(group)), { name: 'Choir', stewards: [pear.did] })
  },
  async handOverGroup({ pear, collection }) {
    const group = await pear.createGroup({ name: 'Choir', collections: [collection] })
    await pear.handOverGroup(group, friend.did)
    await gives(pear.getClique(group), { role: 'manager', isOwner: false })
    await gives(friend.pear.getClique(group), { role: 'manager', isOwner: true })
  },
  async presence({ user, pear, joined }) {
    const clique = await joined()
    const rooms = [pear, user.newClient()].map((client) => client.presence(clique))
    onTestFinished(() => rooms.forEach((room) => room.stop()))
    rooms[0].set({ page: 1 })
    await expect.poll(() => rooms[1].current).toMatchObject([{ did: user.did, state: { page: 1 } }])
  },
  getHome: async ({ pear, newHome }) => gives(pear.getHome(await newHome()), { status: 'open' }),
  async listHomes({ pear, newHome }) {
    const did = await newHome()
    expect(await pear.listHomes()).toContainEqual(expect.objectContaining({ did }))
  },
  updateHome: async ({ pear, newHome }) =>
    gives(pear.updateHome(await newHome(), { name: 'Club' }), { name: 'Club' }),
  async setStewards({ pear, newHome }) {
    const repo = await newHome()
    await pear.createClique({ repo, members: [friend.did] })
    await gives(pear.setStewards(repo, [friend.did]), { stewards: [friend.did] })
  },
  deleteHome: async ({ pear, newHome }) =>
    gives(pear.deleteHome(await newHome()), { status: 'deleted' }),
  async restoreHome({ pear, newHome }) {
    const { did } = await pear.deleteHome(await newHome())
    await gives(pear.restoreHome(did), { status: 'open' })
  },
  async setRotationKey({ pear, newHome }) {
    const key = (await Secp256k1Keypair.create()).did()
    await gives(pear.setRotationKey(await newHome(), key), { rotationKeys: [{ key }] })
  },
  moveHome: async ({ pear, newHome }) =>
    gives(pear.moveHome(await newHome(), { to: hosts.other.url }), { status: 'open' }),
}

const WITH_HOME: Record<string, Row> = {
  describeDocument: ({ pear, put, uri }) =>
    put().then(() => gives(pear.describeDocument(uri), { bytes: 0 })),
  rewindDocument: ({ pear, put, uri }) =>
    put().then(() => fails(pear.rewindDocument(uri, 1), 'VersionNotFound')),
  async createRecord({ pear, key, uri }) {
    await pear.createRecord({ ...key, record: { n: 1 } })
    await gives(valueAt(pear, uri), { n: 1 })
  },
  putRecord: async ({ pear, put }) => gives(valueAt(pear, (await put()).uri), { n: 1 }),
  async patchRecord({ pear, uri, put }) {
    await fails(pear.patchRecord(uri, { set: { n: 2 } }), 'RecordNotFound')
    await put()
    await pear.patchRecord(uri, { set: { n: 2 } })
    await gives(valueAt(pear, uri), { n: 2 })
  },
  async update({ pear, uri, put }) {
    await fails(
      pear.update(uri, () => ({})),
      'RecordNotFound',
    )
    await put()
    await pear.update(uri, ({ n }) => ({ n: n + 1 }))
    await gives(valueAt(pear, uri), { n: 2 })
  },
  async deleteRecord({ pear, uri, put }) {
    await pear.deleteRecord(uri)
    await put()
    await pear.deleteRecord(uri)
    await fails(pear.getRecord(uri), 'RecordNotFound')
  },
  async applyWrites({ pear, key, uri }) {
    await pear.applyWrites([{ create: { ...key, record: { n: 1 } } }])
    await gives(valueAt(pear, uri), { n: 1 })
  },
  async restoreVersion({ pear, collection, uri, put }) {
    await pear.configureCollection({ collection, keepVersions: 5 })
    const { cid } = await put(1)
    await put(2)
    await pear.restoreVersion(uri, cid)
    await gives(valueAt(pear, uri), { n: 1 })
  },
  purgeVersions: ({ pear, collection }) => is(pear.purgeVersions({ collection }), undefined),
  async uploadBlob({ pear, key }) {
    const blob = await pear.uploadBlob(new Blob(['bytes']))
    await pear.putRecord({ ...key, record: { blob } })
    await is(textOf(pear.getBlob(pear.did, blob.ref.$link)), 'bytes')
  },
  async importRepo({ pear }) {
    const car = await (await pear.exportRepo()).blob()
    await gives(pear.importRepo(car), { records: expect.any(Number) })
  },
  async addPermission({ pear, collection, put }) {
    await pear.addPermission({ collection, grantees: [friend.did] })
    await gives(valueAt(friend.pear, (await put()).uri), { n: 1 })
  },
  async removePermission({ pear, collection }) {
    await pear.removePermission({ collection, grantees: [friend.did] })
    await is(all(pear.permissions({ collection })), [])
  },
  async setBlocked({ pear }) {
    await pear.setBlocked(friend.did, true)
    await gives(all(pear.blocked()), [{ did: friend.did }])
    await pear.setBlocked(friend.did, false)
  },
  async sync({ pear, collection }) {
    const uri = await pear.replica(collection).create({ n: 1 })
    await pear.sync()
    await gives(valueAt(pear, uri), { n: 1 })
  },
  createClique: async ({ pear, newClique }) =>
    gives(pear.getClique(await newClique()), { isOwner: true }),
  async updateClique({ pear, newClique }) {
    const clique = await newClique()
    await pear.updateClique(clique, { name: 'Ours' })
    await gives(pear.getClique(clique), { name: 'Ours' })
  },
  async deleteClique({ pear, newClique }) {
    const clique = await newClique()
    await pear.deleteClique(clique)
    await fails(pear.getClique(clique), 'CliqueNotFound')
  },
  async addMembers({ pear }) {
    const clique = await pear.createClique()
    await pear.addMembers(clique, [friend.did])
    await is(pear.isMember(clique, friend.did), true)
  },
  async removeMembers({ pear, newClique }) {
    const clique = await newClique()
    await pear.removeMembers(clique, [friend.did])
    await is(pear.isMember(clique, friend.did), false)
  },
  async createInvite({ pear, newClique }) {
    const clique = await newClique()
    await gives(friend.pear.describeInvite((await pear.createInvite(clique)).invite), { clique })
  },
  async listInvites({ pear, newClique }) {
    const clique = await newClique()
    const { id } = await pear.createInvite(clique)
    await gives(pear.listInvites(clique), [{ id }])
  },
  async revokeInvite({ pear, newClique }) {
    const clique = await newClique()
    await pear.revokeInvite(clique, (await pear.createInvite(clique)).id)
    await is(pear.listInvites(clique), [])
  },
}

test('every public member of the client has a row', () => {
  const names = []
  for (let one = PearClient.prototype; one !== Object.prototype; one = Object.getPrototypeOf(one))
    names.push(...Object.getOwnPropertyNames(one).filter((name) => name !== 'constructor'))
  expect([...Object.keys(WITHOUT_HOME), ...Object.keys(WITH_HOME)].sort()).toEqual(names.sort())
})

const [onPear, homeless, settled] = [
  await newAccount(hosts.other),
  await newAccount(hosts.stock),
  await newAccount(hosts.stock),
]
await settled.pear.createRecord({ collection: newCollection(), record: {} })

describe.each([
  ['an account of a Pear host', onPear],
  ['a user on a stock PDS with a home', settled],
])('%s', (_, user) => {
  test.each(Object.entries({ ...WITHOUT_HOME, ...WITH_HOME }))('%s', async (_name, row) => {
    expect.hasAssertions()
    await row(contextOf(user))
  })
})

describe('a user on a stock PDS with no home yet', () => {
  test.each(Object.entries(WITHOUT_HOME))('%s, which makes none', async (_, row) => {
    const ownHomes = async () => (await homeless.pear.listHomes()).filter(({ isOwn }) => isOwn)
    await row(contextOf(homeless))
    expect(await ownHomes()).toEqual([])
  })

  test.each(Object.entries(WITH_HOME))('%s', async (_, row) => {
    expect.hasAssertions()
    await row(contextOf(await newAccount(hosts.stock)))
  })
})
