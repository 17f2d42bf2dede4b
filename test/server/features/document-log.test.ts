import { describe, expect, onTestFinished, test } from 'vitest'
import { base64, newNote, noteAt } from '../../support/documents.js'
import {
  admin,
  bytesOf,
  deleteAccount,
  expectRefusal,
  filesHolding,
  get,
  http,
  newAccount,
  newCollection,
  post,
  useNetwork,
} from '../../support/helpers.js'
import { Traveller, exportOf } from '../../support/moving.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const DAY = 86_400_000
const hook = { beforeWrite: undefined }
const hooks = { beforeWrite: (write) => hook.beforeWrite?.(write) }
const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy', 'ann'], pear: { hooks } },
    other: { accounts: ['bob'], pear: { encryptionKey: 'ab'.repeat(32) } },
  },
})
const { alice, amy, ann, bob } = accounts
const verdict = async (call) => (await call).error ?? 'ok'
const append = (note, who, ...texts) => verdict(note.append(who, ...texts.map(bytesOf)))
const usedBy = async (owner) => (await owner.pear.describeRepo()).usage.bytes
const rowsOf = async ({ host, did }) =>
  Number(
    (
      await runSql(
        host,
        `select (select count(*) from document_update where owner = '${did}') + (select count(*) from document where owner = '${did}') as n`,
      )
    )[0].n,
  )

describe.each([
  ["the owner's host", amy],
  ['another host', bob],
])('a member on %s', (_, member) => {
  test.each([
    ['reader', 'Forbidden', 'Forbidden'],
    ['contributor', 'Forbidden', 'ok'],
    ['writer', 'ok', 'ok'],
  ])(
    "who is a %s gets %s for another's document, and %s for their own",
    async (role, others, own) => {
      const note = await newNote(alice, [member, 'contributor'])
      const { clique, collection } = note
      const theirs = noteAt(
        (await member.pear.createRecord({ clique, collection, record: {} })).uri,
      )
      await alice.pear.addMembers(clique, [member.did], role)
      for (const [one, expected] of [
        [note, others],
        [theirs, own],
      ]) {
        await append(one, alice, 'first')
        expect((await one.list(member)).json.canWrite).toBe(expected === 'ok')
        expect(await append(one, member, 'second')).toBe(expected)
        expect(await one.sent(member)).toEqual(expected === 'ok' ? ['first', 'second'] : ['first'])
        expect(await verdict(one.compact(member, bytesOf('both')))).toBe(expected)
      }
    },
  )

  test.each([
    ['removed', (note) => alice.pear.removeMembers(note.clique, [member.did])],
    ['blocked', () => alice.pear.setBlocked(member.did, true)],
    [
      'denied',
      ({ uri }) => alice.pear.addPermission({ uri, grantees: [member.did], effect: 'deny' }),
    ],
  ])('who is %s while waiting gets no further update', async (_how, shutOut) => {
    onTestFinished(() => alice.pear.setBlocked(member.did, false))
    const note = await newNote(alice, [member, 'writer'])
    const heard = note.list(member, {
      cursor: (await note.list(member)).json.cursor,
      waitMs: 20_000,
    })
    await append(note, alice, 'before')
    const { updates, cursor } = (await heard).json
    expect(updates).toEqual([base64('before')])
    const waiting = note.list(member, { cursor, waitMs: 20_000 })
    await shutOut(note)
    await append(note, alice, 'after')
    expect([await verdict(waiting), await append(note, member, 'theirs')]).toEqual([
      'Forbidden',
      'Forbidden',
    ])
  })
})

test('a stranger cannot tell a document from a missing record, and a takedown closes it', async () => {
  const note = await newNote(alice, [amy, 'writer'])
  await append(note, alice, 'secret')
  const missing = noteAt(`${note.uri}x`)
  expect((await note.list(ann)).json).toEqual((await missing.list(ann)).json)
  expect((await note.append(ann, bytesOf('a'))).json).toEqual(
    (await missing.append(ann, bytesOf('a'))).json,
  )
  expect([await missing.sent(alice), await append(missing, alice, 'a')]).toEqual([
    'RecordNotFound',
    'RecordNotFound',
  ])
  for (const method of ['describeDocument', 'rewindDocument']) {
    const call = method === 'describeDocument' ? get : post
    expect(await verdict(call(amy, `document.${method}`, { ...note.key, before: 1 }))).toBe(
      'Forbidden',
    )
  }
  await http(hosts.home, admin(hosts.home), 'operator.setRecordTakedown', {
    body: { uri: note.uri, applied: true },
  })
  expect([await note.sent(amy), await append(note, alice, 'a')]).toEqual([
    'RecordNotFound',
    'RecordNotFound',
  ])
  expect((await exportOf(alice)).includes(base64('secret'))).toBe(false)
})

test('a compaction keeps what raced with it, and nobody is sent what it has replaced', async () => {
  const note = await newNote(alice, [amy, 'writer'])
  await append(note, alice, 'a', 'deleted')
  const { cursor } = (await note.list(amy)).json
  await append(note, alice, 'raced')
  expect(await verdict(note.compact(amy, bytesOf('snapshot'), cursor))).toBe('ok')
  expect(await note.sent(amy)).toEqual(['snapshot', 'raced'])
  const from = async (one) => (await note.list(amy, { cursor: one })).json.updates.map(atob)
  expect(await from(cursor)).toEqual(['raced'])
  for (const seq of [0, 1])
    expect(await from(cursor.replace('.2.', `.${seq}.`))).toEqual(['snapshot', 'raced'])
  for (const stale of [cursor, cursor.replace('.2.', '.9.'), 'other.3.w'])
    expect(await verdict(note.compact(amy, bytesOf('late'), stale))).toBe('InvalidSwap')
})

test('a bad compaction can be undone for 30 days, with every edit kept', async () => {
  const [owner, member] = [await newAccount(hosts.home), await newAccount(hosts.home)]
  const note = await newNote(owner, [member, 'writer'])
  const before = await usedBy(owner)
  const described = () => owner.pear.describeDocument(note.uri)
  await append(note, owner, 'one')
  await note.compact(owner, bytesOf('good'))
  hosts.home.clock.advance(2 * DAY)
  for (const text of ['two', 'three']) {
    await append(note, member, text)
    await note.compact(member, bytesOf('bad'))
  }
  await append(note, owner, 'four')
  const { cursor } = (await note.list(member)).json
  hosts.home.clock.advance(29 * DAY)
  await hosts.home.pear.sweep()
  const { compactions, editors, bytes, keptBytes } = await described()
  expect(compactions).toMatchObject([{ by: member.did }])
  expect(editors.map(({ did }) => did)).toEqual([owner.did, member.did])
  expect(bytes + keptBytes).toBe((await usedBy(owner)) - before)
  await expect(owner.pear.rewindDocument(note.uri, 1)).rejects.toMatchObject({
    error: 'VersionNotFound',
  })

  await owner.pear.rewindDocument(note.uri, compactions[0].id)
  expect(await note.sent(member)).toEqual(['good', 'two', 'three', 'four'])
  expect((await note.list(member, { cursor })).json.isFromStart).toBe(true)
  await note.compact(member, bytesOf('all'))
  await owner.pear.purgeVersions(note.uri)
  expect(await described()).toMatchObject({
    keptBytes: 0,
    compactions: [],
    bytes: (await usedBy(owner)) - before,
  })
  expect([await note.sent(member), await rowsOf(owner)]).toEqual([['all'], 2])
  await append(note, member, 'five')
  expect(await note.sent(member)).toEqual(['all', 'five'])
  const actions = (await Array.fromAsync(owner.pear.accessLog())).map(({ action }) => action)
  expect(actions).toEqual(
    expect.arrayContaining(['readDocument', 'editDocument', 'compactDocument', 'rewindDocument']),
  )
})

test('a document goes with its record, and comes back only with that record', async () => {
  const owner = await newAccount(hosts.home)
  const key = { collection: newCollection(), rkey: 'a' }
  const put = (n) => owner.pear.putRecord({ ...key, record: { n } })
  const note = noteAt((await put(0)).uri)
  for (let i = 0; i < 3; i++) await append(note, owner, ...Array(100).fill('gone'))
  await owner.pear.deleteRecord(key)
  const { cid } = await put(1)
  expect(await note.sent(owner)).toEqual([])
  await hosts.home.pear.sweep()
  expect(await rowsOf(owner)).toBe(0)

  await owner.pear.configureCollection({ collection: key.collection, keepVersions: 9 })
  await append(note, owner, 'first')
  await owner.pear.deleteRecord(key)
  const second = await put(2)
  expect(await note.sent(owner)).toEqual([])
  await owner.pear.deleteRecord(key)
  await hosts.home.pear.sweep()
  await owner.pear.restoreVersion(note.uri, second.cid)
  expect(await note.sent(owner)).toEqual([])
  await owner.pear.deleteRecord(key)
  await owner.pear.restoreVersion(note.uri, cid)
  expect(await note.sent(owner)).toEqual(['first'])

  await owner.pear.deleteRecord(key)
  await owner.pear.purgeVersions(note.uri)
  expect([await rowsOf(owner), await usedBy(owner)]).toEqual([0, 0])
})

test('a long document comes in pages, each once', async () => {
  const note = await newNote(alice)
  const texts = Array.from({ length: 1200 }, (_, i) =>
    i % 500 === 7 ? 'x'.repeat(650_000) : `${i}`,
  )
  for (let i = 0; i < texts.length; i += 100)
    expect(await append(note, alice, ...texts.slice(i, i + 100))).toBe('ok')
  const read = []
  for (let page = { hasMore: true }; page.hasMore; read.push(...page.updates.map(atob))) {
    const { json, bytes } = await note.list(alice, { cursor: page.cursor })
    expect(bytes.length).toBeLessThan(1_400_000)
    page = json
  }
  expect(read).toEqual(texts)
})

test("appends count toward the quota and the writer's share, and erasure takes them", async () => {
  const owner = await newAccount(hosts.home)
  const note = await newNote(owner, [amy, 'writer'])
  await http(hosts.home, admin(hosts.home), 'operator.setQuota', {
    body: { did: owner.did, quota: 4000 },
  })
  expect(await append(note, amy, 'a'.repeat(600))).toBe('ok')
  expect(await append(note, amy, 'a'.repeat(600))).toBe('WriterLimitExceeded')
  expect(await append(note, owner, 'fits', 'a'.repeat(3000))).toBe('QuotaExceeded')
  expect(await note.sent(owner)).toHaveLength(1)
  await deleteAccount(owner)
  expect(await rowsOf(owner)).toBe(0)
})

test("the operator's hook can refuse an append, and sees none of a stranger's", async () => {
  const note = await newNote(alice, [amy, 'writer'])
  const seen = []
  hook.beforeWrite = ({ action, actor, updates }) => {
    seen.push([action, actor])
    return updates.some((one) => `${one}` === 'rude') ? 'Not here' : undefined
  }
  onTestFinished(() => void (hook.beforeWrite = undefined))
  expect([
    await append(note, ann, 'a'),
    await append(note, amy, 'a'),
    await append(note, amy, 'rude'),
  ]).toEqual(['Forbidden', 'ok', 'RefusedByHost'])
  expect(await verdict(note.compact(amy, bytesOf('rude')))).toBe('RefusedByHost')
  expect(seen).toEqual([
    ['append', amy.did],
    ['append', amy.did],
    ['compact', amy.did],
  ])
})

test('documents move with their account, are encrypted there, and merge on the way back', async () => {
  const owner = await newAccount(hosts.home)
  const traveller = new Traveller(owner)
  const [note, deleted] = [await newNote(owner, [amy, 'writer']), await newNote(owner)]
  await append(note, amy, 'replaced')
  await note.compact(amy, bytesOf('a secret snapshot'))
  await append(note, amy, 'tail', 'tail')
  await owner.pear.configureCollection({ collection: deleted.collection, keepVersions: 1 })
  await append(deleted, owner, 'deleted')
  const { cid } = await owner.pear.getRecord(deleted.uri)
  await owner.pear.deleteRecord(deleted.uri)

  await traveller.moveTo(hosts.other)
  await owner.pear.importRepo(await exportOf(owner))
  expect(await note.sent(owner)).toEqual(['a secret snapshot', 'tail', 'tail'])
  const stored = await runSql(
    hosts.other,
    `select data from document_update where owner = '${owner.did}'`,
  )
  expect(stored.map(({ data }) => data[0])).toEqual(Array(4).fill('\x01'))
  expect(filesHolding(hosts.other.directory, base64('a secret sna'))).toEqual([])
  await owner.pear.restoreVersion(deleted.uri, cid)
  await owner.pear.patchRecord(note.uri, { set: { title: 'Changed' } })
  await append(note, owner, 'abroad')

  await traveller.moveTo(hosts.home)
  expect(await note.sent(owner)).toEqual(['a secret snapshot', 'tail', 'tail', 'abroad'])
  expect(await deleted.sent(owner)).toEqual(['deleted'])
  for (const host of Object.values(hosts))
    expect(
      (
        await cli(['doctor'], {
          ...host.env,
          PEAR_ENCRYPTION_KEY: host.options.pear.encryptionKey ?? '',
        })
      ).stdout,
    ).not.toMatch(/^error/m)
})

test("an import gives no record another's document", async () => {
  const owner = await newAccount(hosts.home)
  const key = { collection: newCollection(), rkey: 'a' }
  const note = noteAt((await owner.pear.putRecord({ ...key, record: { n: 1 } })).uri)
  await append(note, owner, 'private')
  const file = await exportOf(owner)
  await owner.pear.deleteRecord(key)
  await owner.pear.importRepo(file)
  expect(await note.sent(owner)).toEqual(['private'])
  await owner.pear.deleteRecord(key)
  await owner.pear.putRecord({ ...key, record: { n: 1 }, grantees: [amy.did] })
  await owner.pear.importRepo(file)
  expect(await note.sent(amy)).toEqual([])
})

test('an import that brings a deleted record back keeps the edits that came after the export', async () => {
  const owner = await newAccount(hosts.home)
  const note = await newNote(owner)
  await owner.pear.configureCollection({ collection: note.collection, keepVersions: 5 })
  await append(note, owner, 'old')
  const file = await exportOf(owner)
  await append(note, owner, 'new')
  await owner.pear.deleteRecord(note.uri)
  await owner.pear.importRepo(file)
  expect(await note.sent(owner)).toEqual(['old', 'new'])
})

test.each([
  ['appendUpdates', { updates: ['not base64!'] }, /base64/],
  ['appendUpdates', { updates: ['\x01aaaaaaaaaaa'] }, /base64/],
  ['appendUpdates', { updates: [] }, /updates/],
  ['appendUpdates', { updates: ['a'.repeat(933_336)] }, /updates/],
  ['compactDocument', { cursor: 'x', snapshot: 'aaaa' }, /cursor/],
])('bad input to %s is refused with its cause', async (method, input, message) => {
  const note = await newNote(alice)
  expectRefusal(await post(alice, `document.${method}`, { ...note.key, ...input }), 400, message)
  expect(await note.sent(alice)).toEqual([])
})
