// Backups, restores, and which store is served.
import { cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import {
  admin,
  blobFiles,
  bytesOf,
  deleteAccount,
  http,
  inMs,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { exportOf } from '../../support/moving.js'
import { cli, cliProcess } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob', 'carol'] },
    lite: { accounts: ['dave', 'erin'], pear: { databaseUrl: '' } },
  },
})
const { alice, bob, carol, dave, erin } = accounts
const { main, lite } = hosts
const scratch = (name) => join(dirname(main.directory), name)
const failure = (reason) => ({ code: 1, output: expect.stringMatching(reason) })
const operator = (method, body) => http(main, admin(main), `operator.${method}`, { body })

async function whileStopped(work) {
  await main.stop()
  return work().finally(() => main.start())
}

async function restart(host, pear) {
  vi.spyOn(console, 'error').mockImplementation(() => {})
  await host.stop()
  host.options.pear = pear
  await host.start()
  return host.pear.failure?.message
}

test('a backup of a busy store is consistent, and can be put in place by hand', async () => {
  const collection = newCollection()
  const blob = await carol.pear.uploadBlob(bytesOf('photo'))
  await carol.pear.putRecord({ collection, rkey: 'a', record: { blob } })
  let isBackingUp = true
  const writing = (async () => {
    for (let n = 0; isBackingUp; n++)
      await carol.pear.applyWrites(
        ['x', 'y'].map((rkey) => ({ update: { collection, rkey, record: { n } } })),
      )
  })()
  const { code } = await cliProcess(['backup', scratch('busy')], main.env)
  isBackingUp = false
  await writing
  expect(code).toBe(0)
  await carol.pear.putRecord({ collection, rkey: 'later', record: {} })
  const replica = new ManualReplica(carol, { collection })
  await replica.catchUp()

  await whileStopped(async () => {
    for (const name of readdirSync(main.directory).filter((file) =>
      /^(pear\.sqlite|blobs)/.test(file),
    ))
      rmSync(join(main.directory, name), { recursive: true })
    cpSync(scratch('busy'), main.directory, { recursive: true })
    main.env.PEAR_DATABASE_SCHEMA += '_restored'
    const copied = isPostgres ? await cli(['db', 'copy'], main.env) : { code: 0 }
    expect(copied.code, copied.output).toBe(0)
  })

  expect(await listed(carol, collection)).toEqual(['y', 'x', 'a'])
  const [y, x] = (await carol.pear.listRecords({ collection })).records
  expect(x.value).toEqual(y.value)
  expect(await textOf(carol.pear.getBlob(carol.did, blob.ref.$link))).toBe('photo')
  await carol.pear.applyWrites(
    Array.from({ length: 200 }, (_, n) => ({ update: { collection, rkey: 'x', record: { n } } })),
  )
  expect(await replica.catchUp()).toEqual(['reset', 'put y', 'put x', 'put a'])
})

describe('db restore', () => {
  test('brings back what was lost, and nothing that was revoked or taken down', async () => {
    const collection = newCollection()
    const put = (rkey, grantees, record = {}) =>
      alice.pear.putRecord({ collection, rkey, record, grantees })
    const newClique = () => alice.pear.createClique({ members: [bob.did] })
    const [left, dissolved] = [await newClique(), await newClique()]
    const [blob, banned] = [
      await alice.pear.uploadBlob(bytesOf('kept')),
      await alice.pear.uploadBlob(bytesOf('banned')),
    ]
    for (const rkey of ['kept', 'lost', 'revoked', 'denied', 'hidden', 'expiring'])
      await put(rkey, [bob.did], { blob, banned })
    await put('left', [left])
    await put('dissolved', [dissolved])
    const { uri: unshared } = await put('sharedLater', [])
    const gone = await newAccount(main)
    await gone.pear.createRecord({
      collection,
      record: { blob: await gone.pear.uploadBlob(bytesOf('gone')) },
    })
    expect((await cli(['backup', scratch('monday')], main.env)).code).toBe(0)

    await alice.pear.deleteRecord({ collection, rkey: 'lost' })
    await alice.pear.removePermission({ collection, rkey: 'revoked', grantees: [bob.did] })
    await alice.pear.addPermission({
      collection,
      rkey: 'denied',
      grantees: [await newClique()],
      effect: 'deny',
    })
    const expiresAt = inMs(60_000, main.clock)
    await alice.pear.addPermission({ collection, rkey: 'expiring', grantees: [bob.did], expiresAt })
    await alice.pear.removeMembers(left, [bob.did])
    await alice.pear.deleteClique(dissolved)
    await put('sharedLater', [bob.did], { edited: true })
    await put('written', [])
    await operator('setRecordTakedown', {
      uri: unshared.replace('sharedLater', 'hidden'),
      applied: true,
    })
    await operator('setBlobTakedown', { did: alice.did, cid: banned.ref.$link, applied: true })
    await deleteAccount(gone)
    const car = await exportOf(alice)
    for (const file of blobFiles(alice)) writeFileSync(file, 'rot')

    expect(await cli(['db', 'restore', scratch('monday')], main.env)).toMatchObject(
      failure(/Stop the PDS/),
    )
    const { code, stdout } = await whileStopped(() =>
      cli(['db', 'restore', scratch('monday')], main.env),
    )
    expect({ code, stdout }).toEqual({
      code: 0,
      stdout: expect.stringMatching(
        /with \d+ revocations and 2 takedowns[^\n]*\nThe replaced store/,
      ),
    })
    main.clock.advance(60_000)
    await main.pear.sweep()
    expect(await listed(bob, collection)).toEqual(['kept'])
    expect(await listed(alice, collection)).toEqual([
      'sharedLater',
      'revoked',
      'lost',
      'left',
      'kept',
      'expiring',
      'dissolved',
      'denied',
    ])
    expect(await textOf(bob.pear.getBlob(alice.did, blob.ref.$link))).toBe('kept')
    expect(await outcome(alice.pear.getBlob(alice.did, banned.ref.$link))).toBe('BlobNotFound')
    expect({
      blobFiles: blobFiles(gone),
      rows: await runSql(main, `select * from record where owner = '${gone.did}'`),
    }).toEqual({ blobFiles: [], rows: [] })
    expect((await cli(['doctor'], main.env)).code).toBe(0)

    // The restored store does not take what it has lost for what its owner deleted.
    await put('since', [])
    await alice.pear.importRepo(car, { keepDeleted: true })
    expect(await listed(alice, collection)).toEqual(expect.arrayContaining(['written', 'since']))
  })

  test('says what it cannot know if the old store is lost, and refuses what is no backup', async () => {
    const { uri } = await alice.pear.createRecord({
      collection: newCollection(),
      record: {},
      grantees: [bob.did],
    })
    await cli(['backup', scratch('tuesday')], main.env)
    await whileStopped(async () => {
      expect(await cli(['db', 'restore', scratch('.')], main.env)).toMatchObject(
        failure(/not a backup/),
      )
      if (isPostgres) await runSql(main, `drop schema ${main.env.PEAR_DATABASE_SCHEMA} cascade`)
      else writeFileSync(join(main.directory, 'pear.sqlite'), 'rot'.repeat(5000))
      expect(await cli(['db', 'restore', scratch('tuesday')], main.env)).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/Warning: The old store .* cannot know what was revoked/),
      })
    })
    expect(await reads(bob, uri)).toBe('ok')
  })
})

test('settings that name another, empty store are refused', async () => {
  const { uri } = await alice.pear.createRecord({ collection: newCollection(), record: {} })
  const elsewhere = { databaseUrl: '', dbLocation: scratch('empty.sqlite') }
  expect(await restart(main, elsewhere)).toMatch(/name an empty store.*pear\.store/)
  expect(await reads(alice, uri)).toBe('PearUnavailable')
  expect({ failure: await restart(main, {}), read: await reads(alice, uri) }).toEqual({
    failure: undefined,
    read: 'ok',
  })
})

test.runIf(isPostgres)(
  'a switch to PostgreSQL serves nothing but a current copy, cursors included',
  async () => {
    const collection = newCollection()
    const { uri } = await dave.pear.putRecord({
      collection,
      rkey: 'B',
      record: { text: 'a\0b 🍐' },
      grantees: [erin.did],
    })
    const copy = () => cli(['db', 'copy'], lite.env)
    expect(await copy()).toMatchObject(failure(/in use.*Stop the PDS/))
    expect(await restart(lite, {})).toMatch(/is empty.*pear-pds db copy/)
    await lite.stop()
    expect((await copy()).stdout).toBe('Copied and verified\n')

    await restart(lite, { databaseUrl: '' })
    await dave.pear.removePermission({ collection, grantees: [erin.did] })
    const before = await dave.pear.listRecords({ collection })
    const replica = new ManualReplica(dave, { collection })
    await replica.catchUp()
    expect(await restart(lite, {})).toMatch(/has changed since.*pear-pds db copy/)
    await lite.stop()
    expect((await copy()).code).toBe(0)
    expect(await restart(lite, {})).toBeUndefined()
    expect({
      listed: await dave.pear.listRecords({ collection }),
      changes: await replica.catchUp(),
      read: await reads(erin, uri),
    }).toEqual({ listed: before, changes: [], read: 'Forbidden' })

    expect(await copy()).toMatchObject(failure(/already holds data/))
    expect((await cli(['doctor'], lite.env)).stdout).toContain('pear.sqlite is unused')
    expect(await restart(lite, { databaseUrl: '' })).toMatch(/out of date/)
  },
)
