import { expect, test } from 'vitest'
import { settle, texts } from '../support/devices.js'
import { useNetwork } from '../support/helpers.js'
import { SECOND, loadRelease } from '../support/released.js'
import { newTrip, pay } from '../support/trips.js'

const release = await loadRelease(SECOND)
const { accounts, hosts } = await useNetwork({
  hosts: release
    ? {
        released: { accounts: ['alice'], pear: false },
        current: { accounts: ['bob'] },
        stock: { accounts: ['dave'], pear: false },
      }
    : {},
})

test.skipIf(!release)(
  'a released host gets no part of a transaction, and still serves one clique',
  async () => {
    await release.serve(hosts.released)
    const { alice, bob, dave } = accounts
    for (const member of [alice, bob, dave]) {
      const trip = await newTrip(alice, [member, 'writer'])
      const { clique, collections } = trip
      const elsewhere = { clique: await trip.another(), collection: collections[1], record: {} }
      await alice.pear.createRecord(elsewhere)
      const tab = await trip.open(member, {}, { cliques: [clique] })
      const { device, pear, messages } = tab
      device.isOffline = true
      const uri = await messages.create({ text: 'Before' }, { clique })
      await pay(tab, clique)
      await messages.patch(uri, { set: { text: 'Changed' } }, { ifUnchanged: true })
      await messages.create({ text: 'After' }, { clique })
      device.isOffline = false
      await settle(pear)
      await expect
        .poll(() => device.rejected.map(({ error }) => error.error))
        .toEqual(Array(3).fill('HostTooOld'))
      expect((await trip.stored()).map(({ length }) => length)).toEqual([0, 3])
      expect(texts(messages)).toEqual(['After', 'Before'])
    }
  },
)

test.skipIf(!release)('a client with a store still makes a clique on a released host', async () => {
  await release.serve(hosts.released)
  const trip = await newTrip(accounts.alice)
  const { pear } = await trip.open(accounts.alice)
  expect(await pear.getClique(await pear.createClique({ name: 'New' }))).toMatchObject({
    name: 'New',
  })
})
