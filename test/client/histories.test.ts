// Several devices, on every kind of host, over a network that loses, repeats and delays.
import { expect, test } from 'vitest'
import { Device, settle } from '../support/devices.js'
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

function faulty(random, late) {
  return async (method, send) => {
    const fault = random.int(10)
    if (fault === 0) throw new TypeError('fetch failed')
    if (fault === 1 && method === 'pushWrites') late.push(() => send({ signal: undefined }))
    const response = await send()
    if (fault === 2) throw new TypeError('fetch failed')
    if (fault === 3) await sleep(random.int(80))
    return response
  }
}

test.each(seeds([1, 2, 3]))('every write takes effect once and in order, seed %i', async (seed) => {
  const random = seeded(seed)
  const { clique, collection, uri, add } = await newTeam(alice, [bob, 'writer'], [dave, 'writer'])
  const shared = [uri, (await add(alice)).uri]
  const [late, wentBack] = [[], []]
  // The model: for each shared record and device, the marks appended; and each device's own records.
  const marks = new Map(shared.map((one) => [one, {}]))
  const created = new Map()

  const people = []
  for (const [name, account] of Object.entries({ alice, bob, dave, phone: dave })) {
    const device = new Device(account)
    const first = await device.join(clique, collection)
    await expect.poll(() => first.list()).toHaveLength(2)
    first.stop()
    device.tamper = faulty(seeded(seed + people.length), late)
    const open = () => {
      const tab = device.open(collection, { limit: 3 })
      const last = new Map()
      tab.subscribe(() => {
        for (const one of shared) {
          const { total = 0, log = {} } = tab.get(one)?.value ?? {}
          const lists = Object.values(log)
          const isExact =
            lists.every((list) => list.every((mark, index) => mark === index)) &&
            lists.flat().length === total
          if (!isExact || total < last.get(one)) wentBack.push({ name, total, log })
          last.set(one, total)
        }
      })
      return tab
    }
    people.push({ name, device, open, tabs: [open(), open()], own: [] })
  }

  for (let step = 0; step < 150; step++) {
    const { name, device, open, tabs, own } = random.pick(people)
    const index = random.int(2)
    const kind = random.pick([
      'patch',
      'patch',
      'patch',
      'create',
      'put',
      'delete',
      'network',
      'reload',
      'repeat',
      'sync',
      'wait',
    ])
    if (kind === 'patch') {
      const one = random.pick(shared)
      const list = (marks.get(one)[name] ??= [])
      await tabs[index].patch(one, {
        increment: { total: 1 },
        append: { [`log.${name}`]: [list.push(list.length) - 1] },
      })
    } else if (kind === 'create') {
      own.push(await tabs[0].create({ step }, { clique }))
      created.set(own.at(-1), step)
    } else if (kind === 'put' && own.length > 0) {
      await tabs[0].put(own[0], { step })
      created.set(own[0], step)
    } else if (kind === 'delete' && own.length > 0) {
      created.delete(own[0])
      await tabs[0].delete(own.shift())
    } else if (kind === 'network') device.isOffline = random.chance(0.4)
    else if (kind === 'reload') {
      tabs[index].stop()
      tabs[index] = open()
    } else if (kind === 'repeat') await late.shift()?.()
    else if (kind === 'sync') await tabs[index].sync().catch(() => {})
    else await sleep(20)
  }

  for (const { device } of people)
    Object.assign(device, { isOffline: false, tamper: (_, send) => send() })
  for (const { tabs } of people) for (const tab of tabs) await settle(tab)
  for (const repeat of late) await repeat()
  const { records } = await alice.pear.listRecords({ collection })
  expect(
    new Map(records.map(({ uri: one, value }) => [one, value.step ?? value.log ?? {}])),
  ).toEqual(new Map([...marks, ...created]))
  for (const { tabs, device } of people) {
    expect(device.rejected).toEqual([])
    for (const tab of tabs) {
      await tab.sync()
      expect(tab.list()).toEqual(records.map(({ updatedAt: _at, ...record }) => record))
    }
  }
  expect(wentBack).toEqual([])
})
