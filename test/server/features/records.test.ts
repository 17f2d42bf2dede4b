import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, describe, expect, test } from 'vitest'
import {
  admin,
  expectRefusal,
  get,
  http,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { queuedTogether } from '../../support/commits.js'
import { cli } from '../../support/process.js'

const lexiconDirectory = mkdtempSync(join(tmpdir(), 'pear-lexicons-'))
afterAll(() => rmSync(lexiconDirectory, { recursive: true }))
const task = { type: 'object', required: ['title'], properties: { title: { type: 'string' } } }
writeFileSync(
  join(lexiconDirectory, 'task.json'),
  JSON.stringify({
    lexicon: 1,
    id: 'com.example.task',
    defs: { main: { type: 'record', key: 'tid', record: task } },
  }),
)
const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob', 'carol'], pear: { lexiconDirectory } } },
})
const { alice, bob, carol } = accounts
const CID = 'bafyreiabaeaqcaibaeaqcaibaeaqcaibaeaqcaibaeaqcaibaeaqcaibae'

const createRaw = (record, collection = 'com.example.raw') =>
  post(
    alice,
    'repo.createRecord',
    `{"repo":"${alice.did}","collection":"${collection}","record":${record}}`,
  )
const nested = (depth) => `${'{"a":'.repeat(depth)}1${'}'.repeat(depth)}`

test('a record is private until it is shared, and its successor is private again', async () => {
  const collection = newCollection()
  const { uri } = await alice.pear.createRecord({ collection, record: { text: 'hi' } })
  expect(uri).toMatch(new RegExp(`^habitat://${alice.did}/${collection}/[2-7a-z]{13}$`))
  expect((await alice.pear.getRecord(uri)).value).toEqual({ $type: collection, text: 'hi' })
  expect(await reads(bob, uri)).toBe('Forbidden')
  const rkey = uri.split('/').at(-1)
  await alice.pear.putRecord({ collection, rkey, record: {}, grantees: [bob.did] })
  await alice.pear.putRecord({ collection, rkey, record: { edited: true } })
  expect(await reads(bob, uri)).toBe('ok')
  await alice.pear.deleteRecord({ collection, rkey })
  expect(await reads(alice, uri)).toBe('RecordNotFound')
  await alice.pear.createRecord({ collection, rkey, record: {} })
  expect(await reads(bob, uri)).toBe('Forbidden')
  expect(await outcome(alice.pear.createRecord({ collection, rkey, record: {} }))).toBe(
    'RecordAlreadyExists',
  )
})

test('nobody but the owner writes', async () => {
  const write = { repo: alice.did, collection: newCollection(), rkey: 'a', record: {}, writes: [] }
  for (const method of ['createRecord', 'putRecord', 'deleteRecord', 'applyWrites']) {
    expect((await post(bob, `repo.${method}`, write)).status).toBe(403)
  }
})

test('repo takes a handle or a DID in any letter case', async () => {
  const collection = newCollection()
  await post(alice, 'repo.putRecord', { repo: 'Alice.Test', collection, rkey: 'a', record: {} })
  for (const repo of ['ALICE.test', alice.did.toUpperCase()]) {
    expect(
      (await get(alice, 'repo.getRecord', { repo, collection, rkey: 'a' })).json.uri,
    ).toContain(alice.did)
    expect(await listed(alice, collection, { subjects: [repo] })).toEqual(['a'])
  }
  expect(
    (await get(alice, 'repo.getRecord', { repo: 'nobody.test', collection, rkey: 'a' })).error,
  ).toBe('RepoNotFound')
})

describe('the data model', () => {
  test.each([
    '{"t":"a\\u0000b"}',
    '{"constructor":1,"toString":{"hasOwnProperty":null}}',
    '{"t":"🍐 \\"; drop table record; --","":[[],{},null,-9007199254740991]}',
    `{"b":{"$bytes":"AAEC/w"},"l":{"$link":"${CID}"}}`,
    nested(64),
  ])('keeps %s exactly, with the stock CID', async (text) => {
    const { json } = await createRaw(text)
    const value = { ...JSON.parse(text), $type: 'com.example.raw' }
    expect(JSON.stringify((await alice.pear.getRecord(json.uri)).value)).toBe(JSON.stringify(value))
    const body = { repo: alice.did, collection: 'com.example.raw', record: value }
    expect((await post(alice, 'com.atproto.repo.createRecord', body)).json.cid).toBe(json.cid)
  })

  test.each([
    ['{"n":1.5}', /^record\.n .*whole number/],
    ['{"a":[{"n":9007199254740993}]}', /^record\.a\[0\]\.n /],
    ['{"n":1e999}', /^record\.n /],
    ['{"t":"\\ude0e"}', /^record\.t .*Unicode/],
    ['{"\\ud800":1}', /field name/],
    ['{"__proto__":{}}', /field name/],
    ['{"a":{"$type":""}}', /^record\.a\.\$type/],
    ['{"a":{"$type":7}}', /^record\.a\.\$type/],
    ['{"a":{"$bytes":"AA","more":1}}', /^record\.a .*\$bytes/],
    ['{"a":{"$link":"nope"}}', /^record\.a .*\$link/],
    ['{"a":{"$type":"blob","mimeType":"a/b","size":1}}', /^record\.a must be a blob/],
    ['{"$type":"com.example.other"}', /\$type/],
    ['"text"', /record/],
    ['[]', /record/],
    [nested(65), /limit of 64/],
    [nested(100_000), /limit of 64/],
    ['{', /not a JSON object/],
  ])('refuses case %#', async (text, message) => {
    const collection = newCollection()
    expectRefusal(await createRaw(text, collection), 400, message)
    expect(await listed(alice, collection)).toEqual([])
  })

  test('refuses a body that is too large, or not UTF-8', async () => {
    expectRefusal(await createRaw(`{"t":"${'x'.repeat(1_000_000)}"}`), 413, /1000000 bytes/)
    expectRefusal(
      await post(alice, 'repo.createRecord', Buffer.from('{"t":"\xff"}', 'latin1')),
      400,
      /UTF-8/,
    )
  })

  test("validates as the stock PDS does, and against the operator's lexicons", async () => {
    const create = (collection, record, more?) =>
      alice.pear.createRecord({ collection, record, ...more })
    const valid = { text: 'hi', createdAt: new Date().toISOString() }
    expect((await create('app.bsky.feed.post', valid)).validationStatus).toBe('valid')
    expect(await outcome(create('app.bsky.feed.post', {}))).toBe('InvalidRequest')
    expect(
      (await create('app.bsky.feed.post', {}, { validate: false })).validationStatus,
    ).toBeUndefined()
    expect((await create('com.example.free', {})).validationStatus).toBe('unknown')
    expect(await outcome(create('com.example.free', {}, { validate: true }))).toBe('InvalidRequest')
    expect(
      (await create('com.example.task', { title: 'a' }, { validate: true })).validationStatus,
    ).toBe('valid')
    await expect(create('com.example.task', {})).rejects.toThrow(/title/)
    await expect(create('com.example.task', { title: 'a' }, { rkey: 'x' })).rejects.toThrow(
      /expected tid/,
    )
    await expect(create('network.habitat.clique', {})).rejects.toThrow(/reserved/)
  })
})

describe('listRecords', () => {
  test('gives each standing record once, while others are written', async () => {
    const collection = newCollection()
    for (const rkey of ['m', 'B', 'z', 'a', '0'])
      await alice.pear.putRecord({ collection, rkey, record: {} })
    const seen = []
    for await (const { uri } of alice.pear.records({ collection, limit: 1 })) {
      seen.push(uri.split('/').at(-1))
      await alice.pear.putRecord({ collection, rkey: `~${seen.length}`, record: {} })
      await alice.pear.putRecord({ collection, rkey: 'a', record: { n: seen.length } })
    }
    expect(seen).toEqual(['z', 'm', 'a', 'B', '0'])
  })

  test('has no cursor on a last page that is full', async () => {
    const collection = newCollection()
    for (const rkey of ['a', 'b']) await alice.pear.putRecord({ collection, rkey, record: {} })
    expect((await alice.pear.listRecords({ collection, limit: 2 })).cursor).toBeUndefined()
    expect((await get(alice, 'repo.listRecords', { collection, cursor: 'x' })).error).toBe(
      'InvalidCursor',
    )
    expectRefusal(await get(alice, 'repo.listRecords', { collection, limit: 501 }), 400, /500/)
    expectRefusal(
      await get(alice, 'repo.listRecords', { collection, subjects: Array(101).fill(bob.did) }),
      400,
      /100/,
    )
  })

  test('since keeps what was written strictly later, be it little or much', async () => {
    const collection = newCollection()
    const rkeys = Array.from({ length: 600 }, (_, i) => `k${String(i).padStart(3, '0')}`)
    for (const from of [0, 200, 400]) {
      const creates = rkeys
        .slice(from, from + 200)
        .map((rkey) => ({ collection, rkey, record: {} }))
      await alice.pear.applyWrites(
        creates.map((create, i) => ({ create: { ...create, grantees: i % 2 ? [bob.did] : [] } })),
      )
    }
    const all = await Array.fromAsync(alice.pear.records({ collection, reverse: true, limit: 500 }))
    for (const index of [2, 590, 599]) {
      const params = { since: all[index].updatedAt, reverse: true }
      expect(await listed(alice, collection, params)).toEqual(rkeys.slice(index + 1))
      expect(await listed(bob, collection, params)).toEqual(
        rkeys.filter((_, i) => i > index && i % 2),
      )
    }
  })

  test('ends a page at about 4 MB', async () => {
    const collection = newCollection()
    const record = { text: 'x'.repeat(900_000) }
    for (const rkey of 'abcdef')
      await alice.pear.putRecord({ collection, rkey, record, grantees: [bob.did] })
    const page = await bob.pear.listRecords({ collection })
    expect(page.records.map(({ value }) => value.text.length)).toEqual(Array(4).fill(900_000))
    expect(await listed(bob, collection)).toEqual([...'fedcba'])
  })
})

describe('atomic writes', () => {
  test('of many swaps from one CID, one wins', async () => {
    const key = { collection: newCollection(), rkey: 'a' }
    const { cid } = await alice.pear.putRecord({ ...key, record: {}, swapRecord: null })
    const swaps = Array.from({ length: 20 }, (_, n) =>
      outcome(alice.pear.putRecord({ ...key, record: { n }, swapRecord: cid })),
    )
    expect((await Promise.all(swaps)).sort()).toEqual([...Array(19).fill('InvalidSwap'), 'ok'])
    expect(await outcome(alice.pear.putRecord({ ...key, record: {}, swapRecord: null }))).toBe(
      'InvalidSwap',
    )
    expect(await outcome(alice.pear.deleteRecord({ ...key, swapRecord: cid }))).toBe('InvalidSwap')
  })

  test('update retries until every change has counted', async () => {
    const { uri } = await alice.pear.createRecord({ collection: newCollection(), record: { n: 0 } })
    await Promise.all(
      Array.from({ length: 8 }, () => alice.pear.update(uri, ({ n }) => ({ n: n + 1 }))),
    )
    expect((await alice.pear.getRecord(uri)).value.n).toBe(8)
  })

  test('applyWrites commits everything or nothing, grants included', async () => {
    const collection = newCollection()
    await alice.pear.putRecord({ collection, rkey: 'old', record: {} })
    const writes = [
      { create: { collection, rkey: 'a', record: {}, grantees: [bob.did] } },
      { update: { collection, rkey: 'a', record: { n: 1 } } },
      { delete: { collection, rkey: 'old' } },
    ]
    const failing = [...writes, { create: { collection, rkey: 'a', record: {} } }]
    const [refused, beside] = await Promise.all([
      outcome(alice.pear.applyWrites(failing)),
      outcome(alice.pear.putRecord({ collection, rkey: 'beside', record: {} })),
    ])
    expect({ refused, beside }).toEqual({ refused: 'RecordAlreadyExists', beside: 'ok' })
    expect(await listed(alice, collection)).toEqual(['old', 'beside'])
    expect(await Array.fromAsync(alice.pear.permissions({ collection }))).toEqual([])
    const results = await alice.pear.applyWrites(writes)
    expect(results.map(({ cid }) => Boolean(cid))).toEqual([true, true, false])
    expect(await listed(bob, collection)).toEqual(['a'])
    await expect(alice.pear.applyWrites(Array(201).fill(writes[2]))).rejects.toThrow(/200/)
  })
})

test('describeRepo and describeServer', async () => {
  const collection = newCollection()
  await bob.pear.putRecord({ collection, rkey: 'a', record: {} })
  await bob.pear.addPermission({ collection, grantees: [alice.did] })
  expect(await bob.pear.describeRepo()).toMatchObject({
    handle: 'bob.test',
    didDoc: { id: bob.did },
    handleIsCorrect: true,
    collections: [{ nsid: collection, recordCount: 1, grantees: [{ did: alice.did }] }],
    usage: { bytes: JSON.stringify({ $type: collection }).length },
  })
  const { json } = await http(hosts.main, undefined, 'server.describeServer')
  expect(json).toMatchObject({
    did: hosts.main.did,
    limits: { recordDepth: 64, blobGraceSeconds: 3600 },
  })
})

test('writes that commit together fail alone, also after they have begun', async () => {
  const [owner, collection] = [await newAccount(alice.host), newCollection()]
  await http(alice.host, admin(alice.host), 'operator.setQuota', {
    body: { did: owner.did, quota: 20_000 },
  })
  await owner.pear.putRecord({ collection, rkey: 'taken', record: {} })
  const kinds = Array.from(
    { length: 60 },
    (_, i) => ['ok', 'QuotaExceeded', 'ok', 'RecordAlreadyExists'][i % 4],
  )
  const create = (kind, i) =>
    owner.pear.createRecord({
      collection,
      rkey: kind === 'RecordAlreadyExists' ? 'taken' : `k${i}`,
      record: { text: 'x'.repeat(kind === 'QuotaExceeded' ? 30_000 : 1) },
      grantees: [bob.did],
    })
  const writes = () => kinds.map((kind, i) => outcome(create(kind, i)))
  expect(await queuedTogether([owner], writes)).toEqual(kinds)
  // With no write after it, nothing would collide with the rows of a refused one.
  const last = ['ok', 'QuotaExceeded']
  const lastWrites = () => last.map((kind, i) => outcome(create(kind, 100 + i)))
  expect(await queuedTogether([owner], lastWrites)).toEqual(last)
  expect(await listed(bob, collection)).toHaveLength(31)
  expect(await listed(owner, collection)).toHaveLength(32)
  expect((await cli(['doctor'], alice.host.env)).code).toBe(0)
})

test('gets that arrive together are each judged for their own reader', async () => {
  const collection = newCollection()
  const { uri } = await alice.pear.createRecord({ collection, record: {}, grantees: [bob.did] })
  const asked = Array.from(
    { length: 60 },
    (_, i) =>
      [
        [bob, uri, 'ok'],
        [carol, uri, 'Forbidden'],
        [alice, `${uri}x`, 'RecordNotFound'],
      ][i % 3],
  )
  expect(await Promise.all(asked.map(([who, one]) => reads(who, one)))).toEqual(
    asked.map((one) => one[2]),
  )
})

test('a list that is repeated follows every change of access', async () => {
  const collection = newCollection()
  const clique = await alice.pear.createClique({ members: [bob.did] })
  for (const rkey of 'ab')
    await alice.pear.putRecord({ collection, rkey, record: {}, grantees: [clique] })
  await alice.pear.putRecord({ collection, rkey: 'c', record: {} })
  const deny = { collection, rkey: 'a', grantees: [bob.did], effect: 'deny' }
  const byName = { collection, rkey: 'c', grantees: [bob.did] }
  for (const [change, expected] of [
    [() => {}, 'ba'],
    [() => alice.pear.addPermission(byName), 'cba'],
    [() => alice.pear.deleteRecord({ collection, rkey: 'c' }), 'ba'],
    [() => alice.pear.putRecord({ collection, rkey: 'c', record: {} }), 'ba'],
    [() => alice.pear.addPermission(deny), 'b'],
    [() => alice.pear.removePermission(deny), 'ba'],
    [() => alice.pear.addPermission({ collection, grantees: [clique] }), 'cba'],
    [() => alice.pear.removePermission({ collection, rkey: 'b', grantees: [clique] }), 'ca'],
    [() => alice.pear.removeMembers(clique, [bob.did]), ''],
  ]) {
    await change()
    for (let i = 0; i < 2; i++)
      expect((await listed(bob, collection, { subjects: [alice.did] })).join('')).toBe(expected)
  }
})
