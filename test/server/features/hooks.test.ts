import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeEach, describe, expect, test } from 'vitest'
import { demoPhoto } from '../../../scripts/demo-data.mjs'
import { Device, settle } from '../../support/devices.js'
import { docBlock } from '../../support/docs.js'
import {
  blobFiles,
  bytesOf,
  listed,
  newAccount,
  newCollection,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { arriveAt, exportOf } from '../../support/moving.js'
import { newTeam } from '../../support/team.js'

const folder = mkdtempSync(join(tmpdir(), 'pear-hooks-'))
afterAll(() => rmSync(folder, { recursive: true }))
writeFileSync(join(folder, 'hooks.mjs'), docBlock('hooks.md', 'js'))
let current = {}
beforeEach(() => void (current = {}))
const hooks = Object.fromEntries(
  ['beforeWrite', 'beforeUpload', 'afterCommit'].map((name) => [
    name,
    (subject) => current[name]?.(subject),
  ]),
)
const { accounts, hosts } = await useNetwork({
  hosts: {
    docs: {
      accounts: ['alice'],
      pear: { hooks: join(folder, 'hooks.mjs'), encryptionKey: '12'.repeat(32) },
    },
    own: { accounts: ['olga', 'mallory'], pear: { hooks, hookSeconds: 1 } },
    picky: { accounts: ['pia'], pear: { blobTypes: ['image/*', 'Application/PDF'] } },
    other: { accounts: ['bob'] },
  },
})
const { alice, olga, mallory, pia, bob } = accounts
const SPAM = 'See spam.example'

test('the examples in the docs refuse and notify, also across hosts and in a replica', async () => {
  const { clique, collection, uri, add } = await newTeam(alice, [bob, 'writer'])
  const refusal = {
    status: 400,
    error: 'RefusedByHost',
    message: 'Links to spam.example are not allowed',
  }
  await expect(add(alice, { text: SPAM })).rejects.toMatchObject(refusal)
  await expect(bob.pear.patchRecord(uri, { set: { text: SPAM } })).rejects.toMatchObject(refusal)
  await expect(bob.pear.uploadBlob(bytesOf('MZ program'), 'a/b', { repo: clique })).rejects.toThrow(
    'Windows programs',
  )
  expect(blobFiles(alice)).toEqual([])

  const device = new Device(bob)
  const items = await device.join(clique, collection)
  device.isOffline = true
  for (const text of [SPAM, 'Pears'])
    await items.create({ text, photo: new Blob(['pixels']) }, { clique })
  device.isOffline = false
  await settle(items)
  expect({ rejected: device.rejected, listed: await listed(alice, collection) }).toMatchObject({
    rejected: [{ error: refusal }],
    listed: { length: 2 },
  })
  await expect
    .poll(() => readFileSync(join(folder, 'to-notify.txt'), 'utf8'))
    .toBe(`${alice.did}\n`)
})

test('an import passes the same checks', async () => {
  const owner = await newAccount(hosts.other)
  await owner.pear.createRecord({
    collection: newCollection(),
    record: { text: SPAM, file: await owner.pear.uploadBlob(bytesOf('text'), 'text/plain') },
  })
  for (const [host, reason] of [
    [hosts.docs, 'spam.example'],
    [hosts.picky, 'image/*'],
  ]) {
    const moved = await arriveAt(host, owner)
    await expect(moved.pear.importRepo(await exportOf(owner))).rejects.toThrow(reason)
  }
})

test("beforeWrite sees the result of a patch once, and nothing of a stranger's", async () => {
  const { uri } = await newTeam(olga)
  const seen = []
  current.beforeWrite = (write) => void seen.push(write)
  await outcome(mallory.pear.putRecord({ uri, record: {} }))
  await olga.pear.patchRecord(uri, { increment: { n: 1 } })
  expect(seen).toMatchObject([
    { action: 'update', uri, actor: olga.did, value: { text: 'Milk', n: 1 } },
  ])
  expect((await olga.pear.getRecord(uri)).value.n).toBe(1)
})

test.each([
  [
    'throws',
    () => {
      throw new Error('broken')
    },
  ],
  ['hangs', () => new Promise(() => {})],
  ['gives false', () => false],
])('a hook that %s fails that call closed, and holds up no other', async (_, broken) => {
  const collection = newCollection()
  const create = (rkey) => outcome(olga.pear.createRecord({ collection, rkey, record: {} }))
  const { promise: entered, resolve } = Promise.withResolvers()
  current = {
    beforeUpload: broken,
    afterCommit: broken,
    beforeWrite: ({ uri }) => (uri.endsWith('bad') ? (resolve(), broken()) : undefined),
  }
  const bad = create('bad')
  await entered
  expect({
    good: await create('good'),
    bad: await bad,
    upload: await outcome(olga.pear.uploadBlob(bytesOf('bytes'))),
  }).toEqual({ good: 'ok', bad: 'HookFailed', upload: 'HookFailed' })
  expect({ listed: await listed(olga, collection), blobFiles: blobFiles(olga) }).toEqual({
    listed: ['good'],
    blobFiles: [],
  })
})

test('afterCommit hears of records, entries and cliques, and of nothing that was rolled back', async () => {
  const heard = []
  current.afterCommit = ({ changes }) =>
    heard.push(...changes.map(({ kind, action }) => `${kind} ${action}`))
  const { uri, collection } = await newTeam(olga, [bob, 'writer'])
  await outcome(
    olga.pear.applyWrites([
      { create: { collection, record: {} } },
      { create: { uri, record: {} } },
    ]),
  )
  await bob.pear.deleteRecord(uri)
  await expect
    .poll(() => heard)
    .toEqual([
      'clique create',
      'clique addMember',
      'entry put',
      'record create',
      'record delete',
      'entry remove',
    ])
})

test('a misspelt hook keeps Pear from starting', async () => {
  const host = hosts.other
  await host.stop()
  host.options.pear = { hooks: { beforeWrites() {} } }
  await host.start()
  expect(host.pear.failure.message).toContain('beforeWrites is not a hook')
})

describe('blob types', () => {
  test('are judged by the bytes where those show one, and are reported', async () => {
    const upload = (bytes, type) =>
      pia.pear.uploadBlob(bytes, type).then(
        ({ mimeType }) => mimeType,
        ({ status, message }) => `${status} ${message}`,
      )
    const gzip = Buffer.from('1f8b0800000000000003cb48cdc9c90700', 'hex')
    expect({
      photo: await upload(demoPhoto(), 'text/html'),
      svg: await upload(bytesOf('<svg/>'), 'image/svg+xml'),
    }).toEqual({ photo: 'image/png', svg: 'image/svg+xml' })
    for (const [bytes, type] of [
      [gzip, 'image/png'],
      [bytesOf('text'), 'text/plain'],
    ])
      expect(await upload(bytes, type)).toMatch(/^400 .*image\/\*, application\/pdf/)
    expect((await pia.pear.describeServer()).limits.blobTypes).toEqual([
      'image/*',
      'application/pdf',
    ])
  })

  test('cover a blob from the stock route', async () => {
    const { data } = await pia.agent.uploadBlob(bytesOf('by the side door'), {
      encoding: 'text/plain',
    })
    expect(
      await outcome(
        pia.pear.createRecord({ collection: newCollection(), record: { file: data.blob } }),
      ),
    ).toBe('InvalidMimeType')
  })
})
