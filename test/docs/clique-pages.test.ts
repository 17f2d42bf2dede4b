// The examples of the pages on cliques and transactions run as they are written.
import { PearClient, memoryStore, roleFor } from 'pear-pds/client'
import { PearProvider } from 'pear-pds/yjs'
import * as Y from 'yjs'
import { expect, onTestFinished, test } from 'vitest'
import { docBlocks } from '../support/docs.js'
import { listed, newAccount, useNetwork } from '../support/helpers.js'

const { hosts } = await useNetwork()
const collections = ['com.example.expense', 'com.example.message', 'com.example.note']
const AsyncFunction = (async () => {}).constructor

/** Runs a page's blocks in order, and resolves to the value of `result` after them. */
async function runPage(page, result) {
  const user = await newAccount(hosts.main)
  const pear = new PearClient(user.agent, { store: memoryStore() })
  onTestFinished(() => pear.stop())
  const [trip, otherTrip] = [
    await pear.createClique({ collections }),
    await pear.createClique({ collections }),
  ]
  const given = {
    pear,
    trip,
    otherTrip,
    file: new Blob(['a receipt']),
    roleFor,
    render() {},
    PearProvider,
    Y,
  }
  const blocks = docBlocks(page, 'ts').map((block) => block.replace(/^import .*/gm, ''))
  const code = ['{', ...blocks, 'await pear.sync()', `return ${result} }`].join('\n')
  return {
    user,
    otherTrip,
    ...(await AsyncFunction(...Object.keys(given), code)(...Object.values(given))),
  }
}

test('transactions.md', async () => {
  const { user, otherTrip, moved, expenses } = await runPage(
    'transactions.md',
    '{ moved, expenses }',
  )
  expect(await user.pear.getRecord(moved)).toMatchObject({
    clique: otherTrip,
    value: { cents: 1300 },
  })
  expect({ held: expenses.list().length, rejections: expenses.rejections }).toEqual({
    held: 1,
    rejections: [],
  })
})

test('cliques.md', async () => {
  const { user, chat } = await runPage('cliques.md', '{ chat }')
  expect(chat).toMatchObject([
    { value: { text: 'Who has the tent?' }, receivedAt: expect.any(String) },
  ])
  expect(await listed(user, collections[1])).toEqual([])
})

test('offline.md', async () => {
  const { role, receipt } = await runPage('offline.md', '{ role, receipt }')
  expect({ role, receipt: await receipt.text() }).toEqual({ role: 'manager', receipt: 'a receipt' })
})

test('documents.md', async () => {
  const { user, uri } = await runPage('documents.md', '{ uri }')
  expect((await user.pear.describeDocument(uri)).editors).toMatchObject([{ did: user.did }])
})
