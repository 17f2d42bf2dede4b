// Cliques, members, roles and photos on a device with no network.
import { PearClient, markerScopeFor, roleFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { Device, settle } from '../support/devices.js'
import { newAccount, textOf, useNetwork } from '../support/helpers.js'
import { newTrip } from '../support/trips.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob, dave } = accounts

function followed(live) {
  live.subscribe(() => {})
  return live
}

describe.each([
  { on: "the owner's host", member: amy },
  { on: 'another Pear host', member: bob },
  { on: 'a stock PDS', member: dave },
])('a member on $on', ({ member }) => {
  async function withPhotos(options = {}, texts = ['a photo']) {
    const trip = await newTrip(alice, [member, 'writer'])
    const [{ clique }, [collection]] = [trip, trip.collections]
    const uris = []
    for (const text of texts) {
      const photo = await alice.pear.uploadBlob(new Blob([text]), 'text/plain')
      uris.push((await alice.pear.createRecord({ clique, collection, record: { photo } })).uri)
    }
    const tab = await trip.open(member, options)
    const photoIn = ({ expenses }, uri = uris[0]) =>
      textOf(expenses.getBlob(uri, expenses.get(uri).value.photo))
    const cached = async () =>
      (await tab.device.newStore().names()).filter((name) => /^pear blobs .* baf/.test(name))
    const entryIn = ({ current }) => current?.find((one) => one.clique === clique)
    return { ...tab, trip, clique, uris, photoIn, cached, entryIn }
  }

  test('has the clique, its members, their role and a photo after a reload offline', async () => {
    const { trip, clique, uris, device, photoIn, entryIn, ...first } = await withPhotos()
    const [list, one] = [first.pear.followCliques(), first.pear.followClique(clique)].map(followed)
    await photoIn(first)
    await expect.poll(() => entryIn(list) && one.current).toBeDefined()
    first.pear.stop()

    device.isOffline = true
    const second = await trip.open(device)
    const [cliques, members] = [second.pear.followCliques(), second.pear.followClique(clique)].map(
      followed,
    )
    await expect
      .poll(() => members.current?.members)
      .toContainEqual({ did: member.did, role: 'writer' })
    await expect.poll(() => entryIn(cliques) && second.expenses.get(uris[0])).toBeDefined()
    expect(roleFor(member.did, second.expenses.get(uris[0]), cliques.current)).toBe('writer')
    expect(await photoIn(second)).toBe('a photo')
  })

  test('sees a demotion and a removal with no wait for the next list, and keeps nothing', async () => {
    const { pear, expenses, clique, device, photoIn, cached, entryIn } = await withPhotos()
    const [list, one] = [pear.followCliques(), pear.followClique(clique)].map(followed)
    await photoIn({ expenses })
    expect(await cached()).toHaveLength(1)
    await expect.poll(() => entryIn(list)?.role).toBe('writer')
    await alice.pear.addMembers(clique, [member.did], 'reader')
    await expect.poll(() => entryIn(list)?.role).toBe('reader')
    await alice.pear.removeMembers(clique, [member.did])
    await expect.poll(() => entryIn(list) ?? one.current).toBeUndefined()
    await expect.poll(cached).toEqual([])
    await expect.poll(() => [...device.texts.values()].join()).not.toContain(clique)
  })

  test('keeps nothing of a clique that they leave, in a replica that is closed', async () => {
    const { pear, trip, clique, device, photoIn, cached } = await withPhotos()
    const expenses = pear.replica(trip.collections[0], { cliques: [clique] })
    await expenses.sync()
    await photoIn({ expenses })
    expenses.stop()
    await pear.leaveClique(clique)
    const name = (await device.newStore().names()).find((one) => one.endsWith(clique))
    expect([(await device.newStore().load(name)).records, await cached()]).toEqual([[], []])
    await alice.pear.addMembers(clique, [member.did])
    const again = pear.replica(trip.collections[0], { cliques: [clique] })
    await again.sync()
    expect(again.list()).toHaveLength(1)
  })

  test('keeps the photos that were seen last, within the limit, until a sign-out', async () => {
    const tab = await withPhotos({ blobCacheBytes: 8 }, ['AAAA', 'BBBB', 'CCCC'])
    const [a, b, c] = tab.uris
    for (const uri of [a, b, a, c]) await tab.photoIn(tab, uri)
    tab.device.isOffline = true
    const offline = tab.uris.map((uri) => tab.photoIn(tab, uri).catch(() => 'gone'))
    expect(await Promise.all(offline)).toEqual(['AAAA', 'gone', 'CCCC'])
    await tab.pear.clear()
    expect(await tab.device.newStore().names()).toEqual([])
  })
})

describe('a clique that is made offline', () => {
  async function madeOffline(details) {
    const user = await newAccount(hosts.home)
    const device = new Device(user)
    const pear = device.newClient({ store: device.newStore() })
    const list = followed(pear.followCliques())
    device.isOffline = true
    const clique = await pear.createClique({ name: 'Trip', ...details(user) })
    await expect.poll(() => list.current).toMatchObject([{ clique, name: 'Trip', pending: true }])
    return { device, pear, list, clique }
  }

  test('shows with its members, and takes an invite as soon as there is a network', async () => {
    const { device, pear, list, clique } = await madeOffline(() => ({ members: [bob.did] }))
    const one = followed(pear.followClique(clique))
    await expect.poll(() => one.current?.members).toContainEqual({ did: bob.did, role: 'reader' })
    await expect(pear.createInvite(clique)).rejects.toThrow('fetch failed')
    device.isOffline = false
    const { invite } = await pear.createInvite(clique)
    expect(await amy.pear.acceptInvite(invite)).toMatchObject({ clique, name: 'Trip' })
    await expect.poll(() => list.current.map(({ pending }) => pending)).toEqual([undefined])
    await expect.poll(() => one.current.members).toHaveLength(3)
  })

  test('counts as pending, and is sent after a reload with no replica open', async () => {
    const { device, pear } = await madeOffline(() => ({}))
    expect(pear.pending).toBe(1)
    pear.stop()
    device.isOffline = false
    const list = followed(device.newClient({ store: device.newStore() }).followCliques())
    await expect.poll(() => list.current?.map(({ pending }) => pending)).toEqual([undefined])
  })

  test.each([
    ['CliqueNotFound', (did) => `clique:${did}/none`],
    ['RepoNotFound', () => 'nobody.test'],
  ])('stays listed with %s if its host refuses it, until it is deleted', async (reason, member) => {
    const { device, pear, list, clique } = await madeOffline(({ did }) => ({
      members: [member(did)],
    }))
    device.isOffline = false
    await settle(pear)
    await expect.poll(() => list.current[0].error?.error).toBe(reason)
    await pear.deleteClique(clique)
    await expect.poll(() => list.current).toEqual([])
  })
})

test("a stock user's app lists only its own cliques of an owner", async () => {
  const owner = await newAccount(hosts.home)
  const [mine, others] = [
    await newTrip(owner, [dave, 'reader']),
    await newTrip(owner, [dave, 'reader']),
  ]
  const scope = markerScopeFor({ write: mine.collections })
  const app = {
    did: dave.did,
    fetchHandler: (...args) => dave.agent.fetchHandler(...args),
    getTokenInfo: async () => ({ scope }),
  }
  const listedBy = async (agent) =>
    (await Array.fromAsync(new PearClient(agent, { sharers: [owner.did] }).cliques())).map(
      ({ clique }) => clique,
    )
  expect(await listedBy(dave.agent)).toContain(others.clique)
  expect(await listedBy(app)).toEqual([mine.clique])
})
