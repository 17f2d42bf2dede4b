// What a member can and cannot do to the history of a record.
import { TID } from '@atproto/common-web'
import { describe, expect, test } from 'vitest'
import { bytesOf, newAccount, outcome, post, reads, useNetwork } from '../../support/helpers.js'
import { arriveAt, exportOf, switchOver, Traveller } from '../../support/moving.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'eve', 'carol'] },
    small: { accounts: ['sam'], pear: { writerBytes: 4500, encryptionKey: '12'.repeat(32) } },
    spare: {},
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, eve, carol, sam, bob, dave } = accounts
const versions = (who, uri) => Array.fromAsync(who.pear.versions(uri))
const texts = async (who, uri) => (await versions(who, uri)).map(({ value }) => value?.text)
const put = (who, uri, text) => who.pear.putRecord({ uri, record: { text } })
const rkeyOf = (uri) => uri.split('/').at(-1)

async function versionedTeam(keepVersions, owner, ...members) {
  const team = await newTeam(owner, ...members)
  await owner.pear.configureCollection({ collection: team.collection, keepVersions })
  return { ...team, cid: (await owner.pear.getRecord(team.uri)).cid }
}

async function push(who, owner, collection, writes) {
  const numbered = writes.map((write, i) => ({ n: i + 1, collection, ...write }))
  const body = { repo: owner.did, client: TID.nextStr(), writes: numbered }
  return (await post(who, 'sync.pushWrites', body)).json
}

async function textsAfterDays(days, uri, collection) {
  const change = `held_until = held_until - ${days * 86_400_000}`
  await runSql(
    hosts.home,
    `update version set ${change} where collection = '${collection}' and held_until > 0`,
  )
  await hosts.home.pear.sweep()
  return texts(alice, uri)
}

describe('retention', () => {
  test("a flood on a hold's last day starts it again", async () => {
    const { uri, collection } = await versionedTeam(3, alice, [eve, 'writer'])
    await put(eve, uri, 'a')
    await textsAfterDays(29, uri, collection)
    for (const text of 'bcde') await put(eve, uri, text)
    expect(await textsAfterDays(2, uri, collection)).toContain('Milk')
  })

  test('saving the same value again makes no version', async () => {
    const { uri } = await versionedTeam(3, alice)
    for (const text of ['Draft', ...Array(5).fill('Final')]) await put(alice, uri, text)
    expect(await texts(alice, uri)).toEqual(['Final', 'Draft', 'Milk'])
  })

  test("saving someone's value again does not make it one's own", async () => {
    const { uri } = await versionedTeam(1, alice, [eve, 'writer'])
    for (const text of ['Milk', 'a', 'b', 'c']) await put(eve, uri, text)
    expect(await texts(alice, uri)).toEqual(['c', 'b', 'Milk'])
  })

  test('a grant that comes with an unchanged value reaches the feed', async () => {
    const { uri, collection } = await versionedTeam(3, alice, [eve, 'reader'])
    const params = { collection, subjects: [alice.did] }
    await alice.pear.createRecord({ collection, record: {}, grantees: [carol.did] })
    const { cursor } = await carol.pear.listChanges(params)
    await alice.pear.putRecord({ uri, record: { text: 'Milk' }, grantees: [carol.did] })
    const { changes } = await carol.pear.listChanges({ ...params, cursor })
    expect(changes).toMatchObject([{ action: 'put', uri }])
  })

  test("a writer's flood pushes out only their own versions", async () => {
    const { uri, collection } = await versionedTeam(20, alice, [eve, 'writer'])
    await put(alice, uri, 'Oat milk')
    const flood = Array.from({ length: 30 }, (_, i) => ({
      action: 'put',
      rkey: rkeyOf(uri),
      record: { text: `spam ${i}` },
    }))
    expect(await push(eve, alice, collection, flood)).toEqual({ through: 30, refused: [] })
    expect((await texts(alice, uri)).slice(20)).toEqual(['spam 9', 'Oat milk', 'Milk'])
  })

  test("a member's value that the owner replaces is held, until the owner purges it", async () => {
    const { uri } = await versionedTeam(1, alice, [eve, 'writer'])
    await put(eve, uri, 'Tea')
    for (const text of 'abc') await put(alice, uri, text)
    expect(await texts(alice, uri)).toEqual(['c', 'b', 'Tea', 'Milk'])
    await alice.pear.purgeVersions(uri)
    expect(await texts(alice, uri)).toEqual(['c'])
  })

  test('a hold lasts 30 days, and then only keepVersions stay', async () => {
    const { uri, collection } = await versionedTeam(2, alice, [eve, 'writer'])
    for (const [who, text] of [
      [eve, 'a'],
      [alice, 'b'],
      [eve, 'c'],
    ])
      await put(who, uri, text)
    expect(await textsAfterDays(29, uri, collection)).toEqual(['c', 'b', 'a', 'Milk'])
    expect(await textsAfterDays(1, uri, collection)).toEqual(['c', 'b', 'a'])
    expect((await cli(['doctor'], hosts.home.env)).code).toBe(0)
  })
})

describe('a deleted record', () => {
  test("its key is closed to another clique's members, and open to its own", async () => {
    const { uri, collection, clique } = await versionedTeam(5, alice, [carol, 'contributor'])
    const other = await alice.pear.createClique({ collections: [collection] })
    await alice.pear.addMembers(other, [eve.did], 'writer')
    await alice.pear.addPermission({ collection, grantees: [bob.did], role: 'writer' })
    await alice.pear.deleteRecord(uri)
    const create = (who, into) => outcome(who.pear.createRecord({ uri, record: {}, clique: into }))
    expect(await create(eve, other)).toBe('Forbidden')
    expect(await create(bob)).toBe('Forbidden')
    expect(await create(carol, clique)).toBe('ok')
  })

  test('comes back with its denies', async () => {
    const { uri, collection, cid } = await versionedTeam(5, alice)
    await alice.pear.addPermission({ collection, grantees: [bob.did, carol.did] })
    await alice.pear.addPermission({ uri, grantees: [bob.did], effect: 'deny' })
    await alice.pear.deleteRecord(uri)
    await alice.pear.restoreVersion(uri, cid)
    expect({ bob: await reads(bob, uri), carol: await reads(carol, uri) }).toEqual({
      bob: 'Forbidden',
      carol: 'ok',
    })
  })

  test('its denies outlast a new record at its key, over which it can be restored', async () => {
    const { uri, collection, cid } = await versionedTeam(5, alice)
    await alice.pear.addPermission({ collection, grantees: [bob.did] })
    await alice.pear.addPermission({ uri, grantees: [bob.did], effect: 'deny' })
    await alice.pear.deleteRecord(uri)
    await put(alice, uri, 'New')
    await alice.pear.restoreVersion(uri, cid)
    expect(await reads(bob, uri)).toBe('Forbidden')
  })

  test('is not restored into the clique of a later record at its key', async () => {
    const { uri, collection, clique, cid } = await versionedTeam(5, alice)
    await alice.pear.removePermission({ uri, grantees: [clique] })
    const later = await alice.pear.createClique({ collections: [collection], members: [eve.did] })
    const restore = () => alice.pear.restoreVersion(uri, cid, { inClique: true })
    await alice.pear.deleteRecord(uri)
    await alice.pear.createRecord({ uri, record: {}, clique: later })
    await expect(restore()).rejects.toThrow('in another clique')
    await alice.pear.deleteRecord(uri)
    await expect(restore()).rejects.toThrow('in another clique')
  })

  test('keeps its denies when the deletion reaches a copy that had the record', async () => {
    const owner = await newAccount(hosts.home)
    const traveller = new Traveller(owner)
    const { uri, collection, cid } = await versionedTeam(5, owner)
    await owner.pear.addPermission({ collection, grantees: [eve.did, carol.did] })
    await owner.pear.addPermission({ uri, grantees: [eve.did], effect: 'deny' })
    await traveller.moveTo(hosts.other)
    await owner.pear.deleteRecord(uri)
    await traveller.moveTo(hosts.home)
    await owner.pear.restoreVersion(uri, cid)
    expect({ eve: await reads(eve, uri), carol: await reads(carol, uri) }).toEqual({
      eve: 'Forbidden',
      carol: 'ok',
    })
  })

  test("comes back as its author's, who can edit it in its clique", async () => {
    const { add, clique } = await versionedTeam(5, alice, [carol, 'contributor'])
    const { uri, cid } = await add(carol, { text: 'Pears' })
    await alice.pear.deleteRecord(uri)
    await alice.pear.restoreVersion(uri, cid, { inClique: true })
    await put(carol, uri, 'Ripe pears')
    expect(await alice.pear.getRecord(uri)).toMatchObject({ createdBy: carol.did, clique })
  })

  test("is its author's again when restored over a member's record at its key", async () => {
    const { add, clique } = await versionedTeam(5, alice, [carol, 'contributor'], [eve, 'writer'])
    const { uri, cid } = await add(carol, { text: 'Pears' })
    await eve.pear.deleteRecord(uri)
    await eve.pear.createRecord({ uri, record: {}, clique })
    await alice.pear.restoreVersion(uri, cid)
    expect(await outcome(put(carol, uri, 'Ripe pears'))).toBe('ok')
  })

  test('stays out of its clique without inClique', async () => {
    const { uri, cid } = await versionedTeam(5, alice, [eve, 'writer'])
    await eve.pear.deleteRecord(uri)
    expect(await outcome(eve.pear.restoreVersion(uri, cid))).toBe('Forbidden')
    await alice.pear.restoreVersion(uri, cid)
    expect(await reads(eve, uri)).toBe('Forbidden')
  })

  test.each([
    ["the owner's host", eve],
    ['another Pear host', bob],
    ['a stock PDS', dave],
  ])('a writer on %s who joined late undoes a deletion, photo included', async (_, writer) => {
    const { uri, clique } = await versionedTeam(5, alice, [carol, 'reader'])
    const photo = await alice.pear.uploadBlob(bytesOf(`photo for ${writer.did}`))
    const { cid } = await alice.pear.patchRecord(uri, { set: { text: 'Oat milk', photo } })
    await alice.pear.addMembers(clique, [writer.did], 'writer')
    await writer.pear.deleteRecord(uri)
    expect(await texts(writer, uri)).toEqual([undefined, 'Oat milk'])
    expect(await writer.pear.restoreVersion(uri, cid, { inClique: true })).toEqual({
      uri,
      cid,
      clique,
    })
    expect(await carol.pear.getRecord(uri)).toMatchObject({ cid, createdBy: alice.did, clique })
  })

  test.each([
    ['a contributor', ({ clique }) => alice.pear.addMembers(clique, [eve.did], 'contributor')],
    ['a removed writer', ({ clique }) => alice.pear.removeMembers(clique, [eve.did])],
    [
      'a writer whose clique has lost the collection',
      ({ collection, clique }) => alice.pear.removePermission({ collection, grantees: [clique] }),
    ],
    [
      'a writer whose clique has lost its key',
      ({ uri, clique }) => alice.pear.removePermission({ uri, grantees: [clique] }),
    ],
    [
      'a writer whose clique now only reads its key',
      ({ uri, clique }) => alice.pear.addPermission({ uri, grantees: [clique] }),
    ],
    ['a writer of a deleted clique', ({ clique }) => alice.pear.deleteClique(clique)],
    [
      'a denied writer',
      ({ uri }) => alice.pear.addPermission({ uri, grantees: [eve.did], effect: 'deny' }),
    ],
  ])('%s neither sees nor restores it', async (_, narrow) => {
    const team = await versionedTeam(5, alice, [eve, 'writer'])
    const { uri, cid } = team
    await alice.pear.deleteRecord(uri)
    await narrow(team)
    expect(await outcome(versions(eve, uri))).toBe('Forbidden')
    expect(await outcome(eve.pear.restoreVersion(uri, cid, { inClique: true }))).toBe('Forbidden')
  })

  test('does not return to a clique from which the owner had taken it', async () => {
    const { uri, cid, clique } = await versionedTeam(5, alice, [eve, 'writer'])
    await alice.pear.removePermission({ uri, grantees: [clique] })
    await alice.pear.deleteRecord(uri)
    expect(await outcome(eve.pear.restoreVersion(uri, cid, { inClique: true }))).toBe('Forbidden')
    await alice.pear.restoreVersion(uri, cid, { inClique: true })
    expect(await reads(eve, uri)).toBe('Forbidden')
  })

  test("a key such as self that the owner has emptied is not a member's to fill again", async () => {
    const { add } = await versionedTeam(5, alice, [eve, 'writer'])
    const { uri, cid } = await add(alice, {}, { rkey: 'self' })
    const undo = () => outcome(eve.pear.restoreVersion(uri, cid, { inClique: true }))
    await eve.pear.deleteRecord(uri)
    expect(await undo()).toBe('ok')
    await alice.pear.deleteRecord(uri)
    expect(await undo()).toBe('Forbidden')
  })

  test('a revocation of its clique holds on a copy that had the deletion', async () => {
    const owner = await newAccount(hosts.home)
    const traveller = new Traveller(owner)
    const { uri, clique, cid } = await versionedTeam(5, owner, [eve, 'writer'])
    await owner.pear.deleteRecord(uri)
    await traveller.moveTo(hosts.other)
    await owner.pear.removePermission({ uri, grantees: [clique] })
    await traveller.moveTo(hosts.home)
    expect((await owner.pear.restoreVersion(uri, cid, { inClique: true })).clique).toBeUndefined()
  })

  test.each(['the file', 'this copy'])(
    'a revocation in %s holds against a deletion on the other side',
    async (side) => {
      const owner = await newAccount(hosts.home)
      const { uri, clique, cid } = await versionedTeam(5, owner)
      const copy = await arriveAt(hosts.other, owner)
      await copy.pear.importRepo(await exportOf(owner))
      await switchOver(owner, copy)
      const [revoker, deleter] = side === 'the file' ? [owner, copy] : [copy, owner]
      await revoker.pear.removePermission({ uri, grantees: [clique] })
      await deleter.pear.deleteRecord(uri)
      await copy.pear.importRepo(await exportOf(owner), { keepDeleted: true })
      expect((await copy.pear.restoreVersion(uri, cid, { inClique: true })).clique).toBeUndefined()
    },
  )

  test('a revocation of its clique outlasts a restore from a backup', async () => {
    const { spare } = hosts
    const [owner, writer] = [await newAccount(spare), await newAccount(spare)]
    const { add, clique } = await versionedTeam(5, owner, [writer, 'writer'])
    const [revoked, kept] = [await add(owner), await add(owner)]
    for (const { uri } of [revoked, kept]) await owner.pear.deleteRecord(uri)
    const backup = `${spare.directory}-backup`
    await cli(['backup', backup], spare.env)
    await owner.pear.removePermission({ uri: revoked.uri, grantees: [clique] })
    await spare.stop()
    expect((await cli(['db', 'restore', backup], spare.env)).code).toBe(0)
    await spare.start()
    const undo = ({ uri, cid }) => outcome(writer.pear.restoreVersion(uri, cid, { inClique: true }))
    expect({ revoked: await undo(revoked), kept: await undo(kept) }).toEqual({
      revoked: 'Forbidden',
      kept: 'ok',
    })
  })

  test('its clique, its denies and its holds move with the account', async () => {
    const owner = await newAccount(hosts.home)
    const { uri, cid } = await versionedTeam(1, owner, [eve, 'writer'], [carol, 'reader'])
    await owner.pear.addPermission({ uri, grantees: [carol.did], effect: 'deny' })
    await put(eve, uri, 'Tea')
    await owner.pear.deleteRecord(uri)
    await new Traveller(owner).moveTo(hosts.other)
    await owner.pear.restoreVersion(uri, cid, { inClique: true })
    expect({ eve: await reads(eve, uri), carol: await reads(carol, uri) }).toEqual({
      eve: 'ok',
      carol: 'Forbidden',
    })
    for (const text of 'ab') await put(owner, uri, text)
    expect(await texts(owner, uri)).toEqual(['b', 'a', 'Tea', 'Milk'])
  })
})

describe("a writer's allowance", () => {
  const text = (letter) => letter.repeat(1000)

  test('with versions full, a patch fits in a push as it does alone', async () => {
    const writer = await newAccount(hosts.small)
    const { add, collection } = await versionedTeam(3, sam, [writer, 'writer'])
    const { uri } = await add(writer, { text: text('a') })
    for (const letter of 'bcde') await writer.pear.patchRecord(uri, { set: { text: text(letter) } })
    const patch = (value) => ({
      action: 'patch',
      rkey: rkeyOf(uri),
      patch: { set: { text: value } },
    })
    expect(
      await push(writer, sam, collection, [patch(text('ff')), patch(text('g'))]),
    ).toMatchObject({
      through: 2,
      refused: [{ n: 1, error: 'WriterLimitExceeded' }],
    })
  })

  test('when versions of deleted records fill it, the error says who can free it and how', async () => {
    const writer = await newAccount(hosts.small)
    const { add, collection } = await versionedTeam(3, sam, [writer, 'writer'])
    for (const letter of 'abcd')
      await writer.pear.deleteRecord((await add(writer, { text: text(letter) })).uri)
    await expect(add(writer, { text: text('e') })).rejects.toThrow(/only the owner.*purgeVersions/)
    await sam.pear.purgeVersions({ collection })
    expect(await outcome(add(writer, { text: text('e') }))).toBe('ok')
  })
})
