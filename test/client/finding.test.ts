// What an app's queries give in a replica, beside what its host gives.
import { l } from '@atproto/lex-schema'
import { fieldPath } from 'pear-pds/client'
import { expect, test } from 'vitest'
import { Device } from '../support/devices.js'
import { index, newCollection, outcome, useNetwork } from '../support/helpers.js'
import { newTeam } from '../support/team.js'

const { accounts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, dave } = accounts
const texts = (records) => records.map(({ value }) => value.text)

async function replicaWith(values, options?) {
  const collection = newCollection()
  const items = new Device(alice).open(collection, options)
  for (const value of values) await items.create(value)
  await items.sync()
  return { collection, items }
}

test('a limit keeps the first records, and the same array until one of those changes', async () => {
  const { items } = await replicaWith(['Milk', 'apples', 'Zucchini'].map((text) => ({ text })))
  const first = () => items.list({ sort: 'text', compare: { text: 'text' }, limit: 2 })
  const before = first()
  expect(texts(before)).toEqual(['apples', 'Milk'])
  await items.create({ text: 'yams' })
  expect(first()).toBe(before)
  await items.delete(before[0].uri)
  expect(texts(first())).toEqual(['Milk', 'yams'])
  expect(texts(before)).toEqual(['apples', 'Milk'])
})

test('a write makes a result look at that record alone', async () => {
  let parsed = 0
  const schema = { safeParse: (value) => (parsed++, { success: true, value }) }
  const { items } = await replicaWith(Array(50).fill({ text: 'Milk', n: 0 }), { schema })
  const query = { where: { n: { gte: 0 } }, search: 'mi*', sort: '-n' }
  const { uri } = items.list(query).at(-1)
  const [kept] = items.list(query)
  parsed = 0
  await items.patch(uri, { set: { n: 1 } })
  expect(items.list(query).slice(0, 2)).toEqual([items.get(uri), kept])
  expect(parsed).toBeLessThan(10)
})

test.each([
  [{ where: { owner: undefined } }, /where.owner is undefined/],
  [{ where: { n: { gt: undefined } } }, /where.n is undefined/],
  [{ where: { n: { in: [undefined] } } }, /where.n is undefined/],
  [{ search: null }, /search a string/],
  [{ compare: 'text' }, /must be objects/],
  [{ filter: { n: 1 } }, /no option filter/],
  [{ where: { at: new Date('never') } }, /invalid/],
])('a query that would give too much is a TypeError: %j', async (query, message) => {
  const { collection, items } = await replicaWith([{ n: 1 }])
  const calls = [
    async () => items.list(query),
    () => alice.pear.queryRecords({ collection, ...query }),
    () => alice.pear.countRecords({ collection, ...query }),
  ]
  for (const call of calls) {
    const error = await call().catch((thrown) => thrown)
    expect(error).toBeInstanceOf(TypeError)
    expect(error.message).toMatch(message)
  }
})

test.each([{ limit: 1000 }, { search: 'ตลาด'.repeat(90) }, { sort: 'a'.repeat(201) }])(
  'a query past a limit is refused on a stock PDS too, and is no outage: %#',
  async (query) => {
    const asked = { collection: newCollection(), subjects: [alice.did], ...query }
    for (const { pear } of [bob, dave])
      expect(await outcome(pear.queryRecords(asked))).toBe('InvalidRequest')
  },
)

test("a field that the schema's default fills in is found, as it is shown", async () => {
  const schema = l.object({ text: l.string(), done: l.withDefault(l.boolean(), false) })
  const { items } = await replicaWith([{ text: 'Milk' }, { text: 'Tea', done: true }], { schema })
  expect(items.list({ where: { done: false } })).toMatchObject([
    { value: { text: 'Milk', done: false } },
  ])
})

test('a key with a dot is patched and found, through another host too', async () => {
  const { collection, clique, uri } = await newTeam(alice, [bob, 'writer'])
  const [ann, ben] = [fieldPath('rsvp', 'ann.test'), fieldPath('rsvp', 'ben.test')]
  await bob.pear.patchRecord(uri, { set: { [ann]: true } })
  const items = await new Device(bob).join(clique, collection)
  await items.patch(uri, { increment: { [ben]: 2 } }, { ifUnchanged: true })
  await items.sync()
  expect((await alice.pear.getRecord(uri)).value.rsvp).toEqual({ 'ann.test': true, 'ben.test': 2 })
  expect(items.list({ where: { [ann]: true } })).toHaveLength(1)
})

test.each([[[]], [['$clique', '$createdBy', '$receivedAt']]])(
  'records are found by their clique, author and arrival, with the indexes %j',
  async (indexes) => {
    const { collection, clique, uri, add } = await newTeam(alice, [bob, 'writer'])
    await index(alice, collection, indexes)
    const theirs = (await add(bob, { text: 'By Bob' })).uri
    await alice.pear.createRecord({ collection, record: {}, grantees: [bob.did] })
    await alice.pear.patchRecord(theirs, { set: { text: 'Edited' } })
    const items = await new Device(bob).join(clique, collection)
    const asked = { collection, subjects: [alice.did] }
    for (const [query, uris] of [
      [{ where: { $clique: clique }, sort: '$receivedAt' }, [uri, theirs]],
      [{ where: { $createdBy: bob.did, $receivedAt: { gt: new Date(0) } } }, [theirs]],
    ]) {
      const { records } = await bob.pear.queryRecords({ ...asked, ...query })
      for (const found of [records, items.list(query)])
        expect(found.map((one) => one.uri)).toEqual(uris)
    }
    expect((await bob.pear.countRecords({ ...asked, groupBy: '$clique' })).groups).toEqual([
      { value: clique, count: 2 },
      { value: null, count: 1 },
    ])
  },
)
