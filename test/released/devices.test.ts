// A device on which the released client has run, or still does, and a released host under this client.
import { memoryStore } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Device, texts } from '../support/devices.js'
import { newAccount, useNetwork } from '../support/helpers.js'
import { SECOND, loadRelease } from '../support/released.js'
import { newTeam } from '../support/team.js'

const release = await loadRelease(SECOND)
const { hosts, accounts } = await useNetwork({
  hosts: release
    ? {
        home: { accounts: ['alice', 'amy'] },
        stock: { accounts: ['dave'], pear: false },
        old: { pear: false },
      }
    : {},
})
const { alice, amy, dave } = accounts
const old = await release?.load('client/index.js')
const valueOf = async (uri) => (await alice.pear.getRecord(uri)).value

/** A tab of the released client, on the device's network and in its database. */
async function oldTab(device, { clique, collection }, options = {}) {
  const fetchHandler = (path, init) =>
    device.carry(path, () => device.agent.fetchHandler(path, init))
  const pear = new old.PearClient(
    { did: device.agent.did, fetchHandler },
    { storage: device.storage },
  )
  await pear.getClique(clique)
  const replica = pear.replica(collection, {
    store: old.indexedDbStore(device.database),
    ...options,
  })
  onTestFinished(() => replica.stop())
  await replica.sync()
  return replica
}

describe.skipIf(!release)('after the release with offline writes', () => {
  test.each([
    { name: 'IndexedDB, for a user of Pear', member: amy },
    { name: 'IndexedDB, for a user of a stock PDS', member: dave },
    {
      name: "an app's own store",
      member: dave,
      store: (({ load, save, commit }) => ({ load, save, commit }))(memoryStore()),
    },
  ])('its records, queue and rejections open offline from $name', async ({ member, store }) => {
    const team = await newTeam(alice, [member, 'writer'])
    const device = new Device(member)
    const options = store && { store }
    const before = await oldTab(device, team, options)
    await before.create({ text: 'Refused' }, { repo: alice.did })
    await before.sync()
    device.loseAnswers()
    await before.patch(team.uri, { increment: { count: 1 } })
    await expect.poll(async () => (await valueOf(team.uri)).count).toBe(1)
    device.isOffline = true
    await before.patch(team.uri, { increment: { count: 10 } })
    before.stop()

    const items = device.open(team.collection, options)
    await expect.poll(() => items.list()).toEqual(before.list())
    await expect.poll(() => device.rejected).toMatchObject([{ value: { text: 'Refused' } }])
    const actions = []
    items.subscribe((changes) => actions.push(...changes.map(({ action }) => action)))
    Object.assign(device, { isOffline: false, tamper: (_, send) => send() })
    await items.sync()
    expect(items.get(team.uri)).toMatchObject({
      value: { count: 11 },
      cid: expect.stringMatching(/^b/),
    })
    expect(actions).toEqual(['put'])
  })

  test('the writes of a replica that is never opened again arrive too', async () => {
    const [stranded, other] = [
      await newTeam(alice, [amy, 'writer']),
      await newTeam(alice, [amy, 'writer']),
    ]
    const device = new Device(amy)
    const before = await oldTab(device, stranded, { subjects: [alice.did] })
    device.isOffline = true
    await before.patch(stranded.uri, { set: { done: true } })
    before.stop()
    device.isOffline = false
    await device.open(other.collection)
    await expect.poll(async () => (await valueOf(stranded.uri)).done).toBe(true)
  })

  test('a tab that still runs it cannot get ahead of the writes that a newer tab has taken over', async () => {
    const team = await newTeam(alice, [amy, 'writer'])
    const [device, upgraded] = [new Device(amy), new Device(amy)]
    const before = await oldTab(device, team)
    device.isOffline = upgraded.isOffline = true
    await before.patch(team.uri, { increment: { count: 1 } })
    const items = upgraded.open(team.collection, { store: device.newStore() })
    await expect.poll(() => items.status).toBe('offline')
    await before.patch(team.uri, { increment: { count: 10 } })
    device.isOffline = false
    await before.sync()
    upgraded.isOffline = false
    await items.sync()
    expect((await valueOf(team.uri)).count).toBe(11)
  })

  test('its host serves this client by the released routes, and gets no token', async () => {
    await release.serve(hosts.old)
    const [owner, neighbour] = [await newAccount(hosts.old), await newAccount(hosts.old)]
    for (const [from, member] of [
      [owner, dave],
      [owner, amy],
      [owner, neighbour],
      [alice, neighbour],
    ]) {
      const { clique, collection, uri, add } = await newTeam(from, [member, 'writer'])
      const device = new Device(member)
      const items = await device.join(clique, collection)
      await expect.poll(() => texts(items)).toEqual(['Milk'])
      await items.patch(uri, { set: { text: 'Tea' } })
      await add(from, { text: 'Jam' })
      await expect.poll(() => texts(items)).toEqual(['Jam', 'Tea'])
      await expect.poll(async () => (await from.pear.getRecord(uri)).value.text).toBe('Tea')
      expect(device.requests).not.toContain('getServiceAuth')
      items.stop()
    }
  })
})
