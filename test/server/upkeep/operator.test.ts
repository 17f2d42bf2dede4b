import { renameSync } from 'node:fs'
import { join } from 'node:path'
import { metrics } from '@opentelemetry/api'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { describe, expect, test, vi } from 'vitest'
import {
  admin,
  blobFiles,
  bytesOf,
  deleteAccount,
  filesHolding,
  http,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  seeded,
  useNetwork,
} from '../../support/helpers.js'
import { arriveAt } from '../../support/moving.js'
import { dropFullText, runSql } from '../../support/store.js'

const reader = new (class extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
})()
metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'] }, small: { pear: { quotaBytes: 10_000 } } },
})
const { alice, bob } = accounts
const { main, small } = hosts
const operate = (host, method, request) => http(host, admin(host), `operator.${method}`, request)
const usageOf = async ({ host, did }) =>
  (await operate(host, 'listUsage', { params: { did } })).json.accounts

async function restart(pear = {}) {
  await main.stop()
  main.options.pear = pear
  await main.start()
}

test('the quota holds under parallel records and uploads, and a full account can read and delete', async () => {
  const owner = await newAccount(small)
  const collection = newCollection()
  const { uri } = await owner.pear.putRecord({
    collection,
    rkey: 'a',
    record: { text: 'x'.repeat(950) },
  })
  const writes = Array.from({ length: 30 }, (_, i) =>
    outcome(
      i % 2
        ? owner.pear.uploadBlob(new Uint8Array(1000).fill(i))
        : owner.pear.createRecord({ collection, record: { text: 'x'.repeat(950) } }),
    ),
  )
  expect((await Promise.all(writes)).sort()).toEqual([
    ...Array(21).fill('QuotaExceeded'),
    ...Array(9).fill('ok'),
  ])
  const [usage] = await usageOf(owner)
  expect(usage).toEqual({
    did: owner.did,
    bytes: expect.closeTo(9900, -2.4),
    records: 10 - blobFiles(owner).length,
    quota: 10_000,
  })

  await operate(small, 'setQuota', { body: { did: owner.did, quota: 100 } })
  expect(await reads(owner, uri)).toBe('ok')
  expect(await outcome(owner.pear.putRecord({ collection, rkey: 'a', record: {} }))).toBe('ok')
  expect(await outcome(owner.pear.deleteRecord({ collection, rkey: 'a' }))).toBe('ok')
  expect(await outcome(owner.pear.createRecord({ collection, record: {} }))).toBe('QuotaExceeded')
  await operate(small, 'setQuota', { body: { did: owner.did } })
  expect(await outcome(owner.pear.createRecord({ collection, record: {} }))).toBe('ok')
})

test('a takedown hides one record or blob from everyone, until it is restored', async () => {
  const key = { collection: newCollection(), rkey: 'a' }
  const blob = await alice.pear.uploadBlob(bytesOf('forbidden bytes'))
  const cid = blob.ref.$link
  const { uri } = await alice.pear.putRecord({ ...key, record: { blob }, grantees: [bob.did] })
  const state = async () => [
    await reads(alice, uri),
    await reads(bob, uri),
    ...(await Promise.all([alice, bob].map(({ pear }) => outcome(pear.getBlob(alice.did, cid))))),
  ]

  await operate(main, 'setRecordTakedown', { body: { uri, applied: true } })
  await alice.pear.putRecord({ ...key, record: { blob, edited: true } })
  expect(await state()).toEqual(['RecordNotFound', 'RecordNotFound', 'ok', 'Forbidden'])
  expect(await listed(bob, key.collection)).toEqual([])
  await operate(main, 'setRecordTakedown', { body: { uri, applied: false } })

  await operate(main, 'setBlobTakedown', { body: { did: alice.did, cid, applied: true } })
  expect(await state()).toEqual(['ok', 'ok', 'BlobNotFound', 'Forbidden'])
  expect(await outcome(alice.pear.uploadBlob(bytesOf('forbidden bytes')))).toBe('BlobTakendown')
  expect(await (await alice.pear.exportRepo()).text()).not.toContain('forbidden bytes')
  await operate(main, 'setBlobTakedown', { body: { did: alice.did, cid, applied: false } })
  expect(await state()).toEqual(['ok', 'ok', 'ok', 'ok'])
})

describe('deleting an account', () => {
  let count = 0
  async function leaver(rounds = 1) {
    const owner = await newAccount(main)
    const marker = `leaver${count++}marker`
    const collection = `com.example.${marker}`
    const kept = newCollection()
    const clique = await owner.pear.createClique({ name: marker, members: [bob.did] })
    const blob = await owner.pear.uploadBlob(bytesOf(marker))
    const { int } = seeded(count)
    // Interleaved with another account's records, and rewritten, so that they share and split pages.
    for (let round = 0; round < rounds; round++) {
      for (const [who, nsid, text, more] of [
        [owner, collection, marker, { blob }],
        [alice, kept, 'stays', {}],
      ]) {
        const update = () => ({
          collection: nsid,
          rkey: `k${int(2000)}`,
          record: { text: text.repeat(1 + int(60)), ...more },
          grantees: [who === owner ? clique : bob.did],
        })
        await who.pear.applyWrites(Array.from({ length: 7 }, () => ({ update: update() })))
      }
    }
    await listed(bob, collection)
    const before = await listed(bob, kept)
    async function expectErased() {
      expect(await usageOf(owner)).toEqual([])
      expect(await Array.fromAsync(bob.pear.cliques())).toEqual([])
      expect(blobFiles(owner)).toEqual([])
      expect(filesHolding(main.directory, marker)).toEqual([])
      expect(await listed(bob, kept)).toEqual(before)
    }
    return { owner, marker, expectErased }
  }

  test("erases its data, also from free pages and the log, and nobody else's", async () => {
    const { owner, marker, expectErased } = await leaver(300)
    expect(filesHolding(main.directory, marker).length).toBeGreaterThan(isPostgres ? 0 : 1)
    await deleteAccount(owner)
    await expectErased()
  })

  test('while Pear is off erases it at the next start', async () => {
    const { owner, expectErased } = await leaver()
    await restart(false)
    await deleteAccount(owner)
    await restart()
    await main.pear.sweep()
    await expectErased()
  })

  test('is finished after a PDS that crashed on its first step', async () => {
    const { owner, expectErased } = await leaver()
    await main.pds.ctx.accountManager.deleteAccount(owner.did)
    await restart()
    await main.pear.sweep()
    await expectErased()
  })

  test('that left no proof, with Pear off, waits for the operator to repeat it', async () => {
    const { owner, expectErased } = await leaver()
    await restart(false)
    await main.pds.ctx.accountManager.deleteAccount(owner.did)
    await restart()
    await main.pear.sweep()
    expect(await usageOf(owner)).toHaveLength(1)
    await deleteAccount(owner)
    await expectErased()
  })

  test('covers an import that is still arriving', async () => {
    const { owner, expectErased } = await leaver()
    const car = await (await owner.pear.exportRepo()).bytes()
    async function* interrupted() {
      yield car.subarray(0, -1)
      await expect.poll(() => blobFiles(owner)).toHaveLength(2)
      await deleteAccount(owner)
      yield car.subarray(-1)
    }
    await outcome(owner.pear.importRepo(ReadableStream.from(interrupted())))
    await main.pear.sweep()
    await expectErased()
  })

  test("is not assumed when the PDS's account database is lost", async () => {
    const { owner, marker } = await leaver()
    // On the other host, an earlier account with this DID really was deleted.
    await deleteAccount(await arriveAt(small, owner))
    const returned = await arriveAt(small, owner)
    await returned.pear.importRepo(await (await owner.pear.exportRepo()).bytes())
    for (const host of [main, small]) {
      const accountDb = join(host.directory, 'account.sqlite')
      await host.stop()
      renameSync(accountDb, `${accountDb}.aside`)
      await host.start()
      await host.pear.sweep()
      await host.stop()
      renameSync(`${accountDb}.aside`, accountDb)
      await host.start()
      expect(await usageOf({ host, did: owner.did })).toHaveLength(1)
    }
    expect(await listed(bob, `com.example.${marker}`)).not.toEqual([])
  })

  test('is not assumed of accounts that the PDS has never heard of', async () => {
    const { owner } = await leaver()
    await small.stop()
    small.options.pear = {
      dbLocation: join(main.directory, 'pear.sqlite'),
      databaseSchema: main.env.PEAR_DATABASE_SCHEMA,
    }
    await small.start()
    await small.pear.sweep()
    expect(await usageOf(owner)).toHaveLength(1)
  })
})

test('a store of the first format opens whole, and one from a later release is refused', async () => {
  const { uri } = await alice.pear.createRecord({
    collection: newCollection(),
    record: {},
    grantees: [bob.did],
  })
  const setFormat = (version) =>
    runSql(main, `update meta set value = '${version}' where name = 'version'`)
  const later = {
    account: ['deletion_begun', 'origin', 'clock', 'untraced_until', 'seen', 'data_key'],
    clique: ['stamp', 'made_by', 'collections', 'revision'],
    record: ['stamp', 'created_by', 'updated_by', 'clique'],
    entry: ['stamp', 'role'],
    member: ['stamp', 'role', 'direct_role', 'since'],
    collection: ['config', 'traced_seq'],
    mute: ['stamp'],
    blob: ['stored_by', 'seal'],
    access_event: ['role'],
  }
  await main.stop()
  await runSql(main, 'drop index entry_by_role')
  await dropFullText(main)
  for (const [table, columns] of Object.entries(later))
    for (const column of columns) await runSql(main, `alter table ${table} drop column ${column}`)
  for (const table of [
    'clique_follower',
    'clique_sharer',
    'nesting',
    'invite',
    'blob_upload',
    'writer',
    'write_client',
    'term',
    'version',
  ])
    await runSql(main, `drop table ${table}`)
  await setFormat(1)
  await restart()
  expect({ read: await reads(bob, uri), write: await outcome(bob.pear.createClique()) }).toEqual({
    read: 'ok',
    write: 'ok',
  })

  const [{ value }] = await runSql(main, "select value from meta where name = 'version'")
  await setFormat(99)
  vi.spyOn(console, 'error').mockImplementation(() => {})
  await restart()
  expect(main.pear.failure.message).toContain('format 99')
  await setFormat(value)
  await restart()
  expect(await reads(bob, uri)).toBe('ok')
})

test('calls are counted and timed through OpenTelemetry', async () => {
  await alice.pear.describeRepo()
  const collect = async () =>
    (await reader.collect()).resourceMetrics.scopeMetrics.find(
      ({ scope }) => scope.name === 'pear-pds',
    ).metrics
  const point = expect.objectContaining({
    attributes: { method: 'network.habitat.repo.describeRepo', status: 200 },
  })
  await expect.poll(collect).toMatchObject(
    ['pear.calls', 'pear.call.duration'].map((name) => ({
      descriptor: { name },
      dataPoints: expect.arrayContaining([point]),
    })),
  )
})
