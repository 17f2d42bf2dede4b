// Transactions, offline cliques and moves, on every kind of host, over a network that loses, repeats and delays.
import { expect, test, vi } from 'vitest'
import { Device, ROUTES, faulty, settle } from '../support/devices.js'
import { seeded, sleep, useNetwork } from '../support/helpers.js'
import { seeds } from '../support/history.js'
import { newTrip } from '../support/trips.js'

const { accounts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, dave } = accounts

const STEPS = 'pay pay pay pay refused clique move move network cut reload repeat sync wait'
const HISTORIES = seeds([1, 2]).flatMap((seed) =>
  Object.keys(ROUTES).map((route) => ({ seed, route })),
)

const isInStep = ({ status, unreachable }) => status === 'live' && unreachable.length === 0

const paid = (records) =>
  records.filter(({ value }) => 'step' in value).sort((a, b) => a.value.step - b.value.step)

test.each(HISTORIES)(
  'a transaction is whole and a moved record has one copy, with $route, seed $seed',
  async ({ seed, route }) => {
    const random = seeded(seed)
    const trip = await newTrip(alice, [bob, 'writer'], [dave, 'writer'])
    const { clique: first, collections } = trip
    const shared = [
      first,
      await trip.another(),
      await trip.another(bob, [
        [alice, 'writer'],
        [dave, 'writer'],
      ]),
    ]
    const readOnly = await trip.another(alice, [
      [bob, 'reader'],
      [dave, 'reader'],
    ])
    // Each payment in one of Alice's cliques also counts up one record in each collection.
    const counters = []
    for (const collection of collections)
      counters.push(
        (await alice.pear.createRecord({ collection, clique: first, record: { count: 0 } })).uri,
      )
    const [late, halves] = [[], []]
    // The model: where each step's expense is, and its message.
    const [expenseIn, messageIn] = [new Map(), new Map()]
    let counted = 0

    function open(device) {
      const pear = device.newClient({ store: device.newStore() })
      const replicas = collections.map((one) => pear.replica(one, { limit: 3 }))
      let hasBeenLive = false
      for (const replica of replicas) {
        replica.subscribe(() => {
          const shown = replicas.map((each, at) => each.get(counters[at]))
          hasBeenLive ||= replicas.every((one, at) => shown[at] && isInStep(one))
          // A record under the user's own write takes in others' changes when that is back.
          if (!hasBeenLive || shown.some(({ pending }) => pending)) return
          const [one, other] = shown.map(({ value }) => value.count)
          if (one !== other) halves.push({ did: pear.did, one, other })
        })
      }
      return { pear, replicas }
    }

    const people = []
    for (const account of [alice, bob, dave]) {
      const device = new Device(account, account.agent, ROUTES[route])
      const tab = open(device)
      for (const clique of [...shared, readOnly]) await tab.pear.getClique(clique)
      await expect.poll(() => tab.replicas.map((one) => one.list().length)).toEqual([1, 1])
      device.tamper = faulty(seeded(seed + people.length), late)
      people.push({ account, device, tab, cliques: [...shared], own: [], refused: [] })
    }

    for (let step = 0; step < 120; step++) {
      const person = random.pick(people)
      const { account, device, cliques, own } = person
      const { pear, replicas } = person.tab
      const [expenses, messages] = replicas
      const kind = random.pick(STEPS.split(' '))
      const clique = random.pick(cliques)
      if (kind === 'pay') {
        const isCounted = clique.includes(alice.did)
        const isLoaded = () => replicas.every((one, at) => one.get(counters[at]))
        await vi.waitUntil(isLoaded, { interval: 5, timeout: 15_000 })
        await pear.transact((tx) => {
          const uri = tx.create(expenses, { step }, { clique })
          tx.create(messages, { step }, { clique })
          own.push({ step, uri })
          if (!isCounted) return
          for (const [at, one] of replicas.entries())
            tx.patch(one, counters[at], { increment: { count: 1 } })
        })
        counted += Number(isCounted)
        for (const places of [expenseIn, messageIn]) places.set(step, clique)
      } else if (kind === 'refused' && account !== alice) {
        await pear.transact((tx) => {
          tx.create(expenses, { step }, { clique: first })
          tx.create(messages, { step }, { clique: readOnly })
        })
        person.refused.push(step)
      } else if (kind === 'clique' && account !== dave)
        cliques.push(await pear.createClique({ name: `Trip ${step}`, collections }))
      else if (kind === 'move' && own.length > 0) {
        const expense = random.pick(own)
        expense.uri = await expenses.move(expense.uri, clique)
        expenseIn.set(expense.step, clique)
      } else if (kind === 'network') device.isOffline = random.chance(0.5)
      else if (kind === 'cut') device.dropSockets()
      else if (kind === 'reload') {
        pear.stop()
        person.tab = open(device)
      } else if (kind === 'repeat') await late.shift()?.()
      else if (kind === 'sync') await pear.sync().catch(() => {})
      else await sleep(20)
    }

    for (const { device } of people)
      Object.assign(device, { isOffline: false, tamper: (_, send) => send() })
    for (const { tab } of people) await settle(tab.pear)
    for (const repeat of late) await repeat()

    const placesOf = (records) => paid(records).map(({ value, clique }) => [value.step, clique])
    for (const [at, places] of [expenseIn, messageIn].entries()) {
      const collection = collections[at]
      const stored = await Promise.all(
        [alice, bob].map(({ did, pear }) =>
          Array.fromAsync(pear.records({ collection, subjects: [did] })),
        ),
      )
      expect(placesOf(stored.flat())).toEqual([...places])
      for (const { tab, cliques, refused } of people) {
        await tab.pear.sync()
        const replica = tab.replicas[at]
        expect(placesOf(replica.list())).toEqual(
          [...places].filter(([, clique]) => cliques.includes(clique)),
        )
        expect(replica.get(counters[at]).value.count).toBe(counted)
        expect(replica.rejections.map(({ value }) => value.step)).toEqual(refused)
        expect(tab.pear).toMatchObject({ status: 'live', pending: 0 })
      }
    }
    for (const { account, cliques } of people.slice(0, 2)) {
      const listed = await Array.fromAsync(account.pear.cliques())
      const made = listed.filter(
        (one) => one.name !== 'Trip' && one.collections[0] === collections[0],
      )
      expect(made.map(({ clique }) => clique).sort()).toEqual(cliques.slice(shared.length).sort())
    }
    expect(halves).toEqual([])
  },
)
