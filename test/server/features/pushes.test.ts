import { TID } from '@atproto/common-web'
import { expect, test } from 'vitest'
import {
  deleteAccount,
  newAccount,
  newCollection,
  post,
  useNetwork,
} from '../../support/helpers.js'
import { Traveller } from '../../support/moving.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'
import { held } from '../../support/waiting.js'

const { accounts, hosts } = await useNetwork({
  hosts: { home: { accounts: ['amy', 'mallory'] }, other: {} },
})
const { amy, mallory } = accounts

async function counter() {
  const owner = await newAccount(hosts.home)
  const { clique, collection, uri } = await newTeam(owner, [amy, 'writer'])
  const step = (n) => ({
    n,
    action: 'patch',
    collection,
    rkey: uri.split('/').at(-1),
    patch: { increment: { count: 1 } },
  })
  /** As a replica, it sends the rest if a busy host stops early. */
  async function push(who, numbers, more = {}) {
    const body = { repo: owner.did, client: 'a', writes: numbers.map(step), ...more }
    const { json } = await post(who, 'sync.pushWrites', body)
    const isCutShort = json.refused?.length < 100 && json.through < numbers.at(-1)
    return isCutShort ? push(who, numbers, more) : json
  }
  return { owner, clique, push, count: async () => (await owner.pear.getRecord(uri)).value.count }
}

test('a repeated push changes nothing, also when the copies race', async () => {
  const { owner, push, count } = await counter()
  const answers = await Promise.all(
    [1, 2, 3].map(() =>
      push(
        amy,
        Array.from({ length: 300 }, (_, i) => i + 1),
      ),
    ),
  )
  expect(answers).toEqual(Array(3).fill({ through: 300, refused: [] }))
  await push(amy, [300, 305])
  // The same name is another queue for another account.
  await push(owner, [1])
  expect({ count: await count(), error: (await push(amy, [7, 6])).error }).toEqual({
    count: 302,
    error: 'InvalidWrite',
  })
})

test('a refusal stays one, though the writer has been let in since', async () => {
  const { owner, clique, push, count } = await counter()
  const first = await push(mallory, [1])
  await owner.pear.addMembers(clique, [mallory.did], 'writer')
  expect({
    error: first.refused[0].error,
    repeated: await push(mallory, [1]),
    count: await count(),
  }).toEqual({ error: 'Forbidden', repeated: first, count: undefined })
})

test('the host keeps a bounded number of queues, and says so when it has forgotten one', async () => {
  const { owner, push, count } = await counter()
  await push(amy, [1])
  for (let i = 0; i < 260; i++)
    for (const who of [amy, mallory]) await push(who, [1], { client: `c${i}` })
  const rows = () => runSql(hosts.home, `select id from write_client where owner = '${owner.did}'`)
  expect(await rows()).toHaveLength(512)
  expect(await push(amy, [1, 2], { resent: { through: 1, agoMs: 5000 } })).toMatchObject({
    through: 2,
    refused: [{ n: 1, error: 'OutcomeUnknown' }],
  })
  expect(await count()).toBe(262)
  await deleteAccount(owner)
  expect(await rows()).toEqual([])
})

test('a push takes the records of a member who may, and stops after 100 refusals', async () => {
  const { owner } = await counter()
  const collection = newCollection()
  const writes = Array.from({ length: 150 }, (_, i) => ({
    n: i + 1,
    action: 'create',
    collection,
    rkey: TID.nextStr(),
    record: {},
  }))
  const push = async (some) =>
    (await post(amy, 'sync.pushWrites', { repo: owner.did, client: 'a', writes: some })).json
  expect((await push(writes)).through).toBe(100)
  await owner.pear.addPermission({ collection, grantees: [amy.did], role: 'contributor' })
  expect(await push(writes.slice(100))).toEqual({ through: 150, refused: [] })
  expect((await owner.pear.listRecords({ collection })).records).toHaveLength(50)
})

test('a write from before a move is not applied again after it', async () => {
  const { owner, push, count } = await counter()
  await push(amy, [1])
  await new Traveller(owner).moveTo(hosts.other)
  expect({ answer: await push(amy, [1, 2]), count: await count() }).toEqual({
    answer: { through: 2, refused: [] },
    count: 2,
  })
})

test('a forgotten queue stays so over several pushes', async () => {
  const { push, count } = await counter()
  const numbers = Array.from({ length: 150 }, (_, i) => i + 1)
  const resent = { through: 150, agoMs: 60_000 }
  await push(amy, numbers)
  for (let i = 0; i < 256; i++) await push(amy, [1], { client: `c${i}` })
  expect((await push(amy, numbers, { resent })).through).toBe(100)
  expect((await push(amy, numbers.slice(100), { resent })).refused).toHaveLength(50)
  expect(await count()).toBe(150 + 256)
})

test.each([
  ['in several steps', 0],
  ['that stops early', 150],
])('a push %s wakes a waiting feed', async (_, refusedCount) => {
  const owner = await newAccount(hosts.home)
  const { clique, collection } = await newTeam(owner, [amy, 'writer'])
  const params = { collection, subjects: [owner.did] }
  const { cursor } = await owner.pear.listChanges(params)
  const elsewhere = newCollection()
  await owner.pear.addPermission({ collection: elsewhere, grantees: [amy.did], role: 'writer' })
  const { answer: page } = await held(owner, () =>
    owner.pear.listChanges({ ...params, cursor, waitMs: 25_000 }),
  )
  // Only the first step writes to the collection that is being waited on.
  const grantees = [{ $type: 'network.habitat.grantee#clique', clique }]
  const writes = [
    { collection, grantees },
    ...Array(250).fill({ collection: elsewhere }),
    ...Array(refusedCount).fill({ collection }),
  ].map((one, i) => ({ ...one, n: i + 1, action: 'create', rkey: TID.nextStr(), record: {} }))
  let changes
  void page.then((answer) => ({ changes } = answer))
  await post(amy, 'sync.pushWrites', { repo: owner.did, client: 'a', writes })
  await expect.poll(() => changes, { timeout: 5000 }).toHaveLength(1)
})
