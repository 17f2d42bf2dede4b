import { PearClient, fieldPath, sortIndex } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import { BUDGET } from '../../../src/server/features/queries/sources.js'
import { SEARCH } from '../../../src/server/features/queries/word-matches.js'
import {
  admin,
  deleteAccount,
  expectRefusal,
  http,
  index,
  newAccount,
  newCollection,
  outcome,
  post,
  seeded,
  useNetwork,
} from '../../support/helpers.js'
import { seeds } from '../../support/history.js'
import { startImpostor } from '../../support/impostor.js'
import {
  PATHS,
  WHOLE_SORT,
  naiveCount,
  naiveQuery,
  randomQuery,
  randomValue,
} from '../../support/query-model.js'
import { follow } from '../../support/replicas.js'
import { runSql } from '../../support/store.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy', 'ann'] },
    other: { accounts: ['bob', 'ben'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, ann, bob, ben, dave } = accounts
const uris = (records) => records.map(({ uri }) => uri)

async function fill(owner, collection, records, grantees = []) {
  for (let from = 0; from < records.length; from += 200) {
    const some = records.slice(from, from + 200)
    await owner.pear.applyWrites(
      some.map(({ rkey, ...record }) => ({ update: { collection, rkey, record, grantees } })),
    )
  }
}

/** So that a few records take several requests, and a search goes each of its ways. */
function shrinkBudget(records) {
  const before = BUDGET.records
  BUDGET.records = records
  const search = { ...SEARCH }
  Object.assign(SEARCH, { windows: [2, 5], dense: 2, mostMatches: 8 })
  onTestFinished(() => {
    BUDGET.records = before
    Object.assign(SEARCH, search)
  })
}

test.each(seeds([1, 2]))(
  'hosts, a stock proxy, a replica and the model agree, with and without indexes, seed %i',
  async (seed) => {
    const random = seeded(seed)
    const isShrunk = seed % 2 === 0
    if (isShrunk) shrinkBudget(6)
    const collection = newCollection()
    const owners = [alice, ann, bob, ben]
    const readers = [amy.did, dave.did]
    const stock = { pear: new PearClient(dave.agent, { sharers: owners.map(({ did }) => did) }) }
    const values = (count, prefix) =>
      Array.from({ length: count }, () => ({
        rkey: prefix + random.int(25),
        ...randomValue(random),
      }))
    await alice.pear.addPermission({ collection, grantees: readers })
    await alice.pear.addPermission({ collection, rkey: 'k3', grantees: readers, effect: 'deny' })
    const write = async (owner, count) => {
      await fill(owner, collection, values(count, 'k'), owner === alice ? [] : readers)
      await fill(owner, collection, values(count / 2, 'secret'))
      await owner.pear.deleteRecord({ collection, rkey: `k${random.int(25)}` })
    }
    for (const owner of owners) await write(owner, 20)
    await expect.poll(() => Array.fromAsync(amy.pear.shares({ collection }))).toHaveLength(4)
    const replica = await follow(amy, collection)

    let matches = 0
    const asked = []
    for (const indexes of [[], [...PATHS, sortIndex(WHOLE_SORT)], PATHS.slice(1), PATHS]) {
      for (const owner of owners) {
        if (owner !== ben) await index(owner, collection, indexes)
        await write(owner, 4)
      }
      await replica.sync()
      const all = await Array.fromAsync(amy.pear.records({ collection }))
      // The replica has kept these results, and must have updated them.
      for (const query of asked)
        expect(uris(replica.list(query)), JSON.stringify(query)).toEqual(
          uris(naiveQuery(all, query)),
        )
      for (let i = 0; i < (isShrunk ? 15 : 30); i++) {
        const query = randomQuery(random, all)
        const { pear } = i % 4 === 0 ? stock : amy
        const label = `seed ${seed}: ${JSON.stringify(query)}`
        const expected = uris(naiveQuery(all, query))
        matches += expected.length
        expect(
          uris(
            await Array.fromAsync(
              pear.query({ collection, ...query, limit: random.pick([7, 30, 100]) }),
            ),
          ),
          label,
        ).toEqual(expected)
        expect(uris(replica.list(query)), label).toEqual(expected)
        asked.push(query)
        const counted = {
          where: query.where,
          search: query.search,
          compare: query.compare,
          sum: 'a',
          groupBy: random.pick(PATHS),
        }
        const { groups, ...total } = await pear.countRecords({ collection, ...counted })
        expect(
          { ...total, groups: new Map(groups.map(({ value, ...rest }) => [value, rest])) },
          label,
        ).toEqual(naiveCount(all, counted))
      }
    }
    expect(matches).toBeGreaterThan(250)
  },
)

test.each([[[]], [['n', 'kind']]])(
  'records that the caller cannot read change no page, count or cursor, with the indexes %j',
  async (indexes) => {
    shrinkBudget(5)
    const collection = newCollection()
    const item = (i, prefix) => ({ rkey: `${i}${prefix}`, n: i % 7, kind: i % 2, text: 'pear' })
    await fill(
      alice,
      collection,
      Array.from({ length: 14 }, (_, i) => item(i, 'a')),
      [amy.did],
    )
    await index(alice, collection, indexes)
    async function answers() {
      const seen = []
      for (const query of [
        { sort: 'n' },
        { search: 'pear', sort: '-kind' },
        { where: { kind: 1, n: { gt: 2 } } },
        { search: 'quince' },
        { search: 'pe*', sort: ['kind', '-n'] },
      ]) {
        for (let page = {}; page.cursor || !page.records; seen.push(page))
          page = await amy.pear.queryRecords({
            collection,
            ...query,
            limit: 3,
            cursor: page.cursor,
          })
        seen.push(await amy.pear.countRecords({ collection, ...query, groupBy: 'n' }))
      }
      return seen
    }
    const before = await answers()
    await fill(
      alice,
      collection,
      Array.from({ length: 300 }, (_, i) => item(i, 'b')),
    )
    // An index offers both of these: a rare word's records, and one whose allow a deny outranks.
    await fill(alice, collection, [{ ...item(2, 'c'), text: 'quince' }])
    await fill(
      alice,
      collection,
      [item(1, 'c')],
      [await alice.pear.createClique({ members: [amy.did] })],
    )
    await fill(alice, collection, [item(3, 'c')], [amy.did])
    await alice.pear.addPermission({ collection, rkey: '1c', grantees: [amy.did], effect: 'deny' })
    await http(hosts.home, admin(hosts.home), 'operator.setRecordTakedown', {
      body: { uri: `habitat://${alice.did}/${collection}/3c`, applied: true },
    })
    expect(await answers()).toEqual(before)
  },
)

test('with no index a query does bounded work, and a count names the index that it needs', async () => {
  const [owner, collection] = [await newAccount(hosts.home), newCollection()]
  await fill(
    owner,
    collection,
    Array.from({ length: 10_200 }, (_, i) => ({ rkey: `k${100_000 + i}`, n: i })),
  )
  const query = { collection, where: { n: 5 } }
  expect(await owner.pear.queryRecords(query)).toEqual({ records: [], cursor: expect.any(String) })
  await expect(owner.pear.countRecords(query)).rejects.toMatchObject({
    error: 'IndexNeeded',
    message: expect.stringContaining('"n"'),
  })
  expect(await owner.pear.countRecords({ collection })).toEqual({ count: 10_200 })
  expect(await owner.pear.configureCollection({ collection, indexes: ['n'] })).toMatchObject({
    isBuilding: true,
  })
  await hosts.home.stop()
  await hosts.home.start()
  await index(owner, collection, ['n'])
  expect((await owner.pear.queryRecords(query)).records).toMatchObject([{ value: { n: 5 } }])
  expect(await owner.pear.countRecords({ collection, where: { n: { gte: 100 } } })).toEqual({
    count: 10_100,
  })
  expect(await outcome(owner.pear.countRecords({ collection, groupBy: 'n' }))).toBe('CountTooLarge')
  const terms = async () =>
    Number(
      (await runSql(hosts.home, `select count(*) as n from term where owner = '${owner.did}'`))[0]
        .n,
    )
  expect(await terms()).toBe(20_400)
  await deleteAccount(owner)
  expect(await terms()).toBe(0)
})

test('a dropped index leaves no term, and queries are in the access log', async () => {
  const [owner, collection] = [await newAccount(hosts.home), newCollection()]
  await index(owner, collection, ['tags'])
  await fill(owner, collection, [{ tags: ['dairy'] }], [amy.did])
  expect(
    (await amy.pear.queryRecords({ collection, where: { tags: { has: 'dairy' } } })).records,
  ).toHaveLength(1)
  await index(owner, collection, [])
  await expect
    .poll(() =>
      runSql(
        hosts.home,
        `select rkey from term where owner = '${owner.did}' union all select rkey from words where owner = '${owner.did}'`,
      ),
    )
    .toEqual([])
  expect((await Array.fromAsync(owner.pear.accessLog())).map(({ action }) => action)).toEqual(
    expect.arrayContaining(['list', 'configure']),
  )
})

describe('an owner is named in unreachable', () => {
  const description = async (features) => ({ ...(await alice.pear.describeServer()), features })
  test.each([
    ['is too old', []],
    ['is down', ['queries']],
  ])('if their host %s', async (_, features) => {
    const { did } = await startImpostor(await description(features))
    const query = { collection: newCollection(), subjects: [did, amy.did] }
    await fill(amy, query.collection, [{}])
    expect(await amy.pear.queryRecords(query)).toMatchObject({ records: [{}], unreachable: [did] })
    expect(await amy.pear.countRecords(query)).toEqual({ count: 1, unreachable: [did] })
  })

  test.each([
    { search: 'toma*' },
    { search: '🎂' },
    { search: 'パン' },
    { search: 'مكتبة' },
    { search: [...Array(33).keys()].join(' ') },
    { where: { $createdBy: { exists: true } } },
    { where: { [fieldPath('ann.test')]: 1 } },
    { where: { a: 'b' }, compare: { a: 'text' } },
  ])('if their host would misread %j, and is still asked what it knows', async (asked) => {
    const impostor = await startImpostor(await description(['queries']))
    impostor.answer = () => ({ records: [], count: 0 })
    const query = { collection: newCollection(), subjects: [impostor.did] }
    for (const method of ['queryRecords', 'countRecords']) {
      expect((await amy.pear[method]({ ...query, ...asked })).unreachable).toEqual([impostor.did])
      expect((await amy.pear[method]({ ...query, search: 'crème' })).unreachable).toBeUndefined()
    }
  })

  test("if their host passes off another's record", async () => {
    const impostor = await startImpostor(await description(['queries']))
    const collection = newCollection()
    await fill(amy, collection, [{}])
    impostor.answer = () => amy.pear.listRecords({ collection })
    expect(await amy.pear.queryRecords({ collection, subjects: [impostor.did] })).toEqual({
      records: [],
      unreachable: [impostor.did],
    })
  })
})

test.each([
  [{ where: { a: { like: 'x' } } }, /where.a takes/],
  [{ where: { a: [1] } }, /where.a takes/],
  [{ where: { a: { in: Array(101).fill(1) } } }, /up to 100/],
  [
    { where: Object.fromEntries(Array.from({ length: 21 }, (_, i) => [`p${i}`, 1])) },
    /20 conditions/,
  ],
  [{ compare: { a: 'loosely' } }, /text or time/],
  [{ where: { $receivedAt: { gt: 'yesterday' } } }, /takes a date/],
  [{ thenBy: ['a'] }, /needs sort/],
  [{ cursor: '{"after":{"key":1}}' }, /cursor/],
])('a bad query is refused with its cause: %j', async (query, message) => {
  expectRefusal(
    await post(amy, 'repo.queryRecords', { collection: newCollection(), ...query }),
    400,
    message,
  )
})
