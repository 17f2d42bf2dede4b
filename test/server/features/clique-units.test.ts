// What the host does for a clique as a unit: transactions, chosen keys, feeds of one clique, and times of arrival.
import { TID } from '@atproto/common-web'
import { describe, expect, test } from 'vitest'
import {
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  useNetwork,
} from '../../support/helpers.js'
import { arriveAt, exportOf, switchOver } from '../../support/moving.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

let isHookDown = false
function beforeWrite({ action, uri, value }) {
  if (isHookDown) throw new Error('The hook is down')
  return value?.isSpam || (action === 'delete' && uri.endsWith('/held')) ? 'No' : undefined
}
const { accounts, hosts } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob'] },
    strict: {
      pear: { hooks: { beforeWrite }, quotaBytes: 50_000, writePoints: 300 },
      env: { PDS_RATE_LIMITS_ENABLED: 'true' },
    },
  },
})
const { alice, bob } = accounts

describe('a pushed transaction', () => {
  const push = (who, writes) =>
    post(who, 'sync.pushWrites', {
      repo: who.did,
      client: 'queue',
      writes: writes.map((write, i) => ({ n: i + 1, ...write })),
    })
  const creates = (collection, ...records) => ({
    action: 'transaction',
    writes: records.map((record) => ({
      action: 'create',
      collection,
      rkey: TID.nextStr(),
      record,
    })),
  })
  const large = { text: 'a'.repeat(30_000) }

  test.each([
    { by: 'a hook', records: [{}, { isSpam: true }], error: 'RefusedByHost' },
    { by: 'the quota', records: [large, large], error: 'QuotaExceeded' },
    { by: 'its check', records: [{}, { $type: 'com.example.other' }], error: 'InvalidRequest' },
    { by: 'the budget', records: Array(101).fill({}), error: 'BatchTooLarge' },
  ])('that $by refuses stores nothing, however often it is sent', async ({ records, error }) => {
    const [owner, collection] = [await newAccount(hosts.strict), newCollection()]
    const writes = [creates(collection, ...records), creates(collection, {}, {})]
    let answer
    for (let i = 0; i < 3; i++) answer = (await push(owner, writes)).json
    expect(answer).toMatchObject({ through: 2, refused: [{ n: 1, error }] })
    expect((await listed(owner, collection)).sort()).toEqual(
      writes[1].writes.map(({ rkey }) => rkey),
    )
  })

  test.each([
    { patches: 2, refused: [], n: 2 },
    { patches: 200, refused: [{ n: 1, error: 'BatchTooLarge' }], n: 0 },
  ])(
    'with $patches patches of a large record holds up no later write',
    async ({ patches, refused, n }) => {
      const [owner, collection] = [await newAccount(hosts.main), newCollection()]
      const record = { n: 0, text: 'a'.repeat(120_000) }
      const { uri } = await owner.pear.createRecord({ collection, rkey: 'a', record })
      const patch = { action: 'patch', collection, rkey: 'a', patch: { increment: { n: 1 } } }
      const writes = [
        { action: 'transaction', writes: Array(patches).fill(patch) },
        creates(collection, {}),
      ]
      expect((await push(owner, writes)).json).toMatchObject({ through: 2, refused })
      expect((await owner.pear.getRecord(uri)).value.n).toBe(n)
    },
  )

  test('takes a record as deep as a single write does', async () => {
    const deep = Array.from({ length: 63 }).reduce((a) => ({ a }), {})
    const answer = await push(await newAccount(hosts.main), [creates(newCollection(), deep, {})])
    expect(answer.json).toEqual({ through: 1, refused: [] })
  })

  test('tells its time to a member whose record it deletes, and not to a former one', async () => {
    const owner = await newAccount(hosts.main)
    const { collection, clique, uri } = await newTeam(owner, [alice, 'reader'], [bob, 'reader'])
    const ask = ({ pear }, cursor?) =>
      pear.listChanges({ collection, subjects: [owner.did], cursor })
    const [member, former] = [await ask(alice), await ask(bob)]
    await owner.pear.removeMembers(clique, [bob.did])
    const { writes } = creates(newCollection(), {})
    const deletion = { action: 'delete', collection, rkey: uri.split('/').at(-1) }
    await push(owner, [{ action: 'transaction', writes: [deletion, ...writes] }])
    const removal = { action: 'remove', did: owner.did, uri }
    expect((await ask(bob, former.cursor)).changes).toEqual([removal])
    expect((await ask(alice, member.cursor)).changes).toEqual([
      { ...removal, transaction: expect.any(Number) },
    ])
  })

  const collection = newCollection()
  test.each([
    ['has no writes', [{ action: 'transaction' }]],
    [
      'is not called one',
      [{ ...creates(collection, {}), action: 'delete', collection, rkey: 'a' }],
    ],
    ['passes 500 writes with others', Array(3).fill(creates(collection, ...Array(200).fill({})))],
  ])('that %s fails the whole push', async (_, writes) => {
    expect(await push(alice, writes)).toMatchObject({ status: 400, error: 'InvalidWrite' })
  })
})

describe("a clique's chosen key", () => {
  const create = async (who, key) => (await post(who, 'clique.createClique', { key })).error ?? 'ok'
  const keyAt = (n) => `${n}`.padStart(24, '0')

  test('serves once, also after the clique has been deleted and purged', async () => {
    const owner = await newAccount(hosts.main)
    expect(await create(owner, keyAt(1))).toBe('ok')
    expect(await create(owner, keyAt(1))).toBe('CliqueKeyUsed')
    await owner.pear.deleteClique(`clique:${owner.did}/${keyAt(1)}`)
    await hosts.main.pear.sweep()
    expect(await runSql(hosts.main, `select 1 from clique where owner = '${owner.did}'`)).toEqual(
      [],
    )
    expect(await create(owner, keyAt(1))).toBe('CliqueKeyUsed')
    expect(await create(bob, keyAt(1))).toBe('ok')
  })

  test('stays used once the host has had to forget it', async () => {
    const owner = await newAccount(hosts.main)
    const rows = Array.from({ length: 1000 }, (_, i) => `('${owner.did}', '${keyAt(10 + i)}')`)
    await runSql(hosts.main, `insert into used_clique_key (owner, key) values ${rows}`)
    expect(await create(owner, keyAt(5000))).toBe('ok')
    await owner.pear.deleteClique(`clique:${owner.did}/${keyAt(5000)}`)
    const kept = await runSql(
      hosts.main,
      `select key from used_clique_key where owner = '${owner.did}'`,
    )
    expect(kept).toHaveLength(1000)
    expect(await create(owner, keyAt(10))).toBe('CliqueKeyTooOld')
  })

  test('stays used after a move', async () => {
    const owner = await newAccount(hosts.main)
    await create(owner, keyAt(1))
    await owner.pear.deleteClique(`clique:${owner.did}/${keyAt(1)}`)
    const [car, moved] = [await exportOf(owner), await arriveAt(hosts.strict, owner)]
    await moved.pear.importRepo(car)
    await switchOver(owner, moved)
    expect(await create(moved, keyAt(1))).toBe('CliqueKeyUsed')
  })

  test("cannot have the form of the host's own", async () => {
    expect(await create(alice, 'a-b')).toBe('InvalidRequest')
  })
})

describe('a feed', () => {
  /** Bob is in a clique with five records. Another has three. */
  async function twoCliques() {
    const { collection, clique: large, add } = await newTeam(alice, [bob, 'reader'])
    for (let i = 0; i < 4; i++) await add(alice)
    const small = await alice.pear.createClique({ collections: [collection] })
    for (let i = 0; i < 3; i++) await add(alice, {}, { clique: small })
    const held = new Set()
    let cursor
    async function page(params = {}) {
      const answer = await bob.pear.listChanges({ collection, cursor, ...params })
      cursor = answer.cursor
      for (const { action, uri } of answer.changes) {
        if (action === 'reset') held.clear()
        else held[action === 'put' ? 'add' : 'delete'](uri)
      }
      return answer
    }
    const actions = async (params?) => (await page(params)).changes.map(({ action }) => action)
    const join = () => alice.pear.addMembers(small, [bob.did])
    const leave = () => alice.pear.removeMembers(small, [bob.did])
    return { collection, large, small, add, held, page, actions, join, leave }
  }

  test("brings only a clique's own records when the reader joins or leaves it", async () => {
    const { actions, join, leave } = await twoCliques()
    expect(await actions()).toHaveLength(5)
    await join()
    expect(await actions()).toEqual(['put', 'put', 'put'])
    await leave()
    expect(await actions()).toEqual(['remove', 'remove', 'remove'])
  })

  test('misses nothing when the reader is out for just one page', async () => {
    const { small, add, held, page, join, leave } = await twoCliques()
    await join()
    await page()
    // One round of four changes, of which the second is read while they are out.
    for (const more of [{}, { clique: small }, {}, {}]) await add(alice, {}, more)
    await page({ limit: 1 })
    await leave()
    await page({ limit: 1 })
    await join()
    while ((await page()).hasMore);
    expect(held.size).toBe(12)
  })

  test('removes the records of a clique that is deleted and purged between two pages', async () => {
    const { small, held, page, join, leave } = await twoCliques()
    await join()
    await page()
    await leave()
    await page({ limit: 1 })
    await alice.pear.deleteClique(small)
    await hosts.main.pear.sweep()
    while ((await page()).hasMore);
    expect(held.size).toBe(5)
  })

  test('of one clique says nothing of the others', async () => {
    const { collection, small, add, actions, join } = await twoCliques()
    const cliques = [small]
    expect(await actions({ cliques })).toEqual([])
    await join()
    expect(await actions({ cliques })).toEqual(['put', 'put', 'put'])
    await alice.pear.deleteRecord((await add(alice)).uri)
    await alice.pear.patchRecord((await add(alice)).uri, { set: { n: 1 } })
    expect(await actions({ cliques })).toEqual([])
    const [{ uri }] = (await bob.pear.listChanges({ collection, cliques })).changes
    await alice.pear.deleteRecord(uri)
    expect(await actions({ cliques })).toEqual(['remove'])
    expect(await outcome(actions({ cliques: [small, `${small}x`] }))).toBe('InvalidCursor')
  })

  test('of one clique does not show what is denied to it, or only shared with it', async () => {
    const { collection, small, actions } = await twoCliques()
    await alice.pear.addPermission({ collection, grantees: [bob.did] })
    const add = async (rkey, effect) => {
      const { uri } = await alice.pear.createRecord({ collection, rkey, record: {} })
      await alice.pear.addPermission({ uri, grantees: [small], effect })
    }
    await add('z-denied', 'deny')
    await add('z-shared', 'allow')
    expect(await actions({ cliques: [small] })).toEqual(['put', 'put', 'put'])
  })
})

test('receivedAt rises across collections, and stays through an edit and a move', async () => {
  const [owner, a, b] = [await newAccount(hosts.main), newCollection(), newCollection()]
  const results = await owner.pear.applyWrites(
    [a, b, a].map((collection) => ({ create: { collection, record: {} } })),
  )
  results.push(await owner.pear.createRecord({ collection: b, record: {} }))
  const timesAt = ({ pear }) =>
    Promise.all(results.map(async ({ uri }) => (await pear.getRecord(uri)).receivedAt))
  const times = await timesAt(owner)
  expect(times).toEqual([...new Set(times)].sort())
  expect(times).toHaveLength(4)
  await owner.pear.patchRecord(results[0].uri, { set: { n: 1 } })
  const [car, moved] = [await exportOf(owner), await arriveAt(hosts.strict, owner)]
  await moved.pear.importRepo(car)
  expect(await timesAt(moved)).toEqual(times)
})

describe('deleting a clique with its records', () => {
  async function newTrip(host, count) {
    const owner = await newAccount(host)
    const { clique, collection, add } = await newTeam(owner, [bob, 'writer'])
    const writes = Array.from({ length: count }, () => ({
      create: { clique, collection, record: {} },
    }))
    while (writes.length > 0) await owner.pear.applyWrites(writes.splice(0, 200))
    const { uri } = await owner.pear.createRecord({ collection, rkey: 'shared', record: {} })
    await owner.pear.addPermission({ uri, grantees: [clique] })
    return { owner, clique, collection, add }
  }

  test("takes members' records too, and leaves what was only shared with it", async () => {
    const { owner, clique, collection, add } = await newTrip(hosts.main, 450)
    await add(bob)
    await owner.pear.deleteClique(clique, { records: true })
    expect(await listed(owner, collection)).toEqual(['shared'])
    expect(await listed(bob, collection)).toEqual([])
  })

  test('leaves one that was created in another clique too', async () => {
    const { owner, clique, collection } = await newTrip(hosts.main, 0)
    const grantees = [clique, await owner.pear.createClique({ collections: [collection] })]
    await owner.pear.createRecord({ collection, rkey: 'both', record: {}, grantees })
    await owner.pear.deleteClique(clique, { records: true })
    expect(await listed(owner, collection)).toEqual(['shared', 'both'])
  })

  test('leaves them all unless it is asked', async () => {
    const { owner, clique, collection } = await newTrip(hosts.main, 1)
    await owner.pear.deleteClique(clique)
    expect(await listed(owner, collection)).toHaveLength(3)
  })

  test('is finished by the sweep after a failure, with no budget left, and heeds the hook', async () => {
    const { owner, clique, collection, add } = await newTrip(hosts.strict, 90)
    await add(owner, {}, { rkey: 'held' })
    isHookDown = true
    const deleting = outcome(owner.pear.deleteClique(clique, { records: true }))
    expect(await deleting.finally(() => (isHookDown = false))).toBe('DeletionUnfinished')
    await hosts.strict.stop()
    await hosts.strict.start()
    await hosts.strict.pear.sweep()
    expect(await listed(owner, collection)).toEqual(['shared', 'held'])
  })

  test('is finished before an export', async () => {
    const { owner, clique, collection } = await newTrip(hosts.strict, 1)
    isHookDown = true
    await outcome(owner.pear.deleteClique(clique, { records: true })).finally(
      () => (isHookDown = false),
    )
    const [car, moved] = [await exportOf(owner), await arriveAt(hosts.main, owner)]
    await moved.pear.importRepo(car)
    await switchOver(owner, moved)
    expect(await listed(moved, collection)).toEqual(['shared'])
  })
})

test('a member who opens their link again gets the clique, also if it was percent-encoded', async () => {
  const { clique } = await newTeam(alice)
  const { invite } = await alice.pear.createInvite(clique, { role: 'contributor' })
  const link = encodeURIComponent(encodeURIComponent(`https://app.example/#invite=${invite}`))
  for (const call of ['acceptInvite', 'describeInvite', 'acceptInvite'])
    expect(await bob.pear[call](link)).toMatchObject({ clique, name: 'Team', role: 'contributor' })
  await alice.pear.setBlocked(bob.did, true)
  const whileBlocked = await outcome(bob.pear.acceptInvite(link))
  await alice.pear.setBlocked(bob.did, false)
  await alice.pear.removeMembers(clique, [bob.did])
  expect({ whileBlocked, removed: await outcome(bob.pear.acceptInvite(link)) }).toEqual({
    whileBlocked: 'InvalidInvite',
    removed: 'InvalidInvite',
  })
})

describe('a refusal', () => {
  const told = (call) =>
    call.then(
      () => 'ok',
      ({ error, message }) => `${error}: ${message}`,
    )
  const deleted = (call) => async (pear, team) => {
    await alice.pear.deleteRecord(team.uri)
    return call(pear, team)
  }
  const patch = (pear, { uri }) => pear.patchRecord(uri, { set: { n: 1 } })
  const create = (more) => (pear, team) => team.add({ pear }, {}, more)

  test.each([
    ['a key that is no TID', 'writer', create({ rkey: 'self' }), /^Forbidden: .*use a TID/],
    [
      'another collection',
      'writer',
      create({ collection: 'com.example.new' }),
      /not open for com.example.new/,
    ],
    ["a reader's create", 'reader', create({}), /role contributor, and yours is reader/],
    ["another's record", 'contributor', patch, /role writer, and yours is contributor/],
    [
      'an invite',
      'writer',
      (pear, { clique }) => pear.createInvite(clique),
      /role manager, and yours is writer/,
    ],
    [
      'a new manager',
      'manager',
      (pear, { clique }) => pear.createInvite(clique, { role: 'manager' }),
      /Only the clique's owner/,
    ],
    [
      'a patch of a deleted record',
      'writer',
      deleted(patch),
      /^RecordNotFound: .*has been deleted/,
    ],
    ['a second delete', 'writer', deleted((pear, { uri }) => pear.deleteRecord(uri)), /^ok$/],
  ])('of %s names its cause to a member, and to nobody else', async (_, role, call, cause) => {
    expect(await told(call(bob.pear, await newTeam(alice, [bob, role])))).toMatch(cause)
    expect(await told(call(bob.pear, await newTeam(alice)))).toBe(
      'Forbidden: You do not have access to this',
    )
  })

  test('does not tell of a deleted record that the member could never read', async () => {
    const [late, denied] = [await newTeam(alice), await newTeam(alice, [bob, 'writer'])]
    const grantees = [await alice.pear.createClique({ members: [bob.did] })]
    await alice.pear.addPermission({ uri: denied.uri, grantees, effect: 'deny' })
    for (const { uri } of [late, denied]) await alice.pear.deleteRecord(uri)
    await alice.pear.addMembers(late.clique, [bob.did], 'writer')
    for (const team of [late, denied])
      expect(await outcome(patch(bob.pear, team))).toBe('Forbidden')
  })
})
