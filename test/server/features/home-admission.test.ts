// Who gets a home, and what is left when making one fails.
import { Secp256k1Keypair } from '@atproto/crypto'
import { createServiceJwt } from '@atproto/xrpc-server'
import { afterEach, expect, test } from 'vitest'
import { isAdmitted } from '../../../src/server/features/homes/home-admission.js'
import { didOfGenesis, signOperation } from '../../../src/server/formats/plc.js'
import {
  admin,
  http,
  newAccount,
  newCollection,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { appOf, newGroup, usePlcRelay } from '../../support/homes.js'
import { serve } from '../../support/process.js'
import { audienceFor, exchange } from '../../support/socket.js'

const plc = await usePlcRelay()
const { hosts, clock, plcUrl } = await useNetwork({
  plcPort: plc.plcPort,
  hosts: { main: { env: plc.env }, stock: { pear: false }, second: { pear: false } },
})
const { main, stock, second } = hosts
const collections = [newCollection()]
const person = async (pds = stock) => appOf(await newAccount(pds), main, { share: collections })
const create = (app, more = {}) => app.post('home.createHome', { collections, ...more })
const hosted = async () => (await http(main, admin(main), 'operator.listHostedHomes')).json.homes

afterEach(() => void Object.assign(plc, { fault: undefined, onOperation: undefined }))

async function restart(pear) {
  await main.stop()
  main.options.pear = pear
  await main.start()
  expect(main.pear.failure).toBeUndefined()
}

test('homes are off by default, and those that exist are served all the same', async () => {
  await restart({ homes: 'on' })
  const { founder, read } = await newGroup(stock, main)
  await restart({})
  expect((await http(main, undefined, 'server.describeServer')).json.homes).toBe('off')
  const app = await person()
  await expect(create(app)).rejects.toMatchObject({
    error: 'HomesOff',
    message: expect.stringMatching(/operator/),
  })
  expect(await outcome(app.post('home.setJoined', { add: [founder.did] }))).toBe('HomesOff')
  expect(await outcome(read(founder, 'private'))).toBe('ok')
})

test('a list admits the accounts of those PDSes, and no DID that only claims one', async () => {
  await restart({ homes: ['pds.example.com', stock.url] })
  expect(await outcome(create(await person()))).toBe('ok')
  expect(await outcome(create(await person(second)))).toBe('PdsNotAdmitted')

  const keypair = await Secp256k1Keypair.create()
  const terms = { origin: stock.url, signingKey: keypair.did(), rotationKeys: [keypair.did()] }
  const genesis = await signOperation(terms, keypair)
  const iss = didOfGenesis(genesis)
  const headers = { 'content-type': 'application/json' }
  await fetch(`${plcUrl}/${iss}`, { method: 'POST', headers, body: JSON.stringify(genesis) })
  const lxm = `${collections[0]}.privateShare`
  const { json } = await exchange(main, [
    await createServiceJwt({ iss, aud: audienceFor(main), lxm, keypair }),
  ])
  const answer = await http(main, `Bearer ${json.session}`, 'home.createHome', {
    body: { collections },
  })
  expect(answer.error).toBe('PdsNotAdmitted')
})

test("an outage of a person's PDS is not a refusal", async () => {
  await restart({ homes: second.url })
  const app = await person(second)
  await app.get('home.listHomes')
  await second.stop()
  expect(await outcome(create(app)).finally(() => second.start())).toBe('UpstreamFailure')
})

test.each([
  ['*.host.example', 'https://a.b.host.example', true],
  ['*.host.example', 'https://host.example', false],
  ['*.host.example', 'https://evilhost.example', false],
  ['pds.example', 'https://pds.example:8443', true],
  ['pds.example', 'https://pds.example.evil.example', false],
])('the name %s and the PDS %s: %s', (name, origin, expected) => {
  expect(isAdmitted([name], origin)).toBe(expected)
})

test('each limit holds under a race, and names itself', async () => {
  const refusals = async (apps) => {
    const results = await Promise.allSettled(apps.map((app) => create(app)))
    return results.flatMap(({ reason }) =>
      reason ? `${reason.status} ${reason.error} ${reason.message}` : [],
    )
  }
  const [one, ...three] = await Promise.all([1, 2, 3, 4].map(() => person()))
  await restart({ homes: 'on', homesPerFounder: 2 })
  expect(await refusals([one, one, one])).toEqual([
    expect.stringMatching(/^400 HomeLimitExceeded One person/),
  ])
  await restart({ homes: 'on', maxHomes: (await hosted()).length + 2 })
  expect(await refusals(three)).toEqual([
    expect.stringMatching(/^400 HomeLimitExceeded This host has/),
  ])
  clock.advance(3_600_001)
  await restart({ homes: 'on', homesPerHour: 2 })
  expect(await refusals(three)).toEqual([
    expect.stringMatching(/^429 HomeLimitExceeded .* an hour/),
  ])
  clock.advance(3_600_001)
  expect(await refusals([one])).toEqual([])
})

test('a hook can refuse a home, and hooks name the steward', async () => {
  const seen = []
  const hooks = {
    beforeCreateHome: (home) => (seen.push(home), home.name === 'Spam' ? 'No spam' : undefined),
    beforeWrite: (write) => void seen.push(write),
  }
  await restart({ homes: 'on', hooks })
  const app = await person()
  const published = plc.published.size
  await expect(create(app, { name: 'Spam' })).rejects.toMatchObject({
    error: 'RefusedByHost',
    message: 'No spam',
  })
  expect(plc.published.size).toBe(published)
  const { did: repo } = await create(app)
  await app.post('repo.createRecord', { repo, collection: collections[0], record: {} })
  expect(seen.slice(1)).toMatchObject([
    { actor: app.did, pds: stock.url, collections, isOwn: false },
    { actor: app.did, owner: repo },
  ])
})

test.each(['down', 'lost'])(
  'a PLC directory that is %s leaves no home, and a retry makes one DID',
  async (fault) => {
    await restart({ homes: 'on' })
    const app = await person()
    await app.get('home.listHomes')
    const before = [(await hosted()).length, plc.published.size]
    plc.fault = fault
    for (const own of [true, false])
      expect(await outcome(create(app, { own }))).toBe('UpstreamFailure')
    expect({ listed: await app.get('home.listHomes'), hosted: (await hosted()).length }).toEqual({
      listed: { homes: [], joined: [] },
      hosted: before[0],
    })
    plc.fault = undefined
    const { did } = await create(app, { own: true })
    expect([...plc.published].slice(before[1])).toEqual([did])
  },
)

test('a crash after the DID is published leaves no home, and a retry takes that DID up', async () => {
  await main.stop()
  const server = await serve(main, { PEAR_HOMES: 'on' })
  const app = await person()
  const published = plc.published.size
  plc.onOperation = () => server.stop('SIGKILL')
  await expect(create(app, { key: 'once' })).rejects.toThrow('fetch failed')
  plc.onOperation = undefined

  await restart({ homes: 'on' })
  const again = app.at(main)
  expect((await again.get('home.listHomes')).homes).toEqual([])
  const { did } = await create(again, { key: 'once' })
  expect([...plc.published].slice(published)).toEqual([did])
  expect(await outcome(again.post('clique.createClique', { repo: did, collections }))).toBe('ok')
})
