import { readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { describe, expect, test } from 'vitest'
import {
  blobFiles,
  bytesOf,
  http,
  isPostgres,
  newAccount,
  newCollection,
  outcome,
  reads,
  textOf,
  useNetwork,
} from '../support/helpers.js'
import { Traveller, arriveAt } from '../support/moving.js'
import { CLI, cli, cliProcess, launch, run } from '../support/process.js'
import { startProxy } from '../support/proxy.js'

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
  const settings = {
    ...main.env,
    PDS_PORT: port,
    PEAR_QUOTA_BYTES: '12.345 kB',
    PEAR_CONSOLE: 'off',
    PEAR_BLOB_GRACE_SECONDS: '2h',
  }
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
  expect(json).toMatchObject({
    did: main.did,
    limits: { quotaBytes: 12_345, blobGraceSeconds: 7200 },
  })
  expect((await fetch(`http://localhost:${port}/pear/`)).status).toBe(404)
  expect(await server.stop()).toBe(0)
})

test.each([
  [{ PEAR_QUOTA_BYTES: '1,5GB' }, 'PEAR_QUOTA_BYTES must be a number of bytes'],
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
    stdout: expect.stringMatching(/^(ok: .*\n){5}$/),
  })
  rmSync(file)
  writeFileSync(join(dirname(file), 'stray'), '')
  const { code, output } = await cliProcess(['doctor'], { ...main.env, PEAR_QOUTA: '1' })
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
  await cli(['quota', `@${alice.handle.toUpperCase()}`, '5GB'], main.env)
  expect(
    (await cli(['usage', `https://app.example/profile/${alice.handle}`], main.env)).stdout,
  ).toMatch(new RegExp(`${alice.did}\t1\t\\d+\t5000000000\n$`))
  await Promise.all([
    cliProcess(['takedown', uri], main.env),
    cliProcess(['takedown', alice.did, cid], main.env),
  ])
  expect({
    record: await reads(alice, uri),
    blob: await outcome(alice.pear.getBlob(alice.did, cid)),
  }).toEqual({ record: 'RecordNotFound', blob: 'BlobNotFound' })
  await cli(['restore', uri.replace(alice.did, alice.handle)], main.env)
  expect(await reads(alice, uri)).toBe('ok')
  expect((await cli(['usage'], { ...main.env, PDS_ADMIN_PASSWORD: 'wrong' })).code).toBe(1)
})

test('export, import and migrate', async () => {
  const owner = await newAccount(main)
  const moved = await arriveAt(other, owner)
  const env = { PDS_PASSWORD: owner.password, NEW_PDS_PASSWORD: owner.password }
  const first = await withPhoto(owner)
  const exported = await cliProcess(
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
  const migrated = await cliProcess(
    ['migrate', '--from', main.url, '--to', other.url, '--account', owner.handle],
    env,
  )
  expect(migrated.stdout).toContain('2 records, 2 blobs')
  expect({
    record: await reads(moved, first.uri),
    blob: await textOf(moved.pear.getBlob(owner.did, second.cid)),
  }).toEqual({ record: 'ok', blob: 'another' })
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

test('on an old Node, a command says in one line which it needs', async () => {
  const pretend =
    'data:text/javascript,Object.defineProperty(process.versions,"node",{value:"20.1.0"})'
  expect(await run(process.execPath, ['--import', pretend, CLI, 'doctor'])).toMatchObject({
    code: 1,
    output: 'pear-pds: Node 22 or later is needed, and this is 20.1.0\n',
  })
})

describe('a transfer that fails names the host and the cause, and leaves nothing', async () => {
  const owner = await newAccount(main)
  await arriveAt(other, owner)
  await withPhoto(owner, 'photo'.repeat(200_000))
  const env = { PDS_PASSWORD: owner.password, NEW_PDS_PASSWORD: owner.password }
  const migrate = (from, to, more?) =>
    cli(['migrate', '--from', from, '--to', to, '--account', `@${owner.handle}`], {
      ...env,
      ...more,
    })
  const exportArgs = (service) => [
    'export',
    scratch('cut.car'),
    '--service',
    service,
    '--account',
    owner.did,
  ]
  const failure = (text) => ({ code: 1, output: expect.stringContaining(text) })
  const sessions = () =>
    main.pds.ctx.accountManager.db.db
      .selectFrom('refresh_token')
      .select('id')
      .where('did', '=', owner.did)
      .execute()
  async function expectNothingLeft() {
    expect(readdirSync(scratch('.')).filter((name) => name.startsWith('cut'))).toEqual([])
    expect(await sessions()).toHaveLength(1)
  }
  /** Passes on half of an export with no length, as an HTTP/1.0 hop would, and then does `end`. */
  const halving = (end) =>
    startProxy(main, async (req, res, forward) => {
      if (!req.url.includes('exportRepo')) return false
      res.setHeader('content-type', 'application/vnd.ipld.car')
      res.write(Buffer.concat(await (await forward()).toArray()).subarray(0, 500_000))
      end(res)
      return true
    })

  test('a wrong password, or the same host twice', async () => {
    expect(await migrate(main.url, other.url, { NEW_PDS_PASSWORD: 'wrong' })).toMatchObject(
      failure(`${other.url}: Invalid identifier or password`),
    )
    expect(await migrate(main.url, `${main.url}/`)).toMatchObject(failure('the same host'))
    expect(await migrate(main.url, await startProxy(main))).toMatchObject(failure('the same host'))
    await expectNothingLeft()
  })

  test('half an export that ends as if it were whole', async () => {
    const url = await halving((res) => res.end())
    expect(await cli(exportArgs(url), env)).toMatchObject(failure(`${url}: The export broke off`))
    expect(await migrate(url, other.url)).toMatchObject(failure(`${url}: The export broke off`))
    await expectNothingLeft()
  })

  test('Ctrl-C', async () => {
    const command = await launch(process.execPath, [CLI, ...exportArgs(await halving(() => {}))], {
      env,
      ready: /Preparing/,
    })
    await expect.poll(() => readdirSync(scratch('.'))).toContain('cut.car.partial')
    expect(await command.stop('SIGINT')).toBe(130)
    await expectNothingLeft()
  })
})

test('the operator sees who has moved away and left data behind', async () => {
  const owner = await newAccount(spare)
  await withPhoto(owner)
  await new Traveller(owner).moveTo(other, async () => {})
  expect((await cli(['usage'], spare.env)).stdout).toMatch(
    new RegExp(`${owner.did}\t1\t.*\tmoved to ${other.url}\n`),
  )
  expect((await cli(['doctor'], spare.env)).stdout).toContain(
    `${owner.did} has moved to ${other.url}`,
  )
})
