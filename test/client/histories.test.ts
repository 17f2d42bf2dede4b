// Several devices, on every kind of host, over a network that loses, repeats and delays.
import { expect, test, vi } from 'vitest'
import { Device, ROUTES, faulty, settle } from '../support/devices.js'
import { seeded, sleep, useNetwork } from '../support/helpers.js'
import { seeds } from '../support/history.js'
import { newTeam } from '../support/team.js'

const { accounts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, dave } = accounts

const STEPS =
  'patch patch patch patch create create put delete network cut reload copy repeat sync wait'

/** A device with two tabs, each with a replica of every collection. */
class Person {
  own = []

  constructor(name, device, teams, wentBack) {
    Object.assign(this, { name, device, teams, wentBack })
    this.tabs = [this.open(), this.open()]
  }

  open() {
    const pear = this.device.newClient({ store: this.device.newStore() })
    const replicas = this.teams.map(({ collection, uri }) => {
      const replica = pear.replica(collection, { limit: 3 })
      replica.onRejected((rejection) => this.device.rejected.push(rejection))
      let last = { total: 0, own: 0 }
      replica.subscribe(() => {
        const record = replica.get(uri)
        const { total = 0, log = {} } = record?.value ?? {}
        const own = log[this.name]?.length ?? 0
        const lists = Object.values(log)
        const isExact =
          lists.every((list) => list.every((mark, index) => mark === index)) &&
          lists.flat().length === total
        const hasGoneBack = own < last.own || total < last.total
        if (!isExact || hasGoneBack) this.wentBack?.push({ name: this.name, last, total, log })
        last = { total, own }
      })
      return replica
    })
    return { pear, replicas }
  }
}

const HISTORIES = seeds([1, 2]).flatMap((seed) =>
  Object.keys(ROUTES).map((route) => ({ seed, route })),
)

test.each(HISTORIES)(
  'every write takes effect once and in order, with $route, seed $seed',
  async ({ seed, route }) => {
    const random = seeded(seed)
    const teams = [
      await newTeam(alice, [bob, 'writer'], [dave, 'writer']),
      await newTeam(alice, [bob, 'writer'], [dave, 'writer']),
      await newTeam(bob, [alice, 'writer'], [dave, 'writer']),
    ]
    const [late, wentBack] = [[], []]
    // The model: for each shared record and device, the marks appended; and the step that wrote each other record.
    const marks = teams.map(() => ({}))
    const created = new Map()

    const people = []
    for (const [name, account] of Object.entries({ alice, bob, dave })) {
      const device = new Device(account, account.agent, ROUTES[route])
      for (const { clique, collection } of teams) {
        const first = await device.join(clique, collection)
        await expect.poll(() => first.list()).toHaveLength(1)
        first.stop()
      }
      device.tamper = faulty(seeded(seed + people.length), late)
      people.push(new Person(name, device, teams, wentBack))
    }

    for (let step = 0; step < 150; step++) {
      const person = random.pick(people)
      const { name, device, tabs, own } = person
      const [index, team] = [random.int(2), random.int(teams.length)]
      const { clique, uri } = teams[team]
      const replica = tabs[index].replicas[team]
      const kind = random.pick(STEPS.split(' '))
      if (kind === 'patch') {
        const list = (marks[team][name] ??= [])
        // A tab shows its write at once, so the person has first seen what they did in the other.
        const hasSeen = () =>
          replica.get(uri) && (replica.get(uri).value.log?.[name]?.length ?? 0) === list.length
        await vi.waitUntil(hasSeen, { interval: 5, timeout: 15_000 })
        await replica.patch(uri, {
          increment: { total: 1 },
          append: { [`log.${name}`]: [list.push(list.length) - 1] },
        })
      } else if (kind === 'create') {
        own.push({ team, uri: await tabs[0].replicas[team].create({ step }, { clique }) })
        created.set(own.at(-1).uri, step)
      } else if (kind === 'put' && own.length > 0) {
        await tabs[0].replicas[own[0].team].put(own[0].uri, { step })
        created.set(own[0].uri, step)
      } else if (kind === 'delete' && own.length > 0) {
        const doomed = own.shift()
        created.delete(doomed.uri)
        await tabs[0].replicas[doomed.team].delete(doomed.uri)
      } else if (kind === 'network') device.isOffline = random.chance(0.4)
      else if (kind === 'cut') device.dropSockets()
      else if (kind === 'reload') {
        tabs[index].pear.stop()
        tabs[index] = person.open()
      } else if (kind === 'copy' && people.length < 6) {
        const copy = await device.copy()
        copy.tamper = faulty(seeded(seed + people.length), late)
        // Until one of them has its answer, either may show a write twice that the other has sent.
        person.wentBack = undefined
        people.push(new Person(`copy${step}`, copy, teams))
      } else if (kind === 'repeat') await late.shift()?.()
      else if (kind === 'sync') await tabs[index].pear.sync().catch(() => {})
      else await sleep(20)
    }

    for (const { device } of people)
      Object.assign(device, { isOffline: false, tamper: (_, send) => send() })
    for (const { tabs } of people) for (const { pear } of tabs) await settle(pear)
    for (const repeat of late) await repeat()
    const lists = await Promise.all(
      teams.map(async ({ collection }) => (await alice.pear.listRecords({ collection })).records),
    )
    expect(
      new Map(lists.flat().map(({ uri, value }) => [uri, value.step ?? value.log ?? {}])),
    ).toEqual(new Map([...teams.map(({ uri }, team) => [uri, marks[team]]), ...created]))
    const expected = lists.map((records) => records.map(({ updatedAt: _at, ...record }) => record))
    for (const { tabs, device } of people) {
      expect(device.rejected).toEqual([])
      for (const { pear, replicas } of tabs) {
        await pear.sync()
        expect(replicas.map((replica) => replica.list())).toEqual(expected)
        expect(pear).toMatchObject({ status: 'live', pending: 0 })
      }
    }
    expect(wentBack).toEqual([])
  },
)
