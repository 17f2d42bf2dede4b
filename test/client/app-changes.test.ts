// Version 2 of an app adds a required field and a collection, by the code in docs/schemas.md.
import { l } from '@atproto/lex-schema'
import { describe, expect, test } from 'vitest'
import { Device, settle } from '../support/devices.js'
import { docBlocks } from '../support/docs.js'
import { newAccount, useNetwork } from '../support/helpers.js'

const { hosts } = await useNetwork({
  hosts: { main: { pear: { homes: 'on' } }, stock: { pear: false } },
})
const [EXPENSE, POLL] = ['com.example.expense', 'com.example.poll']
const First = l.record('tid', EXPENSE, l.object({ cents: l.integer() }))
const Second = l.record('tid', EXPENSE, l.object({ cents: l.integer(), currency: l.string() }))
const [opening, extending] = docBlocks('schemas.md', 'ts', 'Change a schema')
const startSecond = new Function(
  'pear',
  'Expense',
  `${opening}; return { expenses, started: ${extending} }`,
)

describe.each([
  { on: 'a Pear host', host: hosts.main, isInHome: false },
  { on: 'a stock PDS', host: hosts.stock, isInHome: false },
  { on: "a stock PDS, in a group's home", host: hosts.stock, isInHome: true },
])('with an owner on $on', ({ host, isInHome }) => {
  test('queued writes of version 1 arrive and show, and a member can use the new collection', async () => {
    const options = { homeHost: hosts.main.url, plcUrl: host.env.PDS_DID_PLC_URL }
    const [owner, member] = [await newAccount(host), await newAccount(hosts.stock)]
    const [desk, phone] = [owner, member].map((who) => new Device(who, who.agent, options))
    const load = (device) => device.newClient({ store: device.newStore() })
    const collections = [EXPENSE]
    const owners = load(desk)
    const repo = isInHome ? await owners.createHome({ collections }) : undefined
    const clique = await owners.createClique({ repo, collections })
    const shared = await owners.createClique({ collections: [EXPENSE, 'com.example.other'] })
    const first = load(phone)
    await first.acceptInvite((await owners.createInvite(clique, { role: 'writer' })).invite)
    phone.isOffline = true
    const uri = await first.replica(First).create({ cents: 1 }, { clique })
    first.stop()
    owners.stop()

    const newer = load(desk)
    const theirs = startSecond(newer, Second)
    await theirs.started
    phone.isOffline = false
    const second = load(phone)
    const { expenses, started } = startSecond(second, Second)
    const polls = second.replica(POLL)
    await started
    await expect.poll(() => expenses.get(uri)?.value.currency).toBe('EUR')
    await expenses.patch(uri, { increment: { cents: 1 } })
    await expect(expenses.create({ cents: 3 }, { clique })).rejects.toThrow(/currency/)
    const poll = await polls.create({ question: 'Where?' }, { clique })
    await settle(second)
    await settle(newer)
    expect(theirs.expenses.list({ where: { currency: 'EUR' } })).toMatchObject([
      { uri, value: { cents: 2 } },
    ])
    expect((await newer.getRecord(poll)).value.question).toBe('Where?')
    expect((await newer.getClique(shared)).collections).not.toContain(POLL)
  })
})
