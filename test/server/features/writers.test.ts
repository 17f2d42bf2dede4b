// Writes to someone else's store, from every kind of host.
import { TID } from '@atproto/common-web'
import { privateScopeFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import {
  admin,
  blobFiles,
  bytesOf,
  expectRefusal,
  get,
  http,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  serviceToken,
  textOf,
} from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { signInApp } from '../../support/oauth.js'
import { errorPage, useProxiedNetwork } from '../../support/proxy.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts, plcUrl } = await useProxiedNetwork({
  home: { accounts: ['alice', 'amy', 'mallory'], pear: { writerBytes: 20_000 } },
  other: { accounts: ['bob'] },
  stock: { accounts: ['dave', 'dora'], pear: false },
})
const { alice, amy, mallory, bob, dave, dora } = accounts
const outcomes = async (...calls) => Promise.all(calls.map(outcome))

describe.each([
  ["the owner's host", amy],
  ['another Pear host', bob],
  ['a stock PDS', dave],
])('a member on %s', (_, member) => {
  test('joins by a link, adds a photo, edits, and leaves what they added behind', async () => {
    const { clique, collection, uri, add } = await newTeam(alice)
    const { invite } = await alice.pear.createInvite(clique, { role: 'writer' })
    const link = `https://app.example/#/join/${invite}`
    expect(await member.pear.describeInvite(link)).toMatchObject({
      clique,
      name: 'Team',
      role: 'writer',
    })
    await member.pear.acceptInvite(link)
    expect(await listed(member, collection)).toHaveLength(1)
    expect(await Array.fromAsync(member.pear.cliques())).toContainEqual(
      expect.objectContaining({ clique, role: 'writer' }),
    )

    const photo = await member.pear.uploadBlob(bytesOf(collection), 'image/png', {
      repo: alice.handle,
    })
    const added = await add(member, { photo })
    expect((await member.pear.patchRecord(uri, { set: { done: true } })).value).toMatchObject({
      text: 'Milk',
      done: true,
    })
    await member.pear.update(uri, (value) => ({ ...value, text: 'Oat milk' }))
    expect(await member.pear.getRecord(uri)).toMatchObject({
      createdBy: alice.did,
      updatedBy: member.did,
      role: 'writer',
      clique,
    })
    const [, patched] = await member.pear.applyWrites([
      { create: { clique, collection, record: {} } },
      { patch: { uri, patch: { increment: { count: 2 } } } },
      { delete: { uri } },
    ])
    expect(patched.value.count).toBe(2)

    await member.pear.leaveClique(clique)
    expect(await outcomes(add(member), member.pear.deleteRecord(added.uri))).toEqual([
      'Forbidden',
      'Forbidden',
    ])
    expect(await alice.pear.getRecord(added.uri)).toMatchObject({ createdBy: member.did })
    expect(await textOf(alice.pear.getBlob(added.uri, photo.ref.$link))).toBe(collection)
    const log = await Array.fromAsync(alice.pear.accessLog({ collection }))
    expect(
      log
        .filter(({ actor, action }) => actor === member.did && !/read|list/.test(action))
        .map(({ action }) => action)
        .reverse(),
    ).toEqual(['create', 'update', 'update', 'create', 'update', 'delete'])
  })

  test('may do what their role allows, and no more', async () => {
    const { clique, uri, add } = await newTeam(alice, [member, 'reader'])
    const upload = () => member.pear.uploadBlob(bytesOf('a'), 'a/b', { repo: clique })
    const tries = () =>
      outcomes(
        add(member),
        member.pear.patchRecord(uri, {}),
        member.pear.addMembers(clique, [mallory.handle]),
      )
    expect([...(await tries()), await outcome(upload())]).toEqual([
      'Forbidden',
      'Forbidden',
      'Forbidden',
      'Forbidden',
    ])
    await alice.pear.addMembers(clique, [member.did], 'contributor')
    expect([...(await tries()), await outcome(upload())]).toEqual([
      'ok',
      'Forbidden',
      'Forbidden',
      'ok',
    ])
    expect(await outcome(member.pear.deleteRecord((await add(member)).uri))).toBe('ok')
    await alice.pear.addMembers(clique, [member.did], 'writer')
    await alice.pear.addMembers(clique, [member.did])
    expect(await tries()).toEqual(['ok', 'ok', 'Forbidden'])
    await alice.pear.addMembers(clique, [member.did], 'manager')
    expect(await tries()).toEqual(['ok', 'ok', 'ok'])
    await alice.pear.deleteClique(clique)
    expect(await outcome(upload())).toBe('Forbidden')
  })

  test('works with an OAuth app that has the scope of privateScopeFor', async () => {
    const { clique, collection, uri, add } = await newTeam(alice)
    const app = await signInApp(plcUrl, privateScopeFor({ share: [collection] }), member)
    await app.pear.acceptInvite((await alice.pear.createInvite(clique, { role: 'manager' })).invite)
    await add(app, { photo: await app.pear.uploadBlob(bytesOf('app'), 'a/b', { repo: clique }) })
    await app.pear.patchRecord(uri, { set: { done: true } })
    await app.pear.revokeInvite(clique, (await app.pear.createInvite(clique)).id)
    await app.pear.leaveClique(clique)
    expect(await listed(alice, collection)).toHaveLength(2)
  })
})

test("an app's scopes confine its writes on the owner's host too", async () => {
  const [notes, diary] = [
    await newTeam(alice, [bob, 'manager']),
    await newTeam(alice, [bob, 'manager']),
  ]
  const secret = await alice.pear.uploadBlob(bytesOf('diary photo'))
  await diary.add(alice, { secret })
  const app = await signInApp(plcUrl, privateScopeFor({ share: [notes.collection], read: [] }), bob)
  const { invite } = await alice.pear.createInvite(diary.clique)
  expect(
    await outcomes(
      notes.add(app),
      diary.add(app),
      notes.add(app, { secret }),
      app.pear.addMembers(diary.clique, [mallory.did]),
      app.pear.createInvite(diary.clique),
      app.pear.leaveClique(diary.clique),
      app.pear.acceptInvite(invite),
    ),
  ).toEqual([
    'ok',
    'ScopeMissing',
    'Forbidden',
    'Forbidden',
    'Forbidden',
    'ScopeMissing',
    'ScopeMissing',
  ])

  await alice.pear.addMembers(diary.clique, [notes.clique])
  expect(await outcome(app.pear.addMembers(notes.clique, [mallory.did]))).toBe('ScopeMissing')
})

test('a refused write looks the same whether or not the record exists', async () => {
  const { collection, uri } = await newTeam(alice)
  const other = await alice.pear.createClique({ collections: [collection] })
  await alice.pear.addMembers(other, [amy.did], 'writer')
  const refusal = (await get(mallory, 'repo.getRecord', { repo: alice.did, collection, rkey: 'a' }))
    .bytes
  for (const who of [mallory, amy]) {
    for (const rkey of [uri.split('/').at(-1), TID.nextStr()]) {
      for (const method of ['createRecord', 'putRecord', 'patchRecord', 'deleteRecord']) {
        const { status, bytes } = await post(who, `repo.${method}`, {
          repo: alice.did,
          collection,
          rkey,
          record: {},
          patch: {},
          swapRecord: method === 'patchRecord' ? undefined : null,
        })
        expect({ method, status, bytes }).toEqual({ method, status: 403, bytes: refusal })
      }
    }
  }
})

test('a member takes no key of their choosing, and grants nothing', async () => {
  const { clique, collection, uri, add } = await newTeam(alice, [amy, 'writer'])
  const closed = await alice.pear.createClique({ members: [amy.did] })
  await alice.pear.addMembers(closed, [amy.did], 'writer')
  const promised = TID.nextStr()
  await alice.pear.addPermission({ collection, rkey: promised, grantees: [mallory.did] })
  const create = (more) =>
    amy.pear.createRecord({ repo: alice.did, collection, record: {}, ...more })
  const own = await amy.pear.createClique({ collections: [collection] })
  const tries = [
    add(amy, {}, { rkey: 'self' }),
    add(amy, {}, { rkey: promised }),
    add(amy, {}, { collection: newCollection() }),
    create({}),
    create({ grantees: [closed] }),
    create({ grantees: [clique, mallory.did] }),
    create({ grantees: [own] }),
    create({ grantees: [amy.did], createGranteesClique: true }),
    amy.pear.putRecord({ uri, record: {}, grantees: [mallory.did] }),
    amy.pear.addPermission({ uri, grantees: [mallory.did] }),
  ]
  expect(await outcomes(...tries)).toEqual(tries.map(() => 'Forbidden'))
})

test('a member references only blobs that they uploaded or can read', async () => {
  const { uri, add } = await newTeam(alice, [amy, 'writer'])
  const [secret, shared] = [
    await alice.pear.uploadBlob(bytesOf('secret')),
    await alice.pear.uploadBlob(bytesOf('shared')),
  ]
  await alice.pear.createRecord({ collection: newCollection(), record: { secret } })
  const other = await add(alice, { shared })
  expect(
    await outcomes(
      add(amy, { secret }),
      amy.pear.patchRecord(uri, { set: { secret } }),
      amy.pear.patchRecord(other.uri, { set: { 'shared.ref': secret.ref } }),
      add(amy, { shared }),
    ),
  ).toEqual(['Forbidden', 'Forbidden', 'Forbidden', 'ok'])
})

test('an upload that ends after its sender was removed is refused', async () => {
  const owner = await newAccount(hosts.home)
  const { clique } = await newTeam(owner, [amy, 'writer'])
  const body = ReadableStream.from(
    (async function* () {
      yield bytesOf('begun')
      await expect.poll(() => blobFiles(owner)).toHaveLength(1)
      await owner.pear.removeMembers(clique, [amy.did])
    })(),
  )
  expect(
    (
      await http(hosts.home, amy, 'repo.uploadBlob', {
        params: { repo: owner.did },
        body,
        type: 'a/b',
      })
    ).error,
  ).toBe('Forbidden')
  expect(blobFiles(owner)).toEqual([])
})

test('each writer has a limit and a rate budget of their own, and the owner sees who stored what', async () => {
  const owner = await newAccount(hosts.home)
  const { clique, collection, add } = await newTeam(owner, [bob, 'writer'], [dave, 'writer'])
  const budget = async () =>
    Number(
      (
        await post(owner, 'repo.createRecord', { repo: owner.did, collection, record: {} })
      ).headers.get('ratelimit-remaining'),
    )
  const big = { text: 'x'.repeat(12_000) }
  const { uri } = await add(bob, big)
  await expect(add(bob, big)).rejects.toThrow(/at most 20000 bytes/)
  expect(await outcome(bob.pear.uploadBlob(new Uint8Array(12_000), 'a/b', { repo: clique }))).toBe(
    'WriterLimitExceeded',
  )
  await dave.pear.uploadBlob(new Uint8Array(15_000), 'a/b', { repo: clique })
  expect((await owner.pear.describeRepo()).usage).toMatchObject({
    writerLimit: 20_000,
    writers: [
      { did: dave.did, bytes: 15_000 },
      { did: bob.did, bytes: expect.closeTo(12_000, -3) },
    ],
  })
  await bob.pear.deleteRecord(uri)
  const many = Array(200).fill({ create: { clique, collection, record: {} } })
  for (let i = 0; i < 5; i++)
    await bob.pear.applyWrites(
      (await bob.pear.applyWrites(many)).map(({ uri }) => ({ delete: { uri } })),
    )
  expect(await budget()).toBeGreaterThan(2000)

  await http(hosts.home, admin(hosts.home), 'operator.setQuota', {
    body: { did: owner.did, quota: 40_000 },
  })
  await expect(add(bob, big)).rejects.toThrow(/at most 10000 bytes/)
})

test("a role through another host's clique is asked for each write, and an outage is not a refusal", async () => {
  const collection = newCollection()
  const clique = await bob.pear.createClique()
  await bob.pear.addMembers(clique, [alice.did, amy.did], 'writer')
  const { uri } = await alice.pear.createRecord({ collection, record: {} })
  await alice.pear.addPermission({ uri, grantees: [clique], role: 'writer' })
  const edit = () => outcome(amy.pear.patchRecord(uri, { increment: { n: 1 } }))
  expect({ edit: await edit(), role: (await amy.pear.getRecord(uri)).role }).toEqual({
    edit: 'ok',
    role: 'writer',
  })
  hosts.other.front.spoil((_, res) => errorPage(res, 503))
  expect(await edit()).toBe('UpstreamFailure')
  hosts.other.front.spoil()
  await bob.pear.addMembers(clique, [amy.did], 'contributor')
  expect(await edit()).toBe('Forbidden')
})

test('no private body goes to an owner whose host has no Pear, nor into a store that an account has left', async () => {
  for (const who of [bob, dave]) {
    expect(
      await outcome(
        who.pear.createRecord({ repo: dora.did, collection: newCollection(), record: {} }),
      ),
    ).toBe('HostWithoutPear')
  }
  expect(
    hosts.stock.front.calls.filter(
      (method) => method !== 'server.describeServer' && !method.startsWith('internal'),
    ),
  ).toEqual([])
  const token = await serviceToken(bob, amy.did, 'repo.deleteRecord')
  const { collection, uri } = await newTeam(alice, [bob, 'writer'])
  expect(
    (
      await http(hosts.home, token, 'repo.deleteRecord', {
        body: { repo: alice.did, collection, rkey: uri.split('/').at(-1) },
      })
    ).status,
  ).toBe(403)
})

test('anyone opens a record to every account that asks, and to no list that names nobody', async () => {
  const collection = newCollection()
  const { uri } = await alice.pear.putRecord({
    collection,
    rkey: 'open',
    record: {},
    grantees: ['anyone'],
  })
  await alice.pear.putRecord({
    collection,
    rkey: 'named',
    record: {},
    grantees: [amy.did, bob.did, dave.did],
  })
  await dave.pear.acceptInvite(
    (await alice.pear.createInvite(await alice.pear.createClique())).invite,
  )
  for (const who of [amy, bob, dave]) {
    expect(await listed(who, collection, { subjects: [alice.did] })).toEqual(['open', 'named'])
    await expect.poll(() => listed(who, collection)).toEqual(['named'])
    expect(await listed(who, collection, { since: '2020-01-01T00:00:00Z' })).toEqual(['named'])
    expect(await new ManualReplica(who, { collection }).catchUp()).toEqual(['put named'])
  }
  expect({
    read: await reads(mallory, uri),
    shares: await Array.fromAsync(mallory.pear.shares({ collection })),
  }).toEqual({ read: 'ok', shares: [] })
  expect(
    (
      await http(hosts.home, undefined, 'repo.getRecord', {
        params: { repo: alice.did, collection, rkey: 'open' },
      })
    ).status,
  ).toBe(401)
  const grantees = [{ $type: 'network.habitat.grantee#anyone' }]
  expectRefusal(
    await post(alice, 'permissions.addPermission', { collection, grantees, effect: 'deny' }),
    400,
    /cannot name anyone/,
  )
  expectRefusal(
    await post(alice, 'permissions.addPermission', { collection, grantees, role: 'writer' }),
    400,
    /not a writer/,
  )
})

describe('patches', () => {
  test('from three hosts at once all count', async () => {
    const { uri } = await newTeam(alice, [amy, 'writer'], [dora, 'writer'], [dave, 'writer'])
    await Promise.all(
      [alice, amy, dora, dave].flatMap((who, i) =>
        [0, 1, 2].map((n) =>
          who.pear.patchRecord(uri, {
            set: { [`by.${i}`]: true },
            increment: { count: 1 },
            append: { tags: [n] },
          }),
        ),
      ),
    )
    const { value } = await alice.pear.patchRecord(uri, {
      remove: { tags: [0, 1] },
      unset: ['text', 'no.such'],
    })
    expect(value).toEqual({
      $type: value.$type,
      by: { 0: true, 1: true, 2: true, 3: true },
      count: 12,
      tags: [2, 2, 2, 2],
    })
  })

  test.each([
    [{ increment: { text: 1 } }, /"text" does not hold a number/],
    [{ append: { text: [1] } }, /"text" does not hold a list/],
    [{ set: { 'text.a': 1 } }, /"text.a" passes through/],
    [{ set: { a: 1 }, unset: ['a'] }, /"a" has more than one/],
    [{ set: { a: {}, 'a.b': 1 } }, /"a" has more than one/],
    [{ set: { 'a..b': 1 } }, /"a..b" needs/],
    [{ increment: { a: 0.5 } }, /increment.a must be a whole number/],
    [{ push: { a: [1] } }, /but no push/],
    [{ set: { $type: 'com.example.other' } }, /\$type/],
    [{ set: { '__proto__.polluted': 1 } }, /__proto__ is not an allowed field name/],
  ])('%j is refused by name, and changes nothing', async (patch, message) => {
    const { uri, cid } = await alice.pear.createRecord({
      collection: newCollection(),
      record: { text: 'Milk' },
    })
    await expect(alice.pear.patchRecord(uri, patch)).rejects.toMatchObject({
      status: 400,
      message: expect.stringMatching(message),
    })
    expect({ cid: (await alice.pear.getRecord(uri)).cid, polluted: {}.polluted }).toEqual({
      cid,
      polluted: undefined,
    })
  })

  test('need a record, honour a swap, and cannot grow a record without end', async () => {
    const { uri, cid } = await alice.pear.createRecord({ collection: newCollection(), record: {} })
    const grow = (swapRecord?) =>
      alice.pear.patchRecord({
        uri,
        swapRecord,
        patch: { append: { constructor: ['x'.repeat(600_000)] } },
      })
    await grow(cid)
    expect(await outcomes(grow(cid), grow(), alice.pear.patchRecord(`${uri}x`, {}))).toEqual([
      'InvalidSwap',
      'InvalidRequest',
      'RecordNotFound',
    ])
  })
})
