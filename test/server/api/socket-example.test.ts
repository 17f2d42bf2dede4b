import { expect, onTestFinished, test } from 'vitest'
import { docBlocks } from '../../support/docs.js'
import { newCollection, useNetwork } from '../../support/helpers.js'

const { accounts } = await useNetwork({
  hosts: { main: { accounts: ['alice'] }, stock: { accounts: ['dave'], pear: false } },
})
const { alice, dave } = accounts
const AsyncFunction = (async () => {}).constructor

test("the docs' example follows a collection from a stock PDS", async () => {
  const [collection, printed] = [newCollection(), []]
  const given = {
    agent: dave.agent,
    origin: alice.host.url,
    owner: alice.did,
    collection,
    console: { log: (change) => printed.push(change.uri) },
  }
  const example = docBlocks('protocol.md', 'js').find((block) => block.includes('new WebSocket'))
  const code = `${example}\nreturn ws`
  const ws = await new AsyncFunction(...Object.keys(given), code)(...Object.values(given))
  onTestFinished(() => ws.close())
  for (let round = 0; round < 2; round++) {
    const { uri } = await alice.pear.createRecord({ collection, record: {}, grantees: [dave.did] })
    await expect.poll(() => printed).toContain(uri)
  }
})
