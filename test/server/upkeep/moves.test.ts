import { expect, test, vi } from 'vitest'
import {
  admin,
  http,
  inMs,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  seeded,
  useNetwork,
} from '../../support/helpers.js'
import { History, seeds } from '../../support/history.js'
import { Traveller, arriveAt, exportOf, rewritten } from '../../support/moving.js'
import { cli } from '../../support/process.js'

const { accounts, hosts } = await useNetwork({
  hosts: { aaa: { accounts: ['bob'] }, bbb: { accounts: ['carol'] }, ccc: { accounts: ['dave'] } },
})
const { bob, carol, dave } = accounts
const { aaa: A, bbb: B } = hosts

/** What an owner can see of their own account. */
async function stateOf({ did, pear }, collection) {
  const cliques = (await Array.fromAsync(pear.cliques())).filter(({ clique }) =>
    clique.includes(did),
  )
  const isKept = ({ grantee }) => !grantee.startsWith('clique:') || grantee.includes(did)
  return {
    records: await Array.fromAsync(pear.records({ collection, subjects: [did] })),
    // Deleting a clique clears others' entries for it only on its own host. They open nothing.
    entries: (await Array.fromAsync(pear.permissions())).filter(isKept),
    cliques,
    members: await Promise.all(cliques.map(({ clique }) => Array.fromAsync(pear.members(clique)))),
  }
}

async function traveller() {
  const owner = await newAccount(A)
  const collection = newCollection()
  const uri = (rkey) => `habitat://${owner.did}/${collection}/${rkey}`
  const put = (rkey, grantees = [], record = {}, who = owner) =>
    who.pear.putRecord({ collection, rkey, record, grantees })
  const entries = async (who = owner) =>
    (await Array.fromAsync(who.pear.permissions())).map(({ effect, rkey }) => `${effect} ${rkey}`)
  const own = (who = owner) => listed(who, collection, { subjects: [owner.did] })
  return { owner, collection, uri, put, entries, own, trip: new Traveller(owner) }
}

function migrate(from, to) {
  const env = { PDS_PASSWORD: from.password, NEW_PDS_PASSWORD: to.password }
  return cli(['migrate', '--from', from.host.url, '--to', to.host.url, '--account', from.did], env)
}

test.each(seeds([31, 32]))(
  'after any moves the account is as its owner left it, seed %i',
  async (seed) => {
    const { owner, trip } = await traveller()
    const readers = [owner, bob, carol, dave]
    const history = new History(seed, [owner, owner, owner, bob], readers)
    // A takedown belongs to one host, and does not travel.
    history.takedown = history.clique
    const route = seeded(seed)
    let removed = 0
    for (let stop = 0; stop < 6; stop++) {
      for (let step = 0; step < 25; step++) await history.step()
      const before = await stateOf(owner, history.collection)
      const result = await trip.moveTo(
        route.pick(Object.values(hosts).filter((host) => host !== owner.host)),
      )
      expect(await stateOf(owner, history.collection), `seed ${seed}, stop ${stop}`).toEqual(before)
      expect(result.conflicts).toBeUndefined()
      // An upload that no record uses stays behind.
      const used = [...history.model.records.values()].map(
        (record) => `${record.owner},${record.blob}`,
      )
      history.blobs = history.blobs.filter((blob) => used.includes(String(blob)))
      removed += result.removed ?? 0
      // Other hosts take a moment to see where the account has gone.
      for (const reader of readers)
        await vi.waitFor(() => history.expectReadsAgree(reader, [owner, bob]), {
          timeout: 20_000,
          interval: 300,
        })
    }
    expect(removed).toBeGreaterThan(0)
  },
)

test('a move back carries deletions, keeps what never left, and can be repeated', async () => {
  const { owner, collection, put, entries, own, trip } = await traveller()
  const clique = await owner.pear.createClique({ members: [carol.did, dave.did] })
  for (const rkey of ['deleted', 'revoked', 'later']) await put(rkey, [bob.did])
  await owner.pear.setMuted(dave.did, true)
  await dave.pear.putRecord({ collection, rkey: 'daves', record: {}, grantees: [owner.did] })
  await expect.poll(() => Array.fromAsync(owner.pear.shares())).toMatchObject([{ muted: true }])
  const [atA, atB] = [await trip.at(A), await trip.at(B)]
  expect((await migrate(atA, atB)).code).toBe(0)
  await put('stranded', [carol.did])
  await trip.moveTo(B, async () => {})
  await owner.pear.deleteRecord({ collection, rkey: 'deleted' })
  await owner.pear.removePermission({ collection, rkey: 'revoked', grantees: [bob.did] })
  await owner.pear.removeMembers(clique, [dave.did])
  await owner.pear.setMuted(dave.did, false)

  expect((await migrate(atB, atA)).stdout).toContain('Removed 4 things')
  await owner.pear.deleteRecord({ collection, rkey: 'later' })
  await trip.moveTo(A, migrate)
  expect({ records: await own(), entries: await entries() }).toEqual({
    records: ['stranded', 'revoked'],
    entries: ['allow stranded'],
  })
  expect(await owner.pear.isMember(clique, dave.did)).toBe(false)
  expect(await Array.fromAsync(owner.pear.shares())).toMatchObject([{ muted: false }])

  // The host that it left is now behind, and brings nothing back.
  await owner.pear.deleteRecord({ collection, rkey: 'revoked' })
  expect((await migrate(atB, atA)).code).toBe(0)
  expect(await own()).toEqual(['stranded'])
})

test('an own backup brings a deleted record back with its denies, and nothing that was revoked', async () => {
  const { owner, collection, uri, put, entries } = await traveller()
  const [blocked, friends] = [
    await owner.pear.createClique({ members: [bob.did] }),
    await owner.pear.createClique({ members: [carol.did] }),
  ]
  await owner.pear.addPermission({ collection, grantees: [bob.did] })
  await put('a', [dave.did])
  await put('b', [dave.did, friends])
  await owner.pear.addPermission({ collection, rkey: 'a', grantees: [blocked], effect: 'deny' })
  const car = await exportOf(owner)
  await owner.pear.deleteRecord({ collection, rkey: 'a' })
  await owner.pear.deleteClique(blocked)
  await owner.pear.removePermission({ collection, grantees: [dave.did] })
  await owner.pear.removeMembers(friends, [carol.did])
  await owner.pear.importRepo(car)
  expect(await entries()).toEqual(['allow ', 'deny a', 'allow b'])
  expect({
    owner: await reads(owner, uri('a')),
    bob: await reads(bob, uri('a')),
    carol: await reads(carol, uri('b')),
  }).toEqual({ owner: 'ok', bob: 'Forbidden', carol: 'Forbidden' })
})

test("when both sides have changed a record, neither's grants open the other's content", async () => {
  const { owner, collection, put, entries, own, trip } = await traveller()
  const deny = (rkey) =>
    owner.pear.addPermission({ collection, rkey, grantees: [dave.did], effect: 'deny' })
  await put('kept')
  await deny('kept')
  const atB = await trip.at(B)
  await atB.pear.importRepo(await exportOf(owner))
  await put('newerThere', [bob.did], { side: 'A' })
  await put('kept', [], { edited: true })
  const atA = await trip.at(A)
  await trip.moveTo(B, async () => {})
  await put('newerThere', [], { side: 'B' })
  await owner.pear.deleteRecord({ collection, rkey: 'kept' })
  const [fromA, fromB] = [await exportOf(atA), await exportOf(atB)]

  for (const [side, car] of [
    [atA, fromB],
    [atB, fromA],
  ]) {
    expect((await side.pear.importRepo(car)).conflicts).toBeGreaterThan(0)
    expect({ records: await own(side), entries: await entries(side) }).toEqual({
      records: ['newerThere', 'kept'],
      entries: ['deny kept'],
    })
    expect((await side.pear.listRecords({ collection })).records[0].value.side).toBe('B')
  }
})

test('a takedown on one host deletes nothing on another, and the record follows once it is lifted', async () => {
  const { owner, uri, put, own } = await traveller()
  const takedown = (rkey, applied) =>
    http(A, admin(A), 'operator.setRecordTakedown', { body: { uri: uri(rkey), applied } })
  await put('a')
  await put('b')
  const atB = await arriveAt(B, owner)
  await takedown('b', true)
  await atB.pear.importRepo(await exportOf(owner))
  await takedown('a', true)
  await owner.pear.importRepo(await exportOf(atB))
  await takedown('b', false)
  await atB.pear.importRepo(await exportOf(owner), { keepDeleted: true })
  expect({ atB: await own(atB), atA: await own() }).toEqual({ atB: ['b', 'a'], atA: ['b'] })
})

test('an export with no lineage only adds', async () => {
  const { owner, collection, put, entries, own } = await traveller()
  await put('a', [bob.did])
  const car = await rewritten(await exportOf(owner), (manifest) => ({
    ...manifest,
    lineage: undefined,
  }))
  await owner.pear.deleteRecord({ collection, rkey: 'a' })
  await put('b')
  await owner.pear.importRepo(car)
  expect({ records: await own(), entries: await entries() }).toEqual({
    records: ['b', 'a'],
    entries: ['allow a'],
  })
})

test('every value that a put accepts survives an export, with its CID', async () => {
  const { owner, collection } = await traveller()
  const random = seeded(7)
  const texts = [
    '',
    '\ufeff',
    '\ufeffhello',
    `\ufeff\ufeff${'x'.repeat(300)}`,
    'a\0b',
    '\uffff',
    '\ufffd',
    '🍐',
    'e\u0301',
    '\r\n',
    '\u2028',
  ]
  const keys = [
    ...texts,
    '/',
    'bytes',
    'asCID',
    'constructor',
    'toJSON',
    'length',
    'version',
    '0',
    '10',
    'cid',
    '$x',
  ]
  const leaves = [
    ...texts,
    null,
    true,
    0,
    -1,
    2 ** 53 - 1,
    1 - 2 ** 53,
    { $bytes: '' },
    { $bytes: '77u/' },
    { $link: 'QmYwAPJzv5CZsnA625s3Xf2nemtYgPpHdWEz79ojWnPbdG' },
  ]
  const some = (make) => Array.from({ length: random.int(4) }, make)
  const object = (depth) => Object.fromEntries(some(() => [random.pick(keys), value(depth + 1)]))
  const value = (depth) =>
    depth > 3 || random.chance(0.5)
      ? random.pick(leaves)
      : random.chance(0.3)
        ? some(() => value(depth + 1))
        : object(depth)
  const bodies = [
    '{"t":"\\ufeffhello"}',
    '{"zero":-0,"looksLikeCid":{"/":"a","bytes":"a"}}',
    `{"grows":[${Array(19).fill(`[${Array(10_000).fill('9e15')}]`)}]}`,
    `{"many":[${Array(49).fill(`[${Array(10_000).fill(0)}]`)}]}`,
    `{"deep":${'['.repeat(63)}${']'.repeat(63)}}`,
    ...Array.from({ length: 150 }, () => JSON.stringify(object(0))),
  ]
  const statuses = []
  for (const record of bodies) {
    const body = `{"repo":"${owner.did}","collection":"${collection}","record":${record}}`
    statuses.push((await http(A, owner, 'repo.putRecord', { body })).status)
  }
  expect(statuses.slice(0, 5)).toEqual([200, 400, 200, 200, 200])
  expect(new Set(statuses)).toEqual(new Set([200, 400]))
  await owner.pear.createClique({ name: '\ufeffFamily' })
  await owner.pear.addPermission({ collection, grantees: [bob.did], expiresAt: inMs(9e9) })
  const moved = await arriveAt(B, owner)
  expect(await outcome(moved.pear.importRepo(await exportOf(owner)))).toBe('ok')
  expect(await stateOf(moved, collection)).toEqual(await stateOf(owner, collection))
})
