// A steward's commands, by people on a stock PDS unless a test says otherwise.
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { originOf } from '../../src/cli/agent.js'
import { bytesOf, newAccount, newCollection, outcome, useNetwork } from '../support/helpers.js'
import { appOf, newGroup, plcData } from '../support/homes.js'
import { cli } from '../support/process.js'
import { errorPage, startProxy } from '../support/proxy.js'

const homes = { pear: { homes: 'on' } }
const {
  hosts: { old, next, closed, stock },
  plcUrl,
} = await useNetwork({ hosts: { old: homes, next: homes, closed: {}, stock: { pear: false } } })

let files = 0
const newFile = () => join(dirname(old.directory), `file${files++}`)
const failure = (text) => ({ code: 1, output: expect.stringContaining(text) })
const success = (text) => ({ code: 0, stdout: expect.stringContaining(text) })
const hostOf = async (home) => (await plcData(old, home)).services.atproto_pds.endpoint

function as({ account }, command, ...args) {
  const signIn = ['--service', account.host.url, '--account', account.handle]
  const plc = ['--plc', plcUrl]
  return cli(['home', command, ...signIn, ...plc, ...args], { PDS_PASSWORD: account.password })
}

/** An export, and a key that was added after it. */
async function prepare(steward, home) {
  const [file, key] = [newFile(), newFile()]
  expect(await as(steward, 'export', home, file)).toMatchObject(success('Saved'))
  const added = await as(steward, 'add-key', home, key)
  expect(added).toMatchObject(success('lists did:key:'))
  const recover = (...more) => as(steward, 'recover', file, '--key', key, '--to', next.url, ...more)
  return { file, key, publicKey: /did:key:\w+/.exec(added.stdout)[0], recover }
}

async function stopOldHost() {
  await old.stop()
  onTestFinished(() => old.start())
}

test('with the old host stopped, a steward recovers a home, and a member reads and writes', async () => {
  const { founder, member, home, read, write, grantees } = await newGroup(stock, old)
  const upload = { params: { repo: home }, type: 'text/plain' }
  const { blob, cid } = await founder.post('repo.uploadBlob', bytesOf('minutes'), upload)
  await write(founder, 'file', { record: { blob }, grantees })
  expect(await as(founder, 'mine', old.url)).toMatchObject(
    success(`${home}\topen\tgroup\tChess club`),
  )
  const { file, key, publicKey, recover } = await prepare(founder, home)
  for (const path of [file, key]) expect(statSync(path).mode & 0o777).toBe(0o600)
  await stopOldHost()

  const result = await recover()
  expect(result).toMatchObject(success(`Recovered ${home}`))
  expect(result.output).not.toContain(readFileSync(key, 'utf8').trim())
  expect(await plcData(next, home)).toMatchObject({
    rotationKeys: [next.pds.ctx.plcRotationKey.did(), publicKey],
    services: { atproto_pds: { endpoint: next.url } },
  })
  expect(await founder.at(next).get('home.getHome', { home })).toMatchObject({
    name: 'Chess club',
    status: 'open',
    stewards: [founder.did],
    rotationKeys: [{ steward: founder.did, key: publicKey }],
  })
  const moved = member.at(next)
  expect((await read(moved, 'shared')).value.text).toBe('text of shared')
  expect(String(await moved.get('repo.getBlob', { did: home, cid }))).toBe('minutes')
  expect(await outcome(read(moved, 'private'))).toBe('Forbidden')
  const { uri } = await write(moved, undefined)

  expect(await recover()).toMatchObject(success('already'))
  expect((await read(founder.at(next), uri.split('/').at(-1))).createdBy).toBe(member.did)
})

test('a host on this machine is called over HTTP, unless its address says HTTPS', async () => {
  const { founder, home } = await newGroup(stock, old)
  const { host } = new URL(old.url)
  expect(await as(founder, 'mine', host)).toMatchObject(success(home))
  expect(await as(founder, 'mine', `https://${host}`)).toMatchObject(
    failure('it does not speak HTTPS'),
  )
})

test.each([
  ['LOCALHOST:3000', 'http://localhost:3000'],
  ['127.0.0.1:3000/', 'http://127.0.0.1:3000'],
  ['[::1]:3000', 'http://[::1]:3000'],
  ['localhost.example.com', 'https://localhost.example.com'],
  ['localhost:3000@example.com', 'https://example.com'],
])('the address %s is read as %s', (typed, origin) => {
  expect(originOf(typed)).toBe(origin)
})

test('a recovery that fails at any step leaves the DID alone, and can be run again', async () => {
  const { founder, member, home, read } = await newGroup(stock, old)
  const { recover } = await prepare(founder, home)
  await stopOldHost()
  expect(await recover('--to', stock.url)).toMatchObject(failure('does not run'))
  expect(await recover('--to', closed.url)).toMatchObject(failure('makes no homes'))

  const restartNext = async (pear) => {
    await next.stop()
    next.options.pear = pear
    await next.start()
  }
  await restartNext({ homes: 'on', homeBytes: 10 })
  const overQuota = await recover()
  await restartNext(homes.pear)
  expect(overQuota).toMatchObject({ code: 1, output: expect.stringMatching(/quota/i) })
  const refusing = await startProxy({ url: plcUrl }, (req, res) => {
    return req.method === 'POST' && errorPage(res, 503)
  })
  expect(await recover('--plc', refusing)).toMatchObject(failure('safe to run this again'))
  expect(await hostOf(home)).toBe(old.url)
  expect(await outcome(read(member.at(next), 'shared'))).toBe('RepoNotFound')

  // The directory takes the operation, and is not heard from again.
  let isDown = false
  const failing = await startProxy({ url: plcUrl }, async (req, res, forward) => {
    if (req.method === 'POST') isDown = Boolean(await forward())
    return isDown && errorPage(res, 502)
  })
  expect((await recover('--plc', failing)).code).toBe(1)
  expect(await recover()).toMatchObject(success('already'))
  expect(await outcome(read(member.at(next), 'shared'))).toBe('ok')
})

test('a host that still answers keeps its home, unless the steward insists', async () => {
  const { founder, home } = await newGroup(stock, old)
  const { recover } = await prepare(founder, home)
  expect(await recover()).toMatchObject(failure('still answers'))
  expect(await hostOf(home)).toBe(old.url)
  expect(await recover('--old-host', 'ignore')).toMatchObject(success('Recovered'))
  expect(await hostOf(home)).toBe(next.url)
})

test("other stewards' keys stay, but not one that has left the DID since the export", async () => {
  const { founder, member, person, home, clique } = await newGroup(stock, old)
  const third = await person()
  await founder.post('clique.addMembers', { clique: { clique }, members: [third.did] })
  await founder.post('home.setStewards', { home, stewards: [founder.did, member.did, third.did] })
  const [kept, dropped] = [await prepare(member, home), await prepare(third, home)]
  const own = await prepare(founder, home)
  await third.post('home.setRotationKey', { home })
  await stopOldHost()
  expect(await own.recover('--key', dropped.key)).toMatchObject(failure('does not list this key'))
  expect(await own.recover()).toMatchObject(success(member.did))
  expect((await plcData(next, home)).rotationKeys.slice(1)).toEqual([own.publicKey, kept.publicKey])
})

test('an own home is recovered only by its person', async () => {
  const collection = newCollection()
  const app = async () => appOf(await newAccount(stock), old, { share: [collection] })
  const [user, other] = [await app(), await app()]
  const { did: repo } = await user.post('home.createHome', { own: true })
  await user.post('repo.createRecord', { repo, collection, rkey: 'a', record: {} })
  const { file, key, recover } = await prepare(user, repo)
  await stopOldHost()
  expect(await as(other, 'recover', file, '--key', key, '--to', next.url)).toMatchObject(
    failure(`own home of ${user.did}`),
  )
  expect(await recover()).toMatchObject(success('Recovered'))
  expect((await user.at(next).get('home.listHomes')).own).toBe(repo)
  expect((await user.at(next).get('repo.listRecords', { collection })).records).toHaveLength(1)
})

test('a steward on a Pear host exports from another, and recovers to their own', async () => {
  const steward = appOf(await newAccount(next), old, { share: [newCollection()] })
  const { did: home } = await steward.post('home.createHome', { own: true })
  const { recover } = await prepare(steward, home)
  await stopOldHost()
  expect(await recover()).toMatchObject(success('Recovered'))
})

describe('bad input', async () => {
  const { founder, member, home } = await newGroup(stock, old)

  test('someone who is no steward gets no file', async () => {
    for (const command of ['export', 'add-key']) {
      const file = newFile()
      expect(await as(member, command, home, file)).toMatchObject(failure('steward of no such'))
      expect(existsSync(file)).toBe(false)
    }
    expect(await as(member, 'export', member.did, newFile())).toMatchObject(failure('an account'))
  })

  test('no command replaces a key file, and one from Windows is read', async () => {
    const { file, key, publicKey } = await prepare(founder, home)
    const saved = Buffer.from(`\uFEFF${readFileSync(key, 'utf8').toUpperCase()}\r\n`, 'utf16le')
    writeFileSync(key, saved)
    expect(await as(founder, 'add-key', home, key)).toMatchObject(success(publicKey))
    expect(await as(founder, 'export', home, key)).toMatchObject(failure('holds a key'))
    expect(readFileSync(key)).toEqual(saved)
    expect(await as(founder, 'add-key', home, file)).toMatchObject(failure('not hold a rotation'))
    expect(await as(founder, 'add-key', home, newFile())).toMatchObject(
      success(`${publicKey}, no longer counts`),
    )
  })

  test("recover refuses a damaged file or an account's export before any host hears of it", async () => {
    const { file, recover } = await prepare(founder, home)
    const ofAccount = await (await newAccount(old)).pear.exportRepo()
    for (const [bytes, message] of [
      [readFileSync(file).subarray(0, -5), 'cut short'],
      ['', 'not a CAR file'],
      [Buffer.from(await ofAccount.arrayBuffer()), 'export of an account'],
    ]) {
      writeFileSync(file, bytes)
      expect(await recover('--old-host', 'ignore')).toMatchObject(failure(message))
    }
    expect((await founder.at(next).get('home.listHomes')).homes).toEqual([])
  })
})
