import { startNetwork } from 'pear-pds/testing'
import { describe, expect, test } from 'vitest'
import {
  admin,
  bytesOf,
  deleteAccount,
  http,
  index,
  newAccount,
  newCollection,
  outcome,
  reads,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { Traveller, exportOf } from '../../support/moving.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, clock, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy', 'ann'], pear: { blobGraceSeconds: 2, historySeconds: 1 } },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, ann, bob, dave } = accounts
const versions = (who, uri) => Array.fromAsync(who.pear.versions(uri, { limit: 2 }))
const texts = async (who, uri) => (await versions(who, uri)).map(({ value }) => value?.text)
const bytesUsed = async (owner) => (await owner.pear.describeRepo()).usage.bytes

async function kept(owner = alice, keepVersions = 20) {
  const collection = newCollection()
  await owner.pear.configureCollection({ collection, keepVersions })
  const uri = `habitat://${owner.did}/${collection}/3kaaaaaaaaaaa`
  return {
    collection,
    uri,
    put: (text, more) => owner.pear.putRecord({ uri, record: { text, ...more } }),
  }
}

describe.each([
  ["the owner's host", amy],
  ['another Pear host', bob],
  ['a stock PDS', dave],
])('a writer on %s', (_, member) => {
  test('lists versions, reads as of a time, and undoes a mistake', async () => {
    const { collection, uri } = await newTeam(alice, [member, 'writer'], [ann, 'contributor'])
    await alice.pear.configureCollection({ collection, keepVersions: 10 })
    const photo = await alice.pear.uploadBlob(bytesOf(`photo for ${member.did}`))
    await alice.pear.patchRecord(uri, { set: { text: 'Oat milk', photo } })
    await member.pear.putRecord({ uri, record: { text: 'Oops' } })
    const all = await versions(member, uri)
    expect(all.map(({ value, by }) => [value.text, by])).toEqual([
      ['Oops', member.did],
      ['Oat milk', alice.did],
      ['Milk', alice.did],
    ])
    expect((await member.pear.getRecord(uri, { asOf: all[1].at })).cid).toBe(all[1].cid)
    expect(await outcome(member.pear.getRecord(uri, { asOf: '2001-01-01T00:00:00Z' }))).toBe(
      'RecordNotFound',
    )
    expect(await textOf(member.pear.getBlob(uri, photo.ref.$link))).toContain('photo')

    const tries = [
      versions(ann, uri),
      ann.pear.getRecord(uri, { asOf: all[1].at }),
      ann.pear.restoreVersion(uri, all[1].cid),
      ann.pear.getBlob(uri, photo.ref.$link),
    ]
    expect(await Promise.all(tries.map(outcome))).toEqual(tries.map(() => 'Forbidden'))
    await member.pear.restoreVersion(uri, all[1].cid)
    expect(await ann.pear.getRecord(uri)).toMatchObject({ cid: all[1].cid, updatedBy: member.did })
  })
})

test('sharing never reveals what was edited out before', async () => {
  const { collection, uri, put } = await kept()
  const [team, barred] = [await alice.pear.createClique(), await alice.pear.createClique()]
  const secret = await put('before the grant')
  await alice.pear.addPermission({ collection, grantees: [team], role: 'writer' })
  await put('before joining')
  await alice.pear.addMembers(team, [amy.did], 'writer')
  await put('one')
  await alice.pear.addPermission({ uri, grantees: [amy.did], effect: 'deny' })
  await put('while denied')
  await alice.pear.removePermission({ uri, grantees: [amy.did], effect: 'deny' })
  await put('two')
  await alice.pear.addMembers(barred, [amy.did])
  await alice.pear.addPermission({ uri, grantees: [barred], effect: 'deny' })
  await put('while in a denied clique')
  await alice.pear.removeMembers(barred, [amy.did])
  clock.advance(5)
  await put('three')
  expect(await texts(amy, uri)).toEqual(['three', 'two', 'one'])
  expect(await outcome(amy.pear.restoreVersion(uri, secret.cid))).toBe('VersionNotFound')

  // The feed's history goes, and the lifted deny must not go with it.
  clock.advance(1100)
  await hosts.home.pear.sweep()
  expect({
    memberSees: await texts(amy, uri),
    ownerCount: (await texts(alice, uri)).length,
  }).toEqual({ memberSees: ['three', 'two', 'one'], ownerCount: 7 })
  await alice.pear.configureCollection({ collection, keepVersions: 0 })
  await put('four')
  clock.advance(1100)
  await hosts.home.pear.sweep()
  expect(await texts(amy, uri)).not.toContain('while denied')
})

describe('a writer who joins later', () => {
  async function joinedLate(writer) {
    const { collection, clique, uri } = await newTeam(alice)
    await alice.pear.configureCollection({ collection, keepVersions: 5 })
    const { cid } = await alice.pear.patchRecord(uri, { set: { text: 'Oat milk' } })
    await alice.pear.addMembers(clique, [writer.did], 'writer')
    return { uri, cid }
  }

  test.each([
    ["the owner's host", amy],
    ['another Pear host', bob],
  ])('undoes their first edit from %s, and sees nothing before it', async (_, writer) => {
    const { uri, cid } = await joinedLate(writer)
    expect(await texts(writer, uri)).toEqual(['Oat milk'])
    await writer.pear.patchRecord(uri, { set: { text: 'Oops' } })
    expect(await texts(writer, uri)).toEqual(['Oops', 'Oat milk'])
    await alice.pear.patchRecord(uri, { set: { text: 'Tea' } })
    await writer.pear.restoreVersion(uri, cid)
    expect(await texts(writer, uri)).toEqual(['Oat milk', 'Tea', 'Oops', 'Oat milk'])
  })

  test('does not see the value that the owner replaced in the write that shared it', async () => {
    const { collection, uri, put } = await kept()
    const clique = await alice.pear.createClique({ collections: [collection] })
    await alice.pear.addMembers(clique, [amy.did], 'writer')
    await put('secret')
    await alice.pear.putRecord({ uri, record: { text: 'clean' }, grantees: [clique] })
    await alice.pear.addPermission({ uri, grantees: [clique], role: 'writer' })
    expect(await texts(amy, uri)).toEqual(['clean'])
  })
})

test('a deleted record comes back with its photo, and with no entries', async () => {
  const { uri, put } = await kept()
  const photo = await alice.pear.uploadBlob(bytesOf('kept photo'))
  const { cid } = await put('one', { photo })
  await alice.pear.addPermission({ uri, grantees: [amy.did] })
  await alice.pear.deleteRecord(uri)
  clock.advance(2100)
  await hosts.home.pear.sweep()
  expect(await texts(alice, uri)).toEqual([undefined, 'one'])
  await alice.pear.restoreVersion(uri, cid)
  expect({
    read: await reads(amy, uri),
    photo: await textOf(alice.pear.getBlob(uri, photo.ref.$link)),
  }).toEqual({ read: 'Forbidden', photo: 'kept photo' })
})

test('versions are off at first, are bounded, count toward the quota, and can be purged', async () => {
  const owner = await newAccount(hosts.home)
  const { collection, uri, put } = await kept(owner, 0)
  for (const text of 'ab') await put(text)
  const one = await bytesUsed(owner)
  expect(await texts(owner, uri)).toEqual(['b'])
  await owner.pear.configureCollection({ collection, keepVersions: 2 })
  for (const text of 'cde') await put(text)
  expect({ texts: await texts(owner, uri), bytes: await bytesUsed(owner) }).toEqual({
    texts: ['e', 'd', 'c'],
    bytes: 3 * one,
  })
  expect((await cli(['doctor'], hosts.home.env)).code).toBe(0)
  await owner.pear.purgeVersions(uri)
  expect({ texts: await texts(owner, uri), bytes: await bytesUsed(owner) }).toEqual({
    texts: ['e'],
    bytes: one,
  })
  await put('f')
  await deleteAccount(owner)
  expect(await runSql(hosts.home, `select * from version where owner = '${owner.did}'`)).toEqual([])
})

test('a takedown covers versions, also after the record is deleted', async () => {
  const { uri, put } = await kept()
  const setTakedown = (applied) =>
    http(hosts.home, admin(hosts.home), 'operator.setRecordTakedown', { body: { uri, applied } })
  const { cid } = await put('taken down')
  await put('taken down too')
  await setTakedown(true)
  await alice.pear.deleteRecord(uri)
  expect({
    texts: await texts(alice, uri),
    restore: await outcome(alice.pear.restoreVersion(uri, cid)),
  }).toEqual({ texts: [], restore: 'VersionNotFound' })
  expect((await exportOf(alice)).includes('taken down')).toBe(false)
  await setTakedown(false)
  expect(await texts(alice, uri)).toHaveLength(3)
})

test('versions, their blobs and the settings move with the account, and a purge moves back', async () => {
  // An import takes no time from the future, and this file's hosts are ahead.
  await using network = await startNetwork({ hosts: { from: {}, to: {} } })
  const { from, to } = network.hosts
  const owner = await newAccount(from)
  const traveller = new Traveller(owner)
  const { collection, uri, put } = await kept(owner)
  await index(owner, collection, ['text'])
  const photo = await owner.pear.uploadBlob(bytesOf('old photo'))
  await put('\ufeffone', { photo })
  await put('two')
  const before = await versions(owner, uri)
  await traveller.moveTo(to)
  expect({
    versions: await versions(owner, uri),
    photo: await textOf(owner.pear.getBlob(uri, photo.ref.$link)),
  }).toEqual({ versions: before, photo: 'old photo' })
  await expect
    .poll(() => owner.pear.configureCollection({ collection }))
    .toEqual({ keepVersions: 20, indexes: ['text'], isBuilding: false })
  await owner.pear.purgeVersions({ collection })
  await traveller.moveTo(from)
  expect(await texts(owner, uri)).toEqual(['two'])
})
