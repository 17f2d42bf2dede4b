import { expect, test } from 'vitest'
import {
  deleteAccount,
  filesHolding,
  index,
  isPostgres,
  newAccount,
  newCollection,
  useNetwork,
} from '../../support/helpers.js'
import { dropFullText, runSql } from '../../support/store.js'

const {
  accounts: { alice, bob },
  hosts: { main },
} = await useNetwork()

const found = async ({ pear }, collection, search, more) =>
  (await Array.fromAsync(pear.query({ collection, search, ...more }))).map(({ uri }) =>
    uri.split('/').pop(),
  )

async function fill({ pear }, collection, count, textAt) {
  const writes = Array.from({ length: count }, (_, i) => ({
    create: { collection, rkey: `k${10_000 + i}`, record: { text: textAt(i) } },
  }))
  while (writes.length > 0) await pear.applyWrites(writes.splice(0, 200))
}

test('rare, common and clustered words page in order, and one request finds a rare one', async () => {
  const collection = newCollection()
  const has = { pear: () => true, quince: (i) => i % 1500 === 7, medlar: (i) => i < 5200 }
  await index(alice, collection, ['*'])
  await fill(alice, collection, 6000, (i) =>
    Object.keys(has)
      .filter((word) => has[word](i))
      .join(' '),
  )
  await alice.pear.addPermission({ collection, grantees: [bob.did] })
  for (const word of Object.keys(has)) {
    const keys = [...Array(6000).keys()]
      .filter(has[word])
      .map((i) => `k${10_000 + i}`)
      .reverse()
    expect(
      await found(bob, collection, word, { limit: word === 'quince' ? 1 : 500 }),
      word,
    ).toEqual(keys)
  }
  const { records, cursor } = await bob.pear.queryRecords({ collection, search: 'pear quince' })
  expect({ records: records.length, cursor }).toEqual({ records: 4, cursor: undefined })
})

test('a record of 100,000 words is found by each, until it loses them', async () => {
  const collection = newCollection()
  await index(alice, collection, ['*'])
  await fill(alice, collection, 200, () => 'filler')
  const put = (text) => alice.pear.putRecord({ collection, rkey: 'a', record: { text } })
  await put(Array.from({ length: 100_000 }, (_, i) => `w${i}`).join(' '))
  expect(await found(alice, collection, 'w0 w54321 w99999')).toEqual(['a'])
  await put(Array.from({ length: 1000 }, (_, i) => `word${10_000 + i}`).join(' '))
  await put('w0 anew')
  expect({
    newWord: await found(alice, collection, 'anew'),
    oldWord: await found(alice, collection, 'w99999'),
  }).toEqual({ newWord: ['a'], oldWord: [] })
  expect(await runSql(main, "select part from words where rkey = 'a'")).toHaveLength(1)
})

test('an erasure leaves no token', async () => {
  const [owner, collection] = [await newAccount(main), newCollection()]
  await index(owner, collection, ['*'])
  await fill(owner, collection, 1, () => 'damson')
  const select = `select tokens from words where owner = '${owner.did}'`
  // The full-text index keeps a token in lower case, and may share its start with the one before.
  const tokens = (await runSql(main, select))[0].tokens.toLowerCase().split(' ')
  const files = () => tokens.flatMap((token) => filesHolding(main.directory, token.slice(2)))
  expect(files().length > 0).toBe(!isPostgres)
  await deleteAccount(owner)
  expect({ rows: await runSql(main, select), files: files() }).toEqual({
    rows: [],
    files: [],
  })
})

test('a store whose words were terms builds its indexes again', async () => {
  const collection = newCollection()
  await index(bob, collection, ['text'])
  await fill(bob, collection, 300, (i) => `plum${i}`)
  await main.stop()
  await runSql(
    main,
    "insert into term select owner, field, tokens, rkey from words where rkey = 'k10001'",
  )
  await dropFullText(main)
  await runSql(main, "update meta set value = '8' where name = 'version'")
  await main.start()
  expect(await found(bob, collection, 'plum1')).toEqual(['k10001'])
  await main.pear.sweep()
  await expect
    .poll(() => bob.pear.configureCollection({ collection }), { timeout: 60_000 })
    .toMatchObject({ indexes: ['text'], isBuilding: false })
  expect(await found(bob, collection, 'plum1')).toEqual(['k10001'])
  expect(await runSql(main, "select * from term where field >= 'w'")).toEqual([])
})
