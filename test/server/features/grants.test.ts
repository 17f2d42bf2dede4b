import { describe, expect, test } from 'vitest'
import {
  expectRefusal,
  get,
  inMs,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { runSql } from '../../support/store.js'

const { accounts, clock, hosts } = await useNetwork()
const { alice, bob, carol } = accounts

async function newRecord(more = {}) {
  const key = { collection: newCollection(), rkey: 'a' }
  const { uri } = await alice.pear.putRecord({ ...key, record: {}, ...more })
  return { uri, key, collection: key.collection }
}
const entries = async (collection) =>
  (await Array.fromAsync(alice.pear.permissions({ collection, limit: 1 }))).map(
    ({ rkey, effect }) => `${effect} ${rkey}`.trim(),
  )

test('a grant opens no collection or key that merely looks alike', async () => {
  for (const collection of ['com.example.note', 'com.example.notes']) {
    for (const rkey of ['a_b', 'aXb', 'Key', 'key'])
      await alice.pear.putRecord({ collection, rkey, record: {} })
  }
  await alice.pear.addPermission({ collection: 'com.example.note', grantees: [carol.did] })
  for (const rkey of ['a_b', 'Key'])
    await alice.pear.addPermission({ collection: 'com.example.notes', rkey, grantees: [bob.did] })
  expect(await listed(bob, 'com.example.notes')).toEqual(['a_b', 'Key'])
  expect(await listed(bob, 'com.example.note')).toEqual([])
  expect(await listed(carol, 'com.example.notes', { subjects: [alice.did] })).toEqual([])
  expect(await reads(carol, `habitat://${alice.did}/com.example.notes/Key`)).toBe('Forbidden')
  expect(await reads(carol, `habitat://${bob.did}/com.example.note/Key`)).toBe('Forbidden')
  expect(await reads(bob, `habitat://${alice.did}/com.example.notes/key`)).toBe('Forbidden')
})

test("a record's entries decide before the collection's, and a deny beats an allow", async () => {
  const { uri, key, collection } = await newRecord()
  const check = () => alice.pear.checkPermission({ ...key, did: bob.did })
  const clique = await alice.pear.createClique({ members: [bob.did] })
  expect(await check()).toEqual({ allowed: false })
  await alice.pear.addPermission({ collection, grantees: [bob.did], effect: 'deny' })
  await alice.pear.addPermission({ ...key, grantees: [clique] })
  expect(await reads(bob, uri)).toBe('ok')
  expect(await check()).toEqual({
    allowed: true,
    role: 'reader',
    decidedBy: { ...key, grantee: clique, effect: 'allow', role: 'reader' },
  })
  await alice.pear.addPermission({
    ...key,
    grantees: [bob.did.replace(/\w+$/, (id) => id.toUpperCase())],
    effect: 'deny',
  })
  expect(await reads(bob, uri)).toBe('Forbidden')
  expect(await check()).toEqual({
    allowed: false,
    decidedBy: { ...key, grantee: bob.did, effect: 'deny' },
  })
  await alice.pear.addPermission({ ...key, grantees: [alice.did], effect: 'deny' })
  expect(await alice.pear.checkPermission({ ...key, did: alice.did })).toEqual({
    allowed: true,
    role: 'manager',
  })
})

test('removePermission never widens access', async () => {
  const { uri, key, collection } = await newRecord({ grantees: [bob.did] })
  const grantees = [bob.did]
  await alice.pear.addPermission({ collection, grantees })
  await alice.pear.addPermission({ collection, rkey: 'later', grantees })
  await alice.pear.removePermission({ ...key, grantees })
  expect(await reads(bob, uri)).toBe('Forbidden')
  expect(await entries(collection)).toEqual(['allow', 'deny a', 'allow later'])
  await alice.pear.removePermission({ collection, grantees })
  await alice.pear.removePermission({ ...key, grantees })
  expect(await entries(collection)).toEqual(['deny a'])
  await alice.pear.removePermission({ ...key, grantees, effect: 'deny' })
  expect(await entries(collection)).toEqual([])
})

test('removing a collection grant clears more allows than one transaction takes', async () => {
  const collection = newCollection()
  const writes = Array.from({ length: 150 }, () => ({
    create: { collection, record: {}, grantees: [bob.did, carol.did] },
  }))
  for (let i = 0; i < 3; i++) await alice.pear.applyWrites(writes)
  await alice.pear.removePermission({ collection, grantees: [bob.did, carol.did] })
  expect(await entries(collection)).toEqual([])
})

test('an entry counts until the moment that it expires', async () => {
  const { uri, key, collection } = await newRecord()
  const expiresAt = inMs(60_000, clock)
  await alice.pear.addPermission({ ...key, grantees: [bob.did], expiresAt })
  await alice.pear.addPermission({ collection, grantees: [carol.did] })
  await alice.pear.addPermission({ ...key, grantees: [carol.did], effect: 'deny', expiresAt })
  expect([await reads(bob, uri), await reads(carol, uri)]).toEqual(['ok', 'Forbidden'])
  clock.advance(60_000)
  expect([await reads(bob, uri), await reads(carol, uri)]).toEqual(['Forbidden', 'ok'])
  expect(await listed(bob, collection)).toEqual([])
  expect(await entries(collection)).toEqual(['allow'])
  await expect(
    alice.pear.addPermission({ ...key, grantees: [bob.did], expiresAt }),
  ).rejects.toThrow(/past/)
})

test('a list that is asked for again and again drops a record when its allow expires', async () => {
  const { key, collection } = await newRecord()
  await alice.pear.putRecord({ collection, rkey: 'b', record: {}, grantees: [bob.did] })
  const list = () => listed(bob, collection, { subjects: [alice.did] })
  const expiresAt = inMs(60_000, clock)
  await alice.pear.addPermission({ ...key, grantees: [bob.did], expiresAt })
  for (let times = 0; times < 2; times++) expect(await list()).toEqual(['b', 'a'])
  clock.advance(60_000)
  expect(await list()).toEqual(['b'])
})

test('a refusal is the same whether or not the thing exists', async () => {
  const blob = await alice.pear.uploadBlob(new Uint8Array([1]))
  const { key } = await newRecord({ record: { blob } })
  const other = (await carol.pear.uploadBlob(new Uint8Array([2]))).ref.$link
  const answers = await Promise.all([
    get(bob, 'repo.getRecord', { repo: alice.did, ...key }),
    get(bob, 'repo.getRecord', { repo: alice.did, ...key, rkey: 'none' }),
    get(bob, 'repo.getBlob', { did: alice.did, cid: blob.ref.$link }),
    get(bob, 'repo.getBlob', { did: alice.did, cid: other }),
    get(bob, 'clique.getMembers', { clique: await alice.pear.createClique() }),
    get(bob, 'clique.getMembers', { clique: `clique:${alice.did}/none` }),
  ])
  const shapes = answers.map(({ status, headers, json }) => ({
    status,
    json,
    headers: { ...Object.fromEntries(headers), date: '' },
  }))
  expect(shapes[0]).toMatchObject({ status: 403, json: { error: 'Forbidden' } })
  for (const shape of shapes) expect(shape).toEqual(shapes[0])
})

test('includePermissions shows a reader the allows, and never a deny', async () => {
  const clique = await alice.pear.createClique()
  const { uri, key, collection } = await newRecord({ grantees: [bob.did] })
  await alice.pear.addPermission({ collection, grantees: [clique, carol.did] })
  await alice.pear.addPermission({ ...key, grantees: [carol.did], effect: 'deny' })
  const expected = [
    { $type: 'network.habitat.grantee#clique', clique },
    { $type: 'network.habitat.grantee#didGrantee', did: bob.did },
  ]
  expect((await bob.pear.getRecord(uri, { includePermissions: true })).permissions).toEqual(
    expected,
  )
  expect(
    (await bob.pear.listRecords({ collection, includePermissions: true })).records[0].permissions,
  ).toEqual(expected)
  expect((await bob.pear.getRecord(uri)).permissions).toBeUndefined()
})

test('grantees come in both forms, and a bad one changes nothing', async () => {
  const { uri, collection } = await newRecord()
  const add = (body) => post(alice, 'permissions.addPermission', { collection, ...body })
  const good = { $type: 'network.habitat.grantee#didGrantee', did: bob.did }
  expectRefusal(await add({ grantees: [good, { $type: 'com.example#everyone' }] }), 400, /\$type/)
  expectRefusal(
    await add({ grantee: { $type: 'com.example#everyone', did: bob.did } }),
    400,
    /\$type/,
  )
  expectRefusal(await add({ grantees: Array(101).fill(good) }), 400, /100/)
  expectRefusal(await add({ grantee: { clique: 'friends' } }), 400, /clique id/)
  expectRefusal(await add({}), 400, /grantees or grantee/)
  expect(await entries(collection)).toEqual([])
  await add({
    grantee: { clique: await alice.pear.createClique({ members: [bob.did] }) },
    effect: 'allow',
  })
  expect(await reads(bob, uri)).toBe('ok')
})

describe('cliques', () => {
  test('only the owner changes one, and only members see it', async () => {
    const clique = await alice.pear.createClique({ members: [bob.did], name: 'Family' })
    expect(await Array.fromAsync(bob.pear.members(clique, { limit: 1 }))).toEqual(
      [alice.did, bob.did].sort(),
    )
    expect(await bob.pear.isMember(clique, carol.did)).toBe(false)
    expect(await outcome(carol.pear.isMember(clique, bob.did))).toBe('Forbidden')
    expect(await outcome(bob.pear.addMembers(clique, [carol.did]))).toBe('Forbidden')
    expect(await outcome(bob.pear.deleteClique(clique))).toBe('Forbidden')
    await expect(alice.pear.removeMembers(clique, [alice.did])).rejects.toThrow(/always a member/)
    expect(await Array.fromAsync(bob.pear.cliques({ limit: 1 }))).toContainEqual({
      clique,
      name: 'Family',
      memberCount: 2,
      role: 'reader',
    })
    expect(await Array.fromAsync(carol.pear.cliques())).not.toContainEqual(
      expect.objectContaining({ clique }),
    )
  })

  test('createGranteesClique makes a clique of DIDs', async () => {
    const create = (grantees) =>
      alice.pear.createRecord({
        collection: newCollection(),
        record: {},
        grantees,
        createGranteesClique: true,
      })
    const { uri, clique } = await create([bob.did])
    await alice.pear.addMembers(clique, [carol.did])
    expect([await reads(bob, uri), await reads(carol, uri)]).toEqual(['ok', 'ok'])
    await expect(create([clique])).rejects.toThrow(/must be a DID/)
  })

  test('deleting one ends its grants, unless a deny names it', async () => {
    const clique = await alice.pear.createClique({ members: [bob.did] })
    const { uri, collection } = await newRecord({ grantees: [clique] })
    const deny = { collection, rkey: 'b', grantees: [clique], effect: 'deny' }
    await alice.pear.addPermission(deny)
    expect(await outcome(alice.pear.deleteClique(clique))).toBe('CliqueInUse')
    await alice.pear.removePermission(deny)
    await alice.pear.deleteClique(clique)
    expect(await reads(bob, uri)).toBe('Forbidden')
    expect(await entries(collection)).toEqual([])
    expect(await outcome(alice.pear.isMember(clique, bob.did))).toBe('CliqueNotFound')
    expect(await outcome(alice.pear.addPermission({ collection, grantees: [clique] }))).toBe(
      'CliqueNotFound',
    )
  })

  test('one whose deletion was cut short opens nothing, and the sweep clears it away', async () => {
    const [clique] = [
      await alice.pear.createClique({ members: [bob.did] }),
      await alice.pear.createClique(),
    ]
    const { uri, collection } = await newRecord({ grantees: [clique] })
    await runSql(hosts.main, `update clique set deleted = 1 where clique = '${clique}' returning 1`)
    expect({ read: await reads(bob, uri), listed: await listed(bob, collection) }).toEqual({
      read: 'Forbidden',
      listed: [],
    })
    await hosts.main.pear.sweep()
    expect(await entries(collection)).toEqual([])
  })

  test("a grant to another's clique counts while the granter is in it", async () => {
    const clique = await carol.pear.createClique({ members: [bob.did] })
    expect(await outcome(newRecord({ grantees: [clique] }))).toBe('Forbidden')
    await carol.pear.addMembers(clique, [alice.did])
    const { uri, key, collection } = await newRecord({ grantees: [clique] })
    expect({
      read: await reads(bob, uri),
      listedForBob: await listed(bob, collection),
      listedForCarol: await listed(carol, collection),
    }).toEqual({ read: 'ok', listedForBob: ['a'], listedForCarol: ['a'] })
    expect(await reads(await newAccount(hosts.main), uri)).toBe('Forbidden')
    await expect(
      alice.pear.addPermission({ ...key, grantees: [clique], effect: 'deny' }),
    ).rejects.toThrow(/own cliques/)
    await carol.pear.removeMembers(clique, [alice.did])
    expect({ read: await reads(bob, uri), listed: await listed(bob, collection) }).toEqual({
      read: 'Forbidden',
      listed: [],
    })
  })

  test('holds 100,000 members, 1,000 to a call', async () => {
    const owner = await newAccount(hosts.main)
    const dids = (from, count) => Array.from({ length: count }, (_, i) => `did:example:${from + i}`)
    await expect(owner.pear.createClique({ members: dids(0, 1001) })).rejects.toThrow(/1000/)
    const clique = await owner.pear.createClique({ members: dids(0, 999) })
    for (let from = 1000; from < 100_000; from += 1000)
      await owner.pear.addMembers(clique, dids(from, 1000))
    await expect(owner.pear.addMembers(clique, [bob.did])).rejects.toThrow(/100000 members/)
    expect(await Array.fromAsync(owner.pear.cliques())).toEqual([
      { clique, memberCount: 100_000, role: 'manager' },
    ])
  })
})

test('the access log shows the owner changes, and merged reads by others', async () => {
  const owner = await newAccount(hosts.main)
  const collection = newCollection()
  const clique = await owner.pear.createClique({ members: [bob.did] })
  const { uri } = await owner.pear.createRecord({ collection, record: {}, grantees: [clique] })
  for (let i = 0; i < 3; i++) {
    await Promise.all([reads(bob, uri), reads(owner, uri), reads(carol, uri)])
    clock.advance(2)
    await listed(bob, collection)
  }
  clock.advance(2)
  await owner.pear.removeMembers(clique, [bob.did])
  const events = await Array.fromAsync(owner.pear.accessLog({ limit: 2 }))
  expect(events.map(({ actor, action, uri, subject }) => [actor, action, uri, subject])).toEqual([
    [owner.did, 'removeMember', clique, bob.did],
    [bob.did, 'list', `habitat://${owner.did}/${collection}`, undefined],
    [bob.did, 'read', uri, undefined],
    [owner.did, 'allow', uri, clique],
    [owner.did, 'addMember', clique, bob.did],
  ])
  expect(await Array.fromAsync(owner.pear.accessLog({ collection }))).toHaveLength(3)
  expect(await Array.fromAsync(bob.pear.accessLog({ collection }))).toEqual([])
})
