// What owners are told of who reaches their data, and the calls with which they manage it.
import { expect, test } from 'vitest'
import {
  get,
  inMs,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { appOf, newGroup } from '../../support/homes.js'
import { allPages, setBlocked } from '../../support/people.js'

const { hosts, clock } = await useNetwork({
  hosts: {
    main: { pear: { homes: 'on', encryptionKey: 'ab'.repeat(32) } },
    other: {},
    stock: { pear: false },
  },
})
const { main, other, stock } = hosts
const HOUR = 3_600_000

async function family() {
  const [owner, bob, carol] = [
    await newAccount(main),
    await newAccount(main),
    await newAccount(main),
  ]
  const collection = newCollection()
  const clique = await owner.pear.createClique({ name: 'Family', members: [bob.did, carol.did] })
  const { uri } = await owner.pear.putRecord({ collection, rkey: 'a', record: { n: 1 } })
  const allow = (grantee, more = {}) =>
    owner.pear.addPermission({ collection, grantees: [grantee], ...more })
  const accessOf = async ({ did }) => {
    const { people, refused } = await allPages(owner, 'permissions.listAccess', {
      collection,
      rkey: 'a',
    })
    return [...people, ...refused].find((one) => one.did === did)
  }
  return { owner, bob, carol, collection, clique, uri, allow, accessOf }
}

test("a deny on the collection is not shown for someone whom the record's own entry lets in", async () => {
  const { bob, clique, allow, accessOf } = await family()
  await allow(clique, { rkey: 'a', role: 'writer' })
  await allow(bob.did, { effect: 'deny' })
  expect(await accessOf(bob)).toMatchObject({
    role: 'reader',
    canChange: false,
    reason: 'record',
    decidedBy: { grantee: clique },
  })
})

test('an expiry is given only if it changes something, and with what follows', async () => {
  const { bob, carol, allow, accessOf } = await family()
  const [soon, late] = [inMs(HOUR, clock), inMs(2 * HOUR, clock)]
  await allow(bob.did)
  await allow(bob.did, { rkey: 'a', expiresAt: soon })
  expect(await accessOf(bob)).not.toHaveProperty('until')
  await allow(bob.did, { rkey: 'a', expiresAt: soon, role: 'writer' })
  expect(await accessOf(bob)).toMatchObject({ role: 'writer', until: soon, nextRole: 'reader' })
  await allow(carol.did, { expiresAt: late })
  await allow(carol.did, { rkey: 'a', expiresAt: soon })
  expect(await accessOf(carol)).toMatchObject({ until: late })
  expect(await accessOf(carol)).not.toHaveProperty('nextRole')
})

test('anyone has a line of its own, with the blocked as its exceptions', async () => {
  const { owner, bob, collection, allow } = await family()
  await allow('anyone')
  await setBlocked(owner, bob, true)
  expect(await allPages(owner, 'permissions.listAccess', { collection })).toMatchObject({
    people: [{ did: owner.did, reason: 'owner' }],
    refused: [{ did: bob.did, reason: 'blocked' }],
    anyone: { role: 'reader' },
  })
  expect(await allPages(owner, 'permissions.listReach', { did: bob.did })).toMatchObject({
    standing: 'blocked',
    reach: [],
  })
})

test('reach has empty collections, and cliques that open nothing yet', async () => {
  const { owner, bob, collection, clique } = await family()
  const empty = newCollection()
  await owner.pear.addPermission({ collection: empty, grantees: [clique] })
  const team = await owner.pear.createClique({ name: 'Team', collections: [collection] })
  await owner.pear.addMembers(team, [bob.did], 'contributor')
  const { reach, cliques } = await allPages(owner, 'permissions.listReach', {
    did: bob.handle,
    limit: 1,
  })
  expect(reach).toMatchObject([{ collection: empty, clique, role: 'reader' }])
  expect(cliques.sort((a, b) => a.name.localeCompare(b.name))).toEqual([
    { clique, name: 'Family', role: 'reader', collections: [] },
    { clique: team, name: 'Team', role: 'contributor', collections: [collection] },
  ])
  expect(
    (await allPages(owner, 'permissions.listPermissions', { grantee: clique })).permissions,
  ).toMatchObject([{ collection: empty, rkey: '' }])
})

test('a clique whose host is down is named, and is not left out in silence', async () => {
  const { owner, bob, collection, allow, accessOf } = await family()
  const foreign = await (
    await newAccount(other)
  ).pear.createClique({ members: [owner.did, bob.did] })
  await allow(foreign)
  expect(await accessOf(bob)).toMatchObject({ role: 'reader' })
  await other.stop()
  const answers = await Promise.all([
    allPages(owner, 'permissions.listAccess', { collection }),
    allPages(owner, 'permissions.listReach', { did: bob.did }),
  ]).finally(() => other.start())
  expect(answers.map(({ unreachable }) => unreachable)).toEqual([[foreign], [foreign]])
})

test("a home lists its stewards in the owner's place, and a confined app learns of no other collection", async () => {
  const { founder, member, home, collection, keyOf } = await newGroup(stock, main)
  const { people } = await founder.get('permissions.listAccess', keyOf('private'))
  expect(people).toMatchObject([{ did: founder.did, reason: 'steward' }])
  const added = newCollection()
  await appOf(founder.account, main, { share: [collection, added] }).post('home.updateHome', {
    home,
    addCollections: [added],
  })
  const calls = [
    founder.get('permissions.listReach', { repo: home, did: member.did }),
    founder.get('permissions.listBlocked', { repo: home }),
    founder.get('permissions.listAccess', { repo: home, collection: added }),
    founder.get('repo.listDeleted', { repo: home, collection: added }),
    founder.post('permissions.setBlocked', { repo: home, did: member.did, blocked: false }),
  ]
  expect(new Set(await Promise.all(calls.map(outcome)))).toEqual(new Set(['ScopeMissing']))
})

test('removePermission with only undoes that one share, and by default goes as far as it did', async () => {
  const { owner, bob, collection, clique, uri, allow } = await family()
  const remove = (more) =>
    post(owner, 'permissions.removePermission', { collection, grantee: { clique }, ...more })
  const entries = async () =>
    (await get(owner, 'permissions.listPermissions', { collection })).json.permissions.map(
      ({ rkey, effect }) => `${effect} ${rkey}`,
    )
  await allow(clique, { rkey: 'a' })
  await allow(clique)
  await remove({ only: true })
  expect({ entries: await entries(), read: await reads(bob, uri) }).toEqual({
    entries: ['allow a'],
    read: 'ok',
  })
  await allow(clique)
  await remove({ only: true, rkey: 'a' })
  expect(await entries()).toEqual(['allow '])
  await allow(clique, { rkey: 'a' })
  await remove({})
  expect(await entries()).toEqual([])
})

test('deleted records are listed with their last value, until they are restored or purged', async () => {
  const { owner, collection } = await family()
  await owner.pear.configureCollection({ collection, keepVersions: 5 })
  for (const rkey of ['b', 'c', 'd', 'b']) {
    await owner.pear.putRecord({ collection, rkey, record: { rkey } })
    await owner.pear.deleteRecord({ collection, rkey })
  }
  const deleted = async () =>
    (await allPages(owner, 'repo.listDeleted', { collection, limit: 1 })).records
  const records = await deleted()
  expect(records.map(({ value }) => value.rkey)).toEqual(['b', 'd', 'c'])
  await owner.pear.restoreVersion(records[0].uri, records[0].cid)
  await post(owner, 'repo.purgeVersions', { collection, rkey: 'd' })
  expect(await deleted()).toMatchObject([{ value: { rkey: 'c' }, deletedBy: owner.did }])
})

test('the log is filtered by person and by record, and keeps the name of a deleted clique', async () => {
  const { owner, bob, carol, clique, uri, allow } = await family()
  await allow(clique, { rkey: 'a' })
  for (const reader of [bob, carol]) await reader.pear.getRecord(uri)
  await owner.pear.deleteClique(clique)
  const log = (filter) => allPages(owner, 'permissions.listAccessLog', { ...filter, limit: 1 })
  const actions = async (filter) => (await log(filter)).events.map(({ action }) => action).sort()
  expect(await actions({ did: bob.did })).toEqual(['addMember', 'read'])
  expect(await actions({ uri })).toEqual(['allow', 'read', 'read', 'removeAllow'])
  expect(await actions({ uri, did: carol.did })).toEqual(['read'])
  expect((await log({ uri: clique })).cliques[0]).toEqual({
    clique,
    name: 'Family',
    isDeleted: true,
  })
})
