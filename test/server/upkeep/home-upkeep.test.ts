// Deletion, the operator's powers, stewards who vanish, encryption and restores.
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { describe, expect, test } from 'vitest'
import { Metrics } from '../../../src/server/api/http/metrics.js'
import {
  admin,
  blobFiles,
  bytesOf,
  deleteAccount,
  filesHolding,
  http,
  newAccount,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { newGroup, plcData } from '../../support/homes.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const [KEY, NEXT] = ['ab', 'cd'].map((byte) => byte.repeat(32))
const pear = { homes: 'on', homesPerHour: 1000 }
const { hosts, clock } = await useNetwork({
  hosts: { main: { pear }, sealed: { pear }, stock: { pear: false }, flaky: { pear: false } },
})
const { main, sealed, stock, flaky } = hosts
const DAY = 86_400_000
const group = () => newGroup(stock, main)
const operator = (method, body) => http(main, admin(main), `operator.${method}`, { body })
const hosted = async (params) =>
  (await http(main, admin(main), 'operator.listHostedHomes', { params })).json.homes

async function passDays(days) {
  clock.advance(days * DAY)
  await main.pear.sweep()
}

async function restart(host, options) {
  await host.stop()
  host.options.pear = { ...pear, ...options }
  await host.start()
  expect(host.pear.failure).toBeUndefined()
}

async function tablesNaming(host, owner) {
  const found = []
  for (const table of ['account', 'record', 'entry', 'clique', 'blob', 'steward', 'access_event'])
    if ((await runSql(host, `select 1 from ${table} where owner = '${owner}'`)).length > 0)
      found.push(table)
  return found
}

test('a deleted home closes at once, can be restored for 30 days, and is then erased', async () => {
  const { founder, member, home, read, write } = await group()
  const upload = { params: { repo: home }, type: 'text/plain' }
  await write(founder, 'file', {
    record: await founder.post('repo.uploadBlob', bytesOf('x'), upload),
  })
  await founder.post('home.deleteHome', { home })
  for (const who of [founder, member])
    expect(await Promise.all([read(who, 'shared'), write(who)].map(outcome))).toEqual([
      'RepoDeactivated',
      'RepoDeactivated',
    ])
  await passDays(29)
  await founder.post('home.restoreHome', { home })
  expect(await outcome(read(member, 'shared'))).toBe('ok')

  await founder.post('home.deleteHome', { home })
  await passDays(31)
  expect(await outcome(founder.post('home.restoreHome', { home }))).toBe('HomeNotFound')
  expect({
    tables: await tablesNaming(main, home),
    blobFiles: blobFiles({ host: main, did: home }),
  }).toEqual({ tables: [], blobFiles: [] })
  expect(await runSql(main, `select founder, secrets from home where owner = '${home}'`)).toEqual([
    { founder: '', secrets: null },
  ])
})

test('the sweep leaves an open home alone, though the PDS has no such account', async () => {
  const { founder, read } = await group()
  await passDays(40)
  expect(await outcome(read(founder, 'private'))).toBe('ok')
})

describe('the operator', () => {
  test('sees homes with their stewards and no name, and sets their quotas', async () => {
    const { founder, home, write } = await group()
    const [listed, ...others] = await hosted({ steward: founder.did })
    expect({ listed, others }).toMatchObject({
      listed: { did: home, stewards: [founder.did], status: 'open' },
      others: [],
    })
    expect(JSON.stringify(listed)).not.toContain('Chess')
    await operator('setQuota', { did: home, quota: listed.bytes })
    expect(await outcome(write(founder))).toBe('QuotaExceeded')
    expect((await http(main, undefined, 'operator.listHostedHomes')).status).toBe(401)
  })

  test('has a bound on members and entries too, which a deny may pass and a deletion frees', async () => {
    const { founder, member, home, collection, grantees, write } = await group()
    await operator('setQuota', { did: home, quota: 100_000 })
    const crowd = (size) => Array.from({ length: size }, (_, n) => `did:example:${n}`)
    const fill = (size) => founder.post('clique.createClique', { repo: home, members: crowd(size) })
    const { clique } = await fill(1000)
    expect(await outcome(fill(1000))).toBe('QuotaExceeded')
    await fill(986)
    const writes = ['a', 'b'].map((rkey, n) => ({
      n: n + 1,
      action: 'create',
      collection,
      rkey,
      record: {},
      grantees: n ? [] : grantees,
    }))
    const pushed = await founder.post('sync.pushWrites', { repo: home, client: 'device', writes })
    expect(pushed).toMatchObject({ through: 2, refused: [{ n: 1, error: 'QuotaExceeded' }] })
    const deny = { repo: home, collection, grantee: { did: member.did }, effect: 'deny' }
    expect(await outcome(founder.post('permissions.addPermission', deny))).toBe('ok')

    await founder.post('clique.deleteClique', { clique: { clique } })
    await main.pear.sweep()
    expect(await outcome(write(founder))).toBe('ok')
  })

  test('takes a home down, and no steward can read, export, move or restore it', async () => {
    const { founder, member, home, read } = await group()
    await operator('setHomeTakedown', { home, applied: true })
    const attempts = [
      read(member, 'shared'),
      read(founder, 'private'),
      founder.get('repo.exportRepo', { repo: home }),
      founder.post('home.startMove', { home, to: sealed.url }),
      founder.post('home.restoreHome', { home }),
    ]
    expect(new Set(await Promise.all(attempts.map(outcome)))).toEqual(new Set(['RepoTakendown']))
    await operator('setHomeTakedown', { home, applied: false })
    expect(await outcome(read(member, 'shared'))).toBe('ok')
  })

  test('erases a home at once, and not an account', async () => {
    const { founder, home, write } = await group()
    await write(founder, 'secret', { record: { text: 'unmistakable' } })
    expect((await operator('eraseHome', { home })).status).toBe(200)
    expect({ tables: await tablesNaming(main, home), hosted: await hosted({ home }) }).toEqual({
      tables: [],
      hosted: [],
    })
    // Stopped, because reading its files would drop this process's locks on them.
    await main.stop()
    expect(filesHolding(main.directory, 'unmistakable')).toEqual([])
    await main.start()
    expect((await operator('eraseHome', { home: (await newAccount(main)).did })).error).toBe(
      'HomeNotFound',
    )
  })

  test('has gauges of homes and their bytes', async () => {
    const reader = new MetricReader()
    const metrics = new Metrics(new MeterProvider({ readers: [reader] }).getMeter('test'), [])
    metrics.observeHomes(async () => [{ state: 'open', homes: 2, bytes: 300 }])
    const [scope] = (await reader.collect()).resourceMetrics.scopeMetrics
    expect(
      scope.metrics.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints[0].value]),
    ).toEqual([
      ['pear.homes', 2],
      ['pear.homes.bytes', 300],
    ])
  })
})

describe('a steward whose account', () => {
  const stateOf = async (home) =>
    (({ stewards, status }) => [stewards.length, status])((await hosted({ home }))[0])

  test('is deleted is dropped after a week, and the last one takes the home along', async () => {
    const { founder, member, home } = await group()
    await founder.post('home.setStewards', { home, stewards: [founder.did, member.did] })
    await deleteAccount(founder.account)
    await passDays(2)
    await passDays(5)
    expect(await stateOf(home)).toEqual([2, 'open'])
    await passDays(3)
    expect(await stateOf(home)).toEqual([1, 'open'])
    await deleteAccount(member.account)
    await passDays(2)
    await passDays(8)
    expect(await stateOf(home)).toEqual([1, 'deleted'])
  })

  test('is on a PDS that is down stays one', async () => {
    const { home } = await newGroup(flaky, main)
    await flaky.stop()
    for (const days of [2, 8, 40]) await passDays(days)
    expect(await stateOf(home)).toEqual([1, 'open'])
  })
})

test('a restore brings back neither a removed steward nor an erased home, and keeps a later one', async () => {
  const [handed, erased, downed] = [await group(), await group(), await group()]
  const folder = `${main.directory}-backup`
  expect((await cli(['backup', folder], main.env)).code).toBe(0)
  await handed.founder.post('home.setStewards', {
    home: handed.home,
    stewards: [handed.member.did],
  })
  await operator('eraseHome', { home: erased.home })
  await operator('setHomeTakedown', { home: downed.home, applied: true })
  const later = await group()

  await main.stop()
  expect(await cli(['db', 'restore', folder], main.env)).toMatchObject({ code: 0 })
  await main.start()
  const privately = ({ read }, who) => outcome(read(who.at(main), 'private'))
  expect(await privately(handed, handed.founder)).toBe('Forbidden')
  expect(await privately(handed, handed.member)).toBe('ok')
  expect(await privately(erased, erased.founder)).toBe('RepoNotFound')
  expect(await privately(downed, downed.founder)).toBe('RepoTakendown')
  expect(await privately(later, later.founder)).toBe('RecordNotFound')
  // Its key has come along, or it could sign no ticket.
  expect(
    await outcome(
      later.founder.at(main).post('home.startMove', { home: later.home, to: sealed.url }),
    ),
  ).toBe('ok')
  await main.pear.sweep()
  expect(await tablesNaming(main, erased.home)).toEqual([])
})

test("a home's key and name are encrypted with the store, and a key that is lost is made anew", async () => {
  const { founder, home, read } = await newGroup(stock, sealed)
  const secrets = async () => (await runSql(sealed, 'select secrets from home'))[0].secrets
  const { key } = JSON.parse(await secrets())
  await restart(sealed, { encryptionKey: KEY })
  const env = { ...sealed.env, PEAR_ENCRYPTION_KEY: KEY }
  expect(await cli(['encrypt'], env)).toMatchObject({ code: 0 })
  expect(await secrets()).not.toMatch(new RegExp(`${key}|Chess`))
  expect((await founder.at(sealed).get('home.getHome', { home })).name).toBe('Chess club')

  await founder.at(sealed).post('home.updateHome', { home, name: 'Go club' })
  expect(await secrets()).not.toMatch(new RegExp(`${key}|Go club`))

  const signingKey = async () => (await plcData(sealed, home)).verificationMethods.atproto
  const before = await signingKey()
  await sealed.stop()
  const lost = { ...sealed.env, PEAR_ENCRYPTION_KEY: NEXT }
  const asked = await cli(['forget-key'], lost)
  expect((await cli(/"pear-pds (.*)"/.exec(asked.output)[1].split(' '), lost)).code).toBe(0)
  await restart(sealed, { encryptionKey: NEXT })
  await sealed.pear.sweep()
  expect(await signingKey()).not.toBe(before)
  expect(await outcome(read(founder.at(sealed), 'private'))).toBe('RecordNotFound')
})
