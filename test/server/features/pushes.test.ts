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
  const push = async (who, numbers, more = {}) =>
    (
      await post(who, 'sync.pushWrites', {
        repo: owner.did,
        client: 'a',
        writes: numbers.map(step),
        ...more,
      })
    ).json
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
  expect([await count(), (await push(amy, [7, 6])).error]).toEqual([302, 'InvalidWrite'])
})

test('a refusal stays one, though the writer has been let in since', async () => {
  const { owner, clique, push, count } = await counter()
  const first = await push(mallory, [1])
  await owner.pear.addMembers(clique, [mallory.did], 'writer')
  expect([first.refused[0].error, await push(mallory, [1]), await count()]).toEqual([
    'Forbidden',
    first,
    undefined,
  ])
})

test('the host keeps a bounded number of queues, and says so when it has forgotten one', async () => {
  const { owner, push, count } = await counter()
  await push(amy, [1])
  for (let i = 0; i < 70; i++)
    for (const who of [amy, mallory]) await push(who, [1], { client: `c${i}` })
  const rows = () => runSql(hosts.home, `select id from write_client where owner = '${owner.did}'`)
  expect(await rows()).toHaveLength(128)
  expect(await push(amy, [1, 2], { resent: { through: 1, agoMs: 5000 } })).toMatchObject({
    through: 2,
    refused: [{ n: 1, error: 'OutcomeUnknown' }],
  })
  expect(await count()).toBe(72)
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
  expect([await push(amy, [1, 2]), await count()]).toEqual([{ through: 2, refused: [] }, 2])
})
