// `beforeWrite` has seen each value that is stored, whatever else is refused or races with it.
import { TID } from '@atproto/common-web'
import { beforeEach, expect, test } from 'vitest'
import { filesHolding, outcome, post, useNetwork } from '../../support/helpers.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

let seen = []
let meanwhile
beforeEach(() => void ([seen, meanwhile] = [[], undefined]))
const hooks = {
  async beforeWrite({ value }) {
    seen.push(value)
    await meanwhile?.(value)
    if (value?.spam) return `${value.spam} is spam`
    return value?.items?.length > 10 ? 'At most 10 items' : undefined
  },
}
const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['olga', 'eve'], pear: { hooks, encryptionKey: '12'.repeat(32) } } },
})
const { olga, eve } = accounts

async function list() {
  const { uri, collection } = await newTeam(olga, [eve, 'writer'])
  const client = TID.nextStr()
  const rkey = uri.split('/').at(-1)
  async function push(patches) {
    const writes = patches.map((patch, i) => ({
      n: i + 1,
      action: 'patch',
      collection,
      rkey,
      patch,
    }))
    return (await post(eve, 'sync.pushWrites', { repo: olga.did, client, writes })).json
  }
  return { uri, push, value: async () => (await olga.pear.getRecord(uri)).value }
}

test('a patch after a refused one is judged by what it really gives', async () => {
  const { push, value } = await list()
  const pair = [
    { set: { items: [], spam: 'ham' } },
    { unset: ['spam'], append: { items: Array(10).fill(1) } },
  ]
  const { through, refused } = await push([...pair, ...pair, ...pair])
  expect({ through, refused: refused.map(({ n }) => n) }).toEqual({
    through: 6,
    refused: [1, 3, 4, 5, 6],
  })
  expect((await value()).items).toHaveLength(10)
})

test('one refused patch does not take the harmless ones after it along', async () => {
  const { push, value } = await list()
  expect(await push([{ set: { spam: 'ham' } }, { set: { a: 1 } }, { set: { b: 2 } }])).toEqual({
    through: 3,
    refused: [{ n: 1, error: 'RefusedByHost', message: 'ham is spam' }],
  })
  expect(await value()).toMatchObject({ a: 1, b: 2 })
})

test('a patch is judged again if the record changes while the hook thinks', async () => {
  const { uri, value } = await list()
  meanwhile = async () => {
    meanwhile = undefined
    await olga.pear.putRecord({ uri, record: { items: Array(6).fill(1) } })
  }
  const append = eve.pear.patchRecord(uri, { append: { items: Array(6).fill(2) } })
  expect(await outcome(append)).toBe('RefusedByHost')
  expect((await value()).items).toHaveLength(6)
})

test('racing patches all arrive, and the hook has seen each result', async () => {
  const { uri, value } = await list()
  const counts = Array.from({ length: 30 }, (_, i) => i + 1)
  await Promise.all(counts.map(() => eve.pear.patchRecord(uri, { increment: { n: 1 } })))
  expect((await value()).n).toBe(30)
  expect(seen.map(({ n }) => n)).toEqual(expect.arrayContaining(counts))
})

test('a record that never stops changing gives a 503, and the patch is not stored', async () => {
  const { uri, value } = await list()
  let round = 0
  meanwhile = ({ late }) => late && olga.pear.putRecord({ uri, record: { round: ++round } })
  await expect(eve.pear.patchRecord(uri, { set: { late: true } })).rejects.toMatchObject({
    status: 503,
    error: 'WriteConflict',
  })
  expect(await value()).not.toHaveProperty('late')
})

test('a refusal that quotes its value is stored encrypted, and repeated whole', async () => {
  const { push } = await list()
  const patches = [{ set: { spam: 'zanzibar' } }]
  const answer = await push(patches)
  expect(answer.refused[0].message).toBe('zanzibar is spam')
  expect(await push(patches)).toEqual(answer)
  expect(JSON.stringify(await runSql(hosts.main, 'select * from write_client'))).not.toContain(
    'zanzibar',
  )
  expect(filesHolding(hosts.main.directory, 'zanzibar')).toEqual([])
})

test('the sweep encrypts a refusal that was stored plain', async () => {
  const { push } = await list()
  await push([{ set: { spam: 'ham' } }])
  const plain = [{ n: 1, error: 'RefusedByHost', message: 'timbuktu is spam' }]
  await runSql(hosts.main, `update write_client set refused = '${JSON.stringify(plain)}'`)
  await hosts.main.pear.sweep()
  expect(JSON.stringify(await runSql(hosts.main, 'select * from write_client'))).not.toContain(
    'timbuktu',
  )
  expect((await push([{ set: { spam: 'ham' } }])).refused).toEqual(plain)
})
