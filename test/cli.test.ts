import { cpSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { expect, test } from 'vitest'
import {
  blobFiles,
  bytesOf,
  http,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  textOf,
  useNetwork,
} from './support/helpers.js'
import { ManualReplica } from './support/history.js'
import { arriveAt } from './support/moving.js'
import { CLI, cli, launch } from './support/process.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice'] }, other: {}, spare: { accounts: ['carol'] } },
})
const { alice, carol } = accounts
const { main, other, spare } = hosts
const scratch = (name) => join(dirname(main.directory), name)

async function withPhoto(owner, text = 'photo') {
  const collection = newCollection()
  const blob = await owner.pear.uploadBlob(bytesOf(text))
  const { uri } = await owner.pear.putRecord({ collection, rkey: 'a', record: { blob } })
  return { collection, uri, cid: blob.ref.$link }
}

test('serve reads a pds.env with a byte-order mark, CRLF, quotes and export', async () => {
  const port = await freePort()
  const settings = { ...main.env, PDS_PORT: port, PEAR_QUOTA_BYTES: 12_345 }
  const lines = Object.entries(settings).map(
    ([name, value], i) =>
      [`${name}="${value}"`, `export ${name}='${value}'`, `${name}=${value} # why`][i % 3],
  )
  writeFileSync(scratch('pds.env'), `\uFEFF${lines.join('\r\n')}\r\n\r\n# The end`)
  const server = await launch(process.execPath, [CLI, 'serve', '--env-file', scratch('pds.env')], {
    ready: /Serving/,
  })
  const { json } = await http(
    { url: `http://localhost:${port}` },
    undefined,
    'server.describeServer',
  )
  expect(json).toMatchObject({ did: main.did, limits: { quotaBytes: 12_345 } })
  expect(await server.stop()).toBe(0)
})

test.each([
  [{ PEAR_QUOTA_BYTES: '1GB' }, 'PEAR_QUOTA_BYTES must be a whole number'],
  [{ PEAR_CONSOLE: 'maybe' }, 'PEAR_CONSOLE must be'],
  [{ PEAR_LEXICON_DIRECTORY: scratch('none') }, 'PEAR_LEXICON_DIRECTORY'],
  [{ PDS_JWT_SECRET: '' }, 'PDS_JWT_SECRET must be set'],
])('serve refuses %j by name', async (env, message) => {
  expect(await cli(['serve'], { ...main.env, ...env })).toMatchObject({
    code: 1,
    output: expect.stringContaining(message),
  })
})

test('doctor finds missing and orphaned blobs, and uploading again mends one', async () => {
  const owner = await newAccount(main)
  const { cid } = await withPhoto(owner)
  const [file] = blobFiles(owner)
  const { data } = await owner.agent.uploadBlob(bytesOf('public'), { encoding: 'text/plain' })
  await owner.agent.com.atproto.repo.createRecord({
    repo: owner.did,
    collection: newCollection(),
    record: { blob: data.blob },
  })
  expect(await cli(['doctor'], main.env)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^(ok: .*\n){4}$/),
  })
  rmSync(file)
  writeFileSync(join(dirname(file), 'stray'), '')
  const { code, output } = await cli(['doctor'], { ...main.env, PEAR_QOUTA: '1' })
  expect(code).toBe(1)
  expect(output).toMatch(
    new RegExp(`PEAR_QOUTA[^]*missing the bytes of the blob ${cid}[^]*orphaned object, stray`),
  )
  expect(await outcome(owner.pear.getBlob(owner.did, cid))).toBe('BlobStoreUnavailable')
  await owner.pear.uploadBlob(bytesOf('photo'))
  expect(await textOf(owner.pear.getBlob(owner.did, cid))).toBe('photo')
})

test.skipIf(isPostgres)('db scrub shrinks a live store to what it still holds', async () => {
  const key = { collection: newCollection(), rkey: 'a' }
  await carol.pear.putRecord({ ...key, record: { text: 'x'.repeat(900_000) } })
  await carol.pear.deleteRecord(key)
  expect((await cli(['db', 'scrub'], spare.env)).stdout).toBe('Scrubbed\n')
  expect(statSync(join(spare.directory, 'pear.sqlite')).size).toBeLessThan(500_000)
})

test('usage, quota, takedown and restore', async () => {
  const { uri, cid } = await withPhoto(alice)
  await cli(['quota', alice.did, '5000'], main.env)
  expect((await cli(['usage', alice.did], main.env)).stdout).toMatch(
    new RegExp(`${alice.did}\t1\t\\d+\t5000\n$`),
  )
  await Promise.all([cli(['takedown', uri], main.env), cli(['takedown', alice.did, cid], main.env)])
  expect([await reads(alice, uri), await outcome(alice.pear.getBlob(alice.did, cid))]).toEqual([
    'RecordNotFound',
    'BlobNotFound',
  ])
  await cli(['restore', uri], main.env)
  expect(await reads(alice, uri)).toBe('ok')
  expect((await cli(['usage'], { ...main.env, PDS_ADMIN_PASSWORD: 'wrong' })).code).toBe(1)
})

test('export, import and migrate', async () => {
  const owner = await newAccount(main)
  const moved = await arriveAt(other, owner)
  const env = { PDS_PASSWORD: owner.password, NEW_PDS_PASSWORD: owner.password }
  const first = await withPhoto(owner)
  const exported = await cli(
    ['export', scratch('me.car'), '--service', main.url, '--account', owner.handle],
    env,
  )
  expect(exported).toMatchObject({ code: 0, output: expect.stringMatching(/Received .* MB/) })
  const imported = await cli(
    ['import', scratch('me.car'), '--service', other.url, '--account', owner.did],
    env,
  )
  expect(imported.stdout).toContain('1 records, 1 blobs')
  const second = await withPhoto(owner, 'another')
  const migrated = await cli(
    ['migrate', '--from', main.url, '--to', other.url, '--account', owner.handle],
    env,
  )
  expect(migrated.stdout).toContain('2 records, 2 blobs')
  expect([
    await reads(moved, first.uri),
    await textOf(moved.pear.getBlob(owner.did, second.cid)),
  ]).toEqual(['ok', 'another'])
})

test('export, migrate and backup fail on a damaged blob, and say so', async () => {
  const owner = await newAccount(main)
  await arriveAt(other, owner)
  const { cid } = await withPhoto(owner, 'photo'.repeat(200_000))
  const [file] = blobFiles(owner)
  writeFileSync(file, 'rot', { flag: 'r+' })
  const env = { PDS_PASSWORD: owner.password, NEW_PDS_PASSWORD: owner.password }
  const failure = (reason) => ({ code: 1, output: expect.stringMatching(reason) })
  for (const args of [
    ['export', scratch('damaged.car'), '--service', main.url],
    ['migrate', '--from', main.url, '--to', other.url],
  ]) {
    expect(await cli([...args, '--account', owner.did], env)).toMatchObject(failure(/broke off/))
  }
  expect(readdirSync(scratch('.')).filter((name) => name.startsWith('damaged'))).toEqual([])
  expect(await cli(['backup', scratch('partial')], main.env)).toMatchObject(
    failure(`blob ${cid}.*${basename(file)} does not match its hash[^]*lacks 1 blobs`),
  )
})

test('a backup of a busy store is consistent, and restores as the docs say', async () => {
  const { collection, cid } = await withPhoto(carol)
  let isBackingUp = true
  const writing = (async () => {
    for (let n = 0; isBackingUp; n++)
      await carol.pear.applyWrites(
        ['x', 'y'].map((rkey) => ({ update: { collection, rkey, record: { n } } })),
      )
  })()
  const { code } = await cli(['backup', scratch('backup')], spare.env)
  isBackingUp = false
  await writing
  expect(code).toBe(0)
  await carol.pear.putRecord({ collection, rkey: 'later', record: {} })
  const replica = new ManualReplica(carol, { collection })
  await replica.catchUp()

  await spare.stop()
  for (const name of readdirSync(spare.directory).filter((file) =>
    /^(pear\.sqlite|blobs)/.test(file),
  )) {
    rmSync(join(spare.directory, name), { recursive: true })
  }
  cpSync(scratch('backup'), spare.directory, { recursive: true })
  spare.env.PEAR_DATABASE_SCHEMA += '_restored'
  const copied = isPostgres ? await cli(['db', 'copy'], spare.env) : { code: 0 }
  expect(copied.code, copied.output).toBe(0)
  await spare.start()

  expect(await listed(carol, collection)).toEqual(['y', 'x', 'a'])
  const [y, x] = (await carol.pear.listRecords({ collection })).records
  expect(x.value).toEqual(y.value)
  expect(await textOf(carol.pear.getBlob(carol.did, cid))).toBe('photo')
  await carol.pear.applyWrites(
    Array.from({ length: 200 }, (_, n) => ({ update: { collection, rkey: 'x', record: { n } } })),
  )
  expect(await replica.catchUp()).toEqual(['reset', 'put y', 'put x', 'put a'])
  expect((await cli(['doctor'], spare.env)).code).toBe(0)
})

test.runIf(isPostgres)(
  'db copy moves a SQLite store, cursors included, and only into an empty one',
  async () => {
    await other.stop()
    other.options.pear = { databaseUrl: '' }
    await other.start()
    const owner = await newAccount(other)
    const { collection } = await withPhoto(owner)
    await owner.pear.putRecord({ collection, rkey: 'B', record: { text: 'a\0b 🍐' } })
    const before = await owner.pear.listRecords({ collection })
    const replica = new ManualReplica(owner, { collection })
    await replica.catchUp()
    await other.stop()
    other.env.PEAR_DATABASE_SCHEMA += '_copied'
    expect((await cli(['db', 'copy'], other.env)).stdout).toBe('Copied and verified\n')
    expect((await cli(['db', 'copy'], other.env)).output).toContain('already holds data')
    expect((await cli(['doctor'], other.env)).stdout).toContain('pear.sqlite is unused')
    other.options.pear = {}
    await other.start()
    expect([await owner.pear.listRecords({ collection }), await replica.catchUp()]).toEqual([
      before,
      [],
    ])
  },
)
