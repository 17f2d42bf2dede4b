import { Secp256k1Keypair } from '@atproto/crypto'
import { createServiceJwt } from '@atproto/xrpc-server'
import { afterEach, expect, test } from 'vitest'
import { signTicket } from '../../../src/server/features/homes/tickets.js'
import { signOperation, termsOf } from '../../../src/server/formats/plc.js'
import {
  admin,
  bytesOf,
  http,
  newAccount,
  newCollection,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { appOf, moveOf, newGroup, plcData, usePlcRelay } from '../../support/homes.js'
import { runSql } from '../../support/store.js'

const plc = await usePlcRelay()
const pear = { homes: 'on', homesPerHour: 1000 }
const { hosts, clock, plcUrl } = await useNetwork({
  plcPort: plc.plcPort,
  hosts: {
    old: { pear, env: plc.env },
    next: { pear: { ...pear, encryptionKey: 'ab'.repeat(32) } },
    stock: { pear: false },
  },
})
const { old, next, stock } = hosts
const DAY = 86_400_000
const group = () => newGroup(stock, old)
const hostOf = async (home) => (await plcData(next, home)).services.atproto_pds.endpoint
const recordsOf = async (host, home) =>
  (await runSql(host, `select rkey from record where owner = '${home}'`)).length

const lastOperation = async (home) => (await fetch(`${plcUrl}/${home}/log/last`)).json()

async function publish(home, terms, keypair) {
  const body = JSON.stringify(await signOperation(terms, keypair, await lastOperation(home)))
  const headers = { 'content-type': 'application/json' }
  expect((await fetch(`${plcUrl}/${home}`, { method: 'POST', headers, body })).status).toBe(200)
}

afterEach(() => void (plc.fault = undefined))

test('a move takes everything along but the key, and the old host erases its copy after 30 days', async () => {
  const { founder, member, person, home, clique, collection, write, read } = await group()
  const upload = { params: { repo: home }, type: 'text/plain' }
  const { blob, cid } = await founder.post('repo.uploadBlob', bytesOf('minutes'), upload)
  await write(founder, 'file', { record: { blob } })
  await founder.post('home.setStewards', { home, stewards: [founder.did, member.did] })
  await founder.post('clique.leaveClique', { clique: { clique } })
  const { invite } = await founder.post('clique.createInvite', { clique: { clique } })
  const writes = [
    { n: 1, action: 'patch', collection, rkey: 'shared', patch: { increment: { votes: 1 } } },
  ]
  const push = (app) => app.post('sync.pushWrites', { repo: home, client: 'device', writes })
  await push(founder)
  const [{ secrets }] = await runSql(old, `select secrets from home where owner = '${home}'`)
  const file = await founder.get('repo.exportRepo', { repo: home })
  const { key } = JSON.parse(secrets)
  expect({ asText: file.includes(key), asBytes: file.includes(Buffer.from(key, 'hex')) }).toEqual({
    asText: false,
    asBytes: false,
  })

  const move = moveOf(founder, home, next)
  expect(await move.run()).toMatchObject({ status: 'left', movedTo: next.url })
  const { there } = move
  await push(there)
  expect(await read(member.at(next), 'shared')).toMatchObject({
    value: { votes: 1 },
    createdBy: founder.did,
  })
  expect(await there.get('home.getHome', { home })).toMatchObject({
    name: 'Chess club',
    status: 'open',
    stewards: [founder.did, member.did].sort(),
  })
  expect(String(await there.get('repo.getBlob', { did: home, cid }))).toBe('minutes')
  expect((await (await person()).at(next).post('clique.acceptInvite', { invite })).clique).toBe(
    clique,
  )

  expect(await outcome(read(founder, 'shared'))).toBe('RepoNotFound')
  expect(await outcome(write(founder, 'late'))).toBe('RepoNotFound')
  clock.advance(31 * DAY)
  await old.pear.sweep()
  expect({ old: await recordsOf(old, home), next: await recordsOf(next, home) }).toEqual({
    old: 0,
    next: 3,
  })
})

test('a block goes along with a move, and so does its lifting', async () => {
  const { founder, member, home, read } = await group()
  const block = (app, blocked) =>
    app.post('permissions.setBlocked', { repo: home, did: member.did, blocked })
  await block(founder, true)
  const away = moveOf(founder, home, next)
  await away.run()
  expect(await outcome(read(member.at(next), 'shared'))).toBe('Forbidden')
  await block(away.there, false)
  await moveOf(away.there, home, old).run()
  expect(await outcome(read(member, 'shared'))).toBe('ok')
})

test('a moving home takes no write, from anyone, until the move is cancelled or runs out', async () => {
  const { founder, member, home, clique, write, read } = await group()
  const attempts = () =>
    Promise.all(
      [
        write(founder),
        write(member),
        member.post('clique.leaveClique', { clique: { clique } }),
      ].map(outcome),
    )
  const move = moveOf(founder, home, next)
  await move.prepare()
  expect(await attempts()).toEqual(['HomeMoving', 'HomeMoving', 'HomeMoving'])
  expect(await outcome(read(member, 'shared'))).toBe('ok')
  expect((await move.there.get('home.getHome', { home })).status).toBe('arriving')
  expect(await outcome(read(member.at(next), 'shared'))).toBe('RepoNotFound')
  expect(await outcome(write(move.there))).toBe('RepoNotFound')

  await founder.post('home.cancelMove', { home })
  expect(await outcome(write(member))).toBe('ok')
  // Another move does not make the first one's copy whole.
  await moveOf(founder, home, next).start()
  expect(await outcome(move.finish())).toBe('NotMoving')

  await move.prepare()
  clock.advance(3_600_001)
  expect(await outcome(write(member))).toBe('ok')
  expect(await outcome(move.finish())).toBe('NotMoving')
  expect(await hostOf(home)).toBe(old.url)
})

test('a PLC outage at the last step keeps the home closed to writes, and the sweep finishes the move', async () => {
  const { founder, member, home, write, read } = await group()
  const move = moveOf(founder, home, next)
  await move.prepare()
  await member.get('home.listHomes')
  plc.fault = 'down'
  expect(await outcome(move.finish())).toBe('UpstreamFailure')
  expect(await outcome(founder.post('home.cancelMove', { home }))).toBe('HomeMoving')
  expect(await outcome(write(member))).toBe('HomeMoving')
  // The natural way to tidy up must not cost the only copy that will be served.
  await move.there.post('home.cancelMove', { home })
  plc.fault = undefined
  await old.pear.sweep()
  expect(await hostOf(home)).toBe(next.url)
  expect(await outcome(read(member.at(next), 'shared'))).toBe('ok')
  expect((await move.finish()).status).toBe('left')
})

test('a home that comes back brings its removals, and its founder finds their own wherever it is', async () => {
  const collection = newCollection()
  const app = appOf(await newAccount(stock), old, { share: ['network.habitat.all'] })
  const { did: repo } = await app.post('home.createHome', { own: true })
  for (const rkey of ['a', 'b'])
    await app.post('repo.createRecord', { repo, collection, rkey, record: {} })
  const away = moveOf(app, repo, next)
  await away.run()
  await away.there.post('repo.deleteRecord', { repo, collection, rkey: 'a' })
  await moveOf(away.there, repo, old).run()
  expect((await app.get('repo.listRecords', { collection })).records).toHaveLength(1)

  await moveOf(app, repo, next).run()
  clock.advance(31 * DAY)
  await old.pear.sweep()
  expect(await recordsOf(old, repo)).toBe(0)
  expect(await app.post('home.createHome', { own: true })).toMatchObject({
    did: repo,
    status: 'left',
    movedTo: next.url,
  })
})

test('a move that could not be published for a day is given up, and the new host drops its copy', async () => {
  const { founder, member, home, write } = await group()
  const move = moveOf(founder, home, next)
  await move.prepare()
  plc.fault = 'down'
  expect(await outcome(move.finish())).toBe('UpstreamFailure')
  clock.advance(8 * DAY)
  await next.pear.sweep()
  plc.fault = undefined
  await old.pear.sweep()
  expect({ host: await hostOf(home), recordsAtNext: await recordsOf(next, home) }).toEqual({
    host: old.url,
    recordsAtNext: 0,
  })
  expect(await outcome(write(member))).toBe('ok')
})

test("an app for one collection gets no say over an own home's DID", async () => {
  const app = appOf(await newAccount(stock), old, { share: [newCollection()] })
  const { did: home } = await app.post('home.createHome', { own: true })
  const key = (await Secp256k1Keypair.create()).did()
  const attempts = [
    app.post('home.setRotationKey', { home, key }),
    app.post('home.startMove', { home, to: next.url }),
    app.post('home.receiveHome', { ticket: 'a.b.c', own: true }),
  ]
  expect(await Promise.all(attempts.map(outcome))).toEqual(Array(3).fill('ScopeMissing'))
})

test('a key holder who takes the DID cannot read as the home, and the host can take it back', async () => {
  const { founder, member, home, keyOf, read } = await group()
  const keypair = await Secp256k1Keypair.create()
  await founder.post('home.setRotationKey', { home, key: keypair.did() })
  const own = await lastOperation(home)
  await publish(home, { ...termsOf(own), origin: next.url, signingKey: keypair.did() }, keypair)
  const token = await createServiceJwt({
    iss: home,
    aud: old.did,
    lxm: 'network.habitat.repo.getRecord',
    keypair,
  })
  expect(
    (await http(old, `Bearer ${token}`, 'repo.getRecord', { params: keyOf('private') })).status,
  ).toBe(403)

  await http(old, admin(old), 'operator.listUsage', { params: { did: home } })
  await old.pear.sweep()
  expect((await founder.get('home.getHome', { home })).status).toBe('left')
  await publish(home, termsOf(own), old.pds.ctx.plcRotationKey)
  clock.advance(31 * DAY)
  await old.pear.sweep()
  expect(await outcome(read(member, 'shared'))).toBe('ok')
})

test("a ticket serves one person at one host, and none is good for an account's DID", async () => {
  const { founder, member, home, collection } = await group()
  const terms = await moveOf(founder, home, next).start()
  expect(await outcome(member.at(next).post('home.receiveHome', terms))).toBe('InvalidTicket')
  expect(await outcome(founder.post('home.receiveHome', terms))).toBe('InvalidTicket')

  const receive = async (did, keypair) => {
    const ticket = await signTicket({ home: did, to: next.url, steward: member.did }, keypair)
    return outcome(member.at(next).post('home.receiveHome', { ticket, collections: [collection] }))
  }
  expect(await receive(home, await Secp256k1Keypair.create())).toBe('InvalidTicket')
  expect(await receive(founder.did, await stock.pds.ctx.actorStore.keypair(founder.did))).toBe(
    'InvalidTicket',
  )
})

test("a steward's rotation key is in the DID for as long as they are a steward, also through an outage", async () => {
  const { founder, member, home } = await group()
  const key = (await Secp256k1Keypair.create()).did()
  const keys = async () => (await plcData(next, home)).rotationKeys
  expect(await outcome(founder.post('home.setRotationKey', { home, key: 'did:key:z0' }))).toBe(
    'InvalidRequest',
  )
  await founder.post('home.setRotationKey', { home, key })
  expect(await keys()).toEqual([old.pds.ctx.plcRotationKey.did(), key])

  plc.fault = 'down'
  const handOver = founder.post('home.setStewards', { home, stewards: [member.did] })
  expect(await outcome(handOver)).toBe('UpstreamFailure')
  plc.fault = undefined
  await old.pear.sweep()
  expect(await keys()).not.toContain(key)
})

test('a host that finds its home moved by a rotation key stops serving it, and leaves the DID alone', async () => {
  const { founder, member, home, collection, read } = await group()
  const keypair = await Secp256k1Keypair.create()
  await founder.post('home.setRotationKey', { home, key: keypair.did() })
  const file = await founder.get('repo.exportRepo', { repo: home })
  await old.stop()

  const there = founder.at(next)
  const ticket = await signTicket({ home, to: next.url, steward: founder.did }, keypair)
  const { signingKey, hostKeys } = await there.post('home.receiveHome', {
    ticket,
    collections: [collection],
  })
  await there.post('repo.importRepo', file, {
    params: { repo: home },
    type: 'application/vnd.ipld.car',
  })
  await publish(home, { origin: next.url, signingKey, rotationKeys: hostKeys }, keypair)
  expect(await outcome(read(member.at(next), 'shared'))).toBe('ok')

  await old.start()
  await expect.poll(() => outcome(read(member, 'shared'))).toBe('RepoNotFound')
  await old.pear.sweep()
  expect(await founder.get('home.getHome', { home })).toMatchObject({
    status: 'left',
    movedTo: next.url,
  })
  expect(await hostOf(home)).toBe(next.url)
})
