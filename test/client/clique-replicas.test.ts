// Replicas of single cliques, and cliques that are made offline.
import { keyFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { Device, ROUTES, settle, texts } from '../support/devices.js'
import { newAccount, newCollection, useNetwork } from '../support/helpers.js'
import { newTrip } from '../support/trips.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy'], pear: { homes: 'on' } },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob, dave } = accounts
const PEOPLE = {
  'the owner': alice,
  'a neighbour': amy,
  'a remote member': bob,
  'a stock user': dave,
}
const EVERY_WAY = Object.entries(PEOPLE).flatMap(([who, person]) =>
  Object.entries(ROUTES).map(([route, options]) => ({ who, person, route, options })),
)

test.each(EVERY_WAY)("$who, with $route, holds only one clique's records", async (row) => {
  const trip = await newTrip(alice, [row.person, 'writer'])
  const [clique, other, [collection]] = [trip.clique, await trip.another(), trip.collections]
  const add = (text, where, rkey?) =>
    alice.pear.createRecord({ clique: where, collection, rkey, record: { text } })
  await add('Here', clique, 'a')
  await add('Elsewhere', other)
  const { pear, expenses } = await trip.open(row.person, row.options, { cliques: [clique] })
  expect(texts(expenses)).toEqual(['Here'])

  await expenses.create({ text: 'Mine, elsewhere' }, { clique: other })
  await expenses.create({ text: 'Mine' }, { clique })
  expect(texts(expenses).sort()).toEqual(['Here', 'Mine'])
  await alice.pear.deleteRecord({ collection, rkey: 'a' })
  await add('The same key, elsewhere', other, 'a')
  await pear.sync()
  expect(texts(expenses)).toEqual(['Mine'])
})

test.each(Object.entries(PEOPLE))('%s cannot create a named record twice', async (_, person) => {
  const trip = await newTrip(alice, [person, 'writer'])
  const [clique, [collection]] = [trip.clique, trip.collections]
  const { pear, expenses } = await trip.open(person)
  await alice.pear.createRecord({
    clique,
    collection,
    rkey: keyFor('1'),
    record: { text: 'First' },
  })
  const twice = pear.createRecord({ clique, collection, rkey: keyFor('1'), record: {} })
  await expect(twice).rejects.toMatchObject({ error: 'RecordAlreadyExists' })
  await expenses.create({ text: 'Second' }, { clique, rkey: keyFor('2') })
  await pear.sync()
  expect(texts(expenses).sort()).toEqual(['First', 'Second'])
})

describe.each([
  { on: 'a Pear host', host: hosts.other, options: {} },
  { on: 'a stock PDS, with no home yet', host: hosts.stock, options: { homeHost: hosts.home.url } },
])('a user on $on', ({ host, options }) => {
  async function newApp() {
    const [user, collection] = [await newAccount(host), newCollection()]
    const device = new Device(user, user.agent, { ...options, plcUrl: host.env.PDS_DID_PLC_URL })
    const open = () => device.newClient({ store: device.newStore() })
    const details = { name: 'Trip', collections: [collection], members: [amy.did] }
    return { device, collection, open, details }
  }

  test('makes a clique offline, with a record in it that its member then reads', async () => {
    const { device, collection, open, details } = await newApp()
    device.isOffline = true
    const first = open()
    const clique = await first.createClique(details)
    await first.replica(collection).create({ text: 'Tent' }, { clique })
    first.stop()

    const second = open()
    const items = second.replica(collection, { cliques: [clique] })
    await expect.poll(() => texts(items)).toEqual(['Tent'])
    device.isOffline = false
    await settle(second)
    const [record] = items.list()
    expect(record).toMatchObject({ cid: expect.stringMatching(/./), value: { text: 'Tent' } })
    expect(await amy.pear.getRecord(record.uri)).toMatchObject({ clique: record.clique })
    expect(await amy.pear.getClique(record.clique)).toMatchObject({ name: 'Trip' })
  })

  test('makes one clique, though the first answer is lost', async () => {
    const { device, open, details } = await newApp()
    let losses = 1
    device.tamper = async (method, send) => {
      const response = await send()
      if (method === 'createClique' && losses-- > 0) throw new TypeError('fetch failed')
      return response
    }
    const pear = open()
    const clique = await pear.createClique(details)
    await settle(pear)
    expect(await Array.fromAsync(pear.cliques())).toMatchObject([{ clique }])
    expect(device.requests.filter((method) => method === 'createClique').length).toBeGreaterThan(1)
  })
})
