// The costliest writes are split, done outside the owner's lock, or refused first. The benchmark times them.
import { expect, test } from 'vitest'
import {
  index,
  newAccount,
  newCollection,
  outcome,
  post,
  useNetwork,
} from '../../support/helpers.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({ hosts: { main: { accounts: ['alice', 'eve'] } } })
const { alice, eve } = accounts
const dids = (count, from = 0) => Array.from({ length: count }, (_, i) => `did:example:${from + i}`)
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
const increment = { increment: { n: 1 } }

async function large(bytes = 900_000) {
  const team = await newTeam(alice, [eve, 'writer'])
  const { uri } = await team.add(alice, { text: 'x'.repeat(bytes) })
  return {
    ...team,
    uri,
    key: { collection: team.collection, rkey: uri.split('/').at(-1) },
    count: async () => (await alice.pear.getRecord(uri)).value.n,
  }
}

const patchAll = (who, key, patches) =>
  post(who, 'repo.applyWrites', {
    repo: alice.did,
    writes: patches.map((patch) => ({
      $type: 'network.habitat.repo.applyWrites#patch',
      ...key,
      patch,
    })),
  })

test('a push of large patches takes several transactions, and applies each once', async () => {
  const { key, collection, count } = await large(200_000)
  await alice.pear.configureCollection({ collection, keepVersions: 10 })
  const writes = times(5, (i) => ({ n: i + 1, action: 'patch', ...key, patch: increment }))
  const push = () => post(eve, 'sync.pushWrites', { repo: alice.did, client: 'a', writes })
  await expect.poll(async () => (await push()).json).toEqual({ through: 5, refused: [] })
  expect(await count()).toBe(5)
  const stamps = await runSql(
    hosts.main,
    `select distinct stamp from version where collection = '${collection}'`,
  )
  expect(stamps).toHaveLength(5)
})

test('racing patches of a large record all arrive', async () => {
  const { uri, count } = await large(200_000)
  await Promise.all(times(15, (i) => (i % 2 ? alice : eve).pear.patchRecord(uri, increment)))
  expect(await count()).toBe(15)
})

test('a batch of large patches builds each on the one before, and fails whole', async () => {
  const { key, count } = await large(200_000)
  expect((await patchAll(eve, key, [increment, increment, increment])).status).toBe(200)
  const failed = await patchAll(eve, key, [increment, { increment: { text: 1 } }])
  expect(failed.json.message).toMatch(/"text" does not hold a number/)
  expect(await count()).toBe(3)
})

test('a batch that would patch over 20 MB is refused', async () => {
  const { key, count } = await large()
  expect(
    (
      await patchAll(
        eve,
        key,
        times(25, () => increment),
      )
    ).error,
  ).toBe('BatchTooLarge')
  expect(await count()).toBeUndefined()
})

test("a stranger's batch tells nothing of a record's size", async () => {
  const { key } = await large()
  const stranger = await newAccount(hosts.main)
  expect(
    (
      await patchAll(
        stranger,
        key,
        times(25, () => increment),
      )
    ).error,
  ).toBe('Forbidden')
})

test('a batch deletes only 2 MB of indexed records', async () => {
  const collection = newCollection()
  await index(alice, collection, ['n'])
  const keys = times(3, (i) => ({ collection, rkey: `k${i}` }))
  for (const key of keys)
    await alice.pear.putRecord({ ...key, record: { text: 'x'.repeat(900_000) } })
  const deleteAll = (some) => outcome(alice.pear.applyWrites(some.map((key) => ({ delete: key }))))
  expect(await deleteAll(keys)).toBe('BatchTooLarge')
  expect(await deleteAll(keys.slice(1))).toBe('ok')
})

test('a batch adds at most 5,000 grantees', async () => {
  const create = { collection: newCollection(), record: {}, grantees: dids(100) }
  expect(await outcome(alice.pear.applyWrites(times(51, () => ({ create }))))).toBe('BatchTooLarge')
})

test('a record takes 5,000 entries, and after that only denies', async () => {
  const owner = await newAccount(hosts.main)
  const { uri } = await owner.pear.createRecord({ collection: newCollection(), record: {} })
  for (let i = 0; i < 50; i++) await owner.pear.addPermission({ uri, grantees: dids(100, 100 * i) })
  const grantees = [eve.did]
  await expect(owner.pear.addPermission({ uri, grantees })).rejects.toThrow('at most 5000 entries')
  await expect(owner.pear.putRecord({ uri, record: {}, grantees })).rejects.toThrow(
    'at most 5000 entries',
  )
  expect(await outcome(owner.pear.addPermission({ uri, grantees, effect: 'deny' }))).toBe('ok')
})

test('members that nested cliques could not pass on are refused, at any depth', async () => {
  const owner = await newAccount(hosts.main)
  const [inner, middle] = [await owner.pear.createClique(), await owner.pear.createClique()]
  await owner.pear.addMembers(middle, [inner])
  for (let i = 0; i < 25; i++) await owner.pear.createClique({ members: [middle] })
  expect(await outcome(owner.pear.addMembers(inner, dids(800)))).toBe('CliqueFull')
  expect((await owner.pear.getClique(middle)).members).toHaveLength(1)
})

test('one call names at most 100 cliques as members', async () => {
  const members = times(101, (i) => `clique:${alice.did}/${i}`)
  await expect(alice.pear.createClique({ members })).rejects.toThrow('at most 100 cliques')
})

test('a record holds at most 120,000 lists and objects, also after a patch', async () => {
  const collection = newCollection()
  const lists = times(70_000, () => [])
  const tooMany = alice.pear.createRecord({ collection, record: { a: lists, b: lists } })
  await expect(tooMany).rejects.toThrow('over 120000 lists and objects')
  const { uri } = await alice.pear.createRecord({ collection, record: { a: lists } })
  await expect(alice.pear.patchRecord(uri, { set: { b: lists } })).rejects.toThrow('over 120000')
})
