import { randomBytes } from 'node:crypto'
import { copyFileSync, readFileSync, truncateSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import {
  blobFiles,
  bytesOf,
  expectRefusal,
  filesHolding,
  get,
  http,
  index,
  isPostgres,
  newAccount,
  newCollection,
  outcome,
  seeded,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { Traveller, exportOf } from '../../support/moving.js'
import { CLI, cli, launch } from '../../support/process.js'
import { PATHS, naiveQuery, randomQuery, randomValue } from '../../support/query-model.js'
import { runSql } from '../../support/store.js'

const [KEY, NEXT] = ['ab', 'cd'].map((byte) => byte.repeat(32))
const { accounts, hosts } = await useNetwork({
  hosts: {
    sealed: { accounts: ['alice', 'amy'], pear: { encryptionKey: KEY } },
    plain: {},
    later: {},
    keys: { pear: { encryptionKey: KEY } },
  },
})
const { alice, amy } = accounts
const SECRET = 'QUINCEJELLY'
const hex = Buffer.from(SECRET).toString('hex')

async function restart(host, pear) {
  await host.stop()
  host.options.pear = pear
  await host.start()
}

async function furnish(owner, extra = 0) {
  const { pear } = owner
  const collection = newCollection()
  await index(owner, collection, ['text', 'tags'])
  await pear.configureCollection({ collection, keepVersions: 5 })
  const clique = await pear.createClique({ name: SECRET })
  const photo = await pear.uploadBlob(bytesOf(`${SECRET} photo`))
  const { uri } = await pear.createRecord({
    collection,
    record: { text: SECRET, tags: [SECRET], photo },
  })
  await pear.patchRecord(uri, { set: { done: true } })
  await pear.deleteRecord(
    (await pear.createRecord({ collection: newCollection(), record: { text: SECRET } })).uri,
  )
  for (let i = 0; i < extra; i++)
    await pear.applyWrites(Array(200).fill({ create: { collection, record: { note: SECRET } } }))
  return async () => {
    const { records } = await owner.pear.queryRecords({
      collection,
      where: { text: SECRET, tags: { has: SECRET } },
      search: SECRET,
    })
    const versions = await Array.fromAsync(owner.pear.versions(uri))
    expect({
      records: records.length,
      version: versions[1].value.text,
      cliqueName: (await owner.pear.getClique(clique)).name,
    }).toEqual({ records: 1, version: SECRET, cliqueName: SECRET })
    expect(await textOf(owner.pear.getBlob(uri, photo.ref.$link))).toBe(`${SECRET} photo`)
  }
}

/** The files and, on PostgreSQL, the tables that show the secret. */
async function traces(host) {
  const found = [SECRET, hex].flatMap((text) => filesHolding(host.directory, text))
  for (const table of isPostgres ? ['record', 'version', 'clique', 'term'] : []) {
    if (
      new RegExp(`${SECRET}|${hex}`).test(
        JSON.stringify(await runSql(host, `select * from ${table}`)),
      )
    )
      found.push(table)
  }
  return found
}

test('no content is in the store or in a backup, and both serve', async () => {
  const host = hosts.sealed
  const env = { ...host.env, PEAR_ENCRYPTION_KEY: KEY }
  const expectWhole = await furnish(alice)
  await expectWhole()
  const backup = join(dirname(host.directory), 'backup')
  expect((await cli(['backup', backup], env)).code).toBe(0)
  expect({ inStore: await traces(host), inBackup: filesHolding(backup, SECRET) }).toEqual({
    inStore: [],
    inBackup: [],
  })
  await host.stop()
  for (const file of blobFiles(alice)) truncateSync(file, 3)
  expect((await cli(['db', 'restore', backup], env)).code).toBe(0)
  await host.start()
  await expectWhole()
  expect((await cli(['doctor'], env)).stdout).toContain('ok: encryption is on')
})

test('an export is plain, and moves between hosts with and without a key', async () => {
  const owner = await newAccount(hosts.sealed)
  const expectWhole = await furnish(owner)
  expect((await exportOf(owner)).includes(SECRET)).toBe(true)
  await new Traveller(owner).moveTo(hosts.plain)
  await expectWhole()
  const other = await newAccount(hosts.plain)
  const expectOtherWhole = await furnish(other)
  await new Traveller(other).moveTo(hosts.sealed)
  await expectOtherWhole()
  expect(await traces(hosts.sealed)).toEqual([])
})

test('queries give what the model gives', async () => {
  const [random, collection] = [seeded(3), newCollection()]
  await index(alice, collection, PATHS)
  await alice.pear.applyWrites(
    Array.from({ length: 80 }, () => ({
      create: {
        collection,
        record: randomValue(random),
        grantees: random.chance(0.7) ? [amy.did] : [],
      },
    })),
  )
  const all = await Array.fromAsync(amy.pear.records({ collection }))
  for (let i = 0; i < 80; i++) {
    const query = randomQuery(random, all)
    expect(
      await Array.fromAsync(amy.pear.query({ collection, ...query, limit: 20 })),
      JSON.stringify(query),
    ).toEqual(naiveQuery(all, query))
  }
})

test.each([0, 5, 262_144, 262_145, 700_000])(
  'a blob of %i bytes comes back whole, and in ranges',
  async (size) => {
    const bytes = randomBytes(size)
    const params = { did: alice.did, cid: (await alice.pear.uploadBlob(bytes, 'a/b')).ref.$link }
    expect((await get(alice, 'repo.getBlob', params)).bytes.equals(bytes)).toBe(true)
    for (const [start, end] of [
      [0, 0],
      [1, 262_143],
      [262_143, 262_144],
      [262_144, 600_000],
      [size - 1, size],
    ].filter(([from]) => from >= 0 && from < size)) {
      const part = await http(hosts.sealed, alice, 'repo.getBlob', {
        params,
        headers: { range: `bytes=${start}-${end}` },
      })
      expect(part.bytes.equals(bytes.subarray(start, end + 1))).toBe(true)
    }
  },
)

test('a ciphertext that is moved or cut short is refused', async () => {
  const [owner, collection] = [await newAccount(hosts.sealed), newCollection()]
  for (const rkey of 'abcd') await owner.pear.putRecord({ collection, rkey, record: { rkey } })
  const of = (rkey) => `owner = '${owner.did}' and rkey = '${rkey}'`
  await runSql(
    hosts.sealed,
    `update record set json = (select json from record where ${of('a')}) where ${of('b')}`,
  )
  await runSql(
    hosts.sealed,
    `update record set json = substr(json, 1, length(json) - 8) where ${of('c')}`,
  )
  await runSql(hosts.sealed, `update record set json = '' where ${of('d')}`)
  const read = (rkey) =>
    outcome(owner.pear.getRecord(`habitat://${owner.did}/${collection}/${rkey}`))
  expect(await Promise.all([...'abcd'].map(read))).toEqual([
    'ok',
    'StoreDamaged',
    'StoreDamaged',
    'StoreDamaged',
  ])

  const cids = []
  for (let i = 0; i < 2; i++)
    cids.push((await owner.pear.uploadBlob(randomBytes(600_000))).ref.$link)
  const download = (cid) =>
    owner.pear.getBlob(owner.did, cid).then(
      () => 'served',
      () => 'refused',
    )
  const both = () => Promise.all(cids.map(download))
  const [first, second] = blobFiles(owner)
  const kept = [first, second].map((file) => readFileSync(file))
  copyFileSync(first, second)
  truncateSync(first, 2 * (262_144 + 16))
  expect(await both()).toEqual(['refused', 'refused'])
  for (const [at, file] of [first, second].entries()) writeFileSync(file, kept[at])
  await runSql(
    hosts.sealed,
    `update blob set (storage_key, seal) = (select storage_key, seal from blob where cid = '${cids[0]}') where cid = '${cids[1]}'`,
  )
  expect(await both()).toEqual(['served', 'refused'])
})

test('one command encrypts a store beside its PDS, survives a kill, and leaves no plain copy', async () => {
  const host = hosts.later
  const env = { ...host.env, PEAR_ENCRYPTION_KEY: KEY }
  const owner = await newAccount(host)
  const expectWhole = await furnish(owner, 15)
  expect((await traces(host)).length).toBeGreaterThan(1)
  // A page split leaves such a copy only by chance: deleted, in a page that stays in use.
  const leaveCopy = [
    'create table leftover (text)',
    `insert into leftover values ('Some padding, and then ${SECRET}'), ('')`,
    "delete from leftover where text <> ''",
  ]
  for (const text of isPostgres ? [] : leaveCopy) await runSql(host, text)
  expect((await cli(['encrypt'], env)).output).toContain('Restart it with the key')
  await restart(host, { encryptionKey: KEY })
  await expectWhole()

  const killed = await launch(process.execPath, [CLI, 'encrypt'], { env, ready: /record: \d+ of/ })
  await killed.stop('SIGKILL')
  expect((await cli(['doctor'], env)).stdout).toMatch(/warning: \d+ values, 1 blobs/)
  const [finished, expectLaterWhole] = await Promise.all([cli(['encrypt'], env), furnish(owner)])
  expect(finished).toMatchObject({ code: 0 })
  await expectWhole()
  await expectLaterWhole()
  expect(await traces(host)).toEqual([])
  expect((await cli(['doctor'], env)).stdout).toMatch(/^(ok: .*\n)+$/)
})

test('a wrong or missing key says so and harms nothing, and a key can be changed', async () => {
  const host = hosts.keys
  const owner = await newAccount(host)
  const expectWhole = await furnish(owner)
  const file = join(host.directory, '..', 'key.txt')
  for (const [pear, reason] of [
    [{}, /is not set/],
    [{ encryptionKey: NEXT }, /another key/],
    [{ encryptionKeyFile: file }, /cannot be read/],
  ]) {
    await restart(host, pear)
    expectRefusal(await get(owner, 'repo.describeRepo'), 503, reason)
  }
  await restart(host, { encryptionKey: NEXT, encryptionOldKey: KEY })
  await expectWhole()
  const env = { ...host.env, PEAR_ENCRYPTION_KEY: NEXT, PEAR_ENCRYPTION_OLD_KEY: KEY }
  const [{ data_key: wrapped }] = await runSql(host, 'select data_key from account')
  expect((await cli(['doctor'], env)).stdout).toContain('1 accounts still need the old key')
  const killed = await launch(process.execPath, [CLI, 'rotate-key'], { env, ready: /accounts: / })
  await killed.stop('SIGKILL')
  expect((await cli(['rotate-key'], env)).code).toBe(0)
  expect(filesHolding(host.directory, wrapped)).toEqual([])
  for (const saved of [
    `\ufeff${NEXT.toUpperCase()}\r\n`,
    Buffer.from(`\ufeff${NEXT}\r\n`, 'utf16le'),
  ]) {
    writeFileSync(file, saved)
    await restart(host, { encryptionKeyFile: file })
    await expectWhole()
  }
})
