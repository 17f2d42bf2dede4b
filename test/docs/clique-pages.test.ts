// The examples of the pages on building an app run as they are written.
import { memoryStore } from 'pear-pds/client'
import { startNetwork } from 'pear-pds/testing'
import { PearProvider } from 'pear-pds/yjs'
import * as Y from 'yjs'
import { expect, onTestFinished, test } from 'vitest'
import { docBlocks } from '../support/docs.js'
import { listed, newAccount, useNetwork } from '../support/helpers.js'

const { hosts, plcUrl } = await useNetwork({
  hosts: { main: {}, stock: { pear: false } },
  homeHost: 'main',
})
const collections = ['com.example.expense', 'com.example.message', 'com.example.note']
const AsyncFunction = (async () => {}).constructor

/** Runs blocks in order, with `given` in scope, and resolves to the value of `result` after them. */
function runBlocks(blocks, given, result = '') {
  const code = ['{', ...blocks, `return ${result} }`].join('\n').replace(/^import .*/gm, '')
  return AsyncFunction(...Object.keys(given), code)(...Object.values(given))
}

async function newUser(host = hosts.main) {
  const user = await newAccount(host)
  const pear = user.newClient({ store: memoryStore(), plcUrl })
  onTestFinished(() => pear.stop())
  return { ...user, pear }
}

async function runPage(page, result) {
  const { pear } = await newUser()
  const given = {
    pear,
    trip: await pear.createClique({ collections }),
    otherTrip: await pear.createClique({ collections }),
    file: new Blob(['a receipt']),
    render() {},
    PearProvider,
    Y,
  }
  const blocks = [...docBlocks(page, 'ts'), 'await pear.sync()']
  return { ...given, ...(await runBlocks(blocks, given, result)) }
}

const runGroups = (heading, given, result?) =>
  runBlocks(docBlocks('groups.md', 'ts', heading), given, result)

test('replicas.md', async () => {
  const { pear, otherTrip, moved, expenses, messages, chat, receipt } = await runPage(
    'replicas.md',
    '{ moved, expenses, messages, chat, receipt }',
  )
  expect(await receipt.text()).toBe('a receipt')
  expect(chat).toMatchObject([{ value: { text: 'Who has the tent?' } }])
  expect(messages.list({ sort: '$receivedAt' })).toMatchObject([
    { value: { text: 'Who has the tent?' }, receivedAt: expect.any(String) },
    { value: { text: 'I paid' }, receivedAt: expect.any(String) },
  ])
  expect(await pear.getRecord(moved)).toMatchObject({
    clique: otherTrip,
    value: { cents: 1300, paid: true },
  })
  expect({ held: expenses.list().length, rejections: expenses.rejections }).toEqual({
    held: 2,
    rejections: [],
  })
})

test.each(['main', 'stock'])('groups.md: a clique of an owner on %s', async (name) => {
  const [owner, guest] = [await newUser(hosts[name]), await newUser()]
  const { pear } = owner
  const trip = await runGroups('Make a clique', { pear }, 'trip')
  await pear.sync()
  const [inviting, joining] = docBlocks('groups.md', 'ts', 'Invite people')
  const link = await runBlocks([inviting], { pear, trip }, 'link')
  expect(await runBlocks([joining], { pear: guest.pear, link }, 'role')).toBe('writer')

  let shown
  const given = { pear: guest.pear, render: (cliques) => (shown = cliques) }
  onTestFinished(await runGroups('Show cliques, members and roles', given, 'stop'))
  await expect.poll(() => shown).toMatchObject([{ clique: trip, name: 'Lisbon' }])

  expect(await listed(owner, collections[0])).toHaveLength(1)
  await runGroups('Delete a clique', { pear, trip })
  expect(await listed(owner, collections[0])).toEqual([])
})

test('groups.md: handing over', async () => {
  const [founder, successor] = [await newUser(hosts.stock), await newUser()]
  const given = { pear: founder.pear, successor: successor.did }
  const club = await runGroups('Hand a group over', given, 'club')
  expect(await successor.pear.getClique(club)).toMatchObject({ name: 'Chess club', isOwner: true })
  await expect(founder.pear.getClique(club)).rejects.toMatchObject({ error: 'Forbidden' })
})

test('documents.md', async () => {
  const { pear, uri } = await runPage('documents.md', '{ uri }')
  expect((await pear.describeDocument(uri)).editors).toMatchObject([{ did: pear.did }])
})

test('testing.md', async () => {
  const blocks = docBlocks('testing.md', 'js')
  expect(await runBlocks(blocks, { startNetwork }, 'refusal')).toBe('Forbidden')
})
