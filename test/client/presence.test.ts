import { describe, expect, onTestFinished, test } from 'vitest'
import { Device, ROUTES } from '../support/devices.js'
import { newNote } from '../support/documents.js'
import { get, newAccount, post, useNetwork } from '../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy', 'ann'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, ann, bob, dave } = accounts
const MEMBERS = { "the owner's host": amy, 'another Pear host': bob, 'a stock PDS': dave }
const EVERY_WAY = Object.entries(MEMBERS).flatMap(([host, member]) =>
  Object.entries(ROUTES).map(([route, options]) => ({ host, member, route, options })),
)

function enter(who, { clique, collection }, state, options = {}) {
  const device = new Device(who, who.agent, options)
  const pear = device.newClient()
  pear.replica(collection)
  const room = pear.presence(clique)
  room.set(state)
  const sees = () => expect.poll(() => room.current.map(({ did, state: theirs }) => [did, theirs]))
  return { device, pear, room, sees }
}

describe.each(EVERY_WAY)('a member on $host, with $route', ({ member, options }) => {
  test('sees the others and is seen, until they leave', async () => {
    const note = await newNote(alice, [member, 'reader'])
    const [owner, guest] = [
      enter(alice, note, { x: 0.5 }),
      enter(member, note, { did: alice.did }, options),
    ]
    await owner.sees().toEqual([[member.did, { did: alice.did }]])
    await guest.sees().toEqual([[alice.did, { x: 0.5 }]])
    guest.room.set({ typing: true })
    await owner.sees().toEqual([[member.did, { typing: true }]])
    guest.room.stop()
    expect(guest.room.current).toEqual([])
    await owner.sees().toEqual([])
  })
})

test.each([
  ['hangs up', ({ device }) => void (device.isOffline = true)],
  ['is removed', (_, note) => alice.pear.removeMembers(note.clique, [dave.did])],
  ['is blocked', () => alice.pear.setBlocked(dave.did, true)],
])('someone who %s is gone long before their time is up, and sees nobody', async (_, end) => {
  onTestFinished(() => alice.pear.setBlocked(dave.did, false))
  const note = await newNote(alice, [dave, 'reader'])
  const [owner, guest] = [enter(alice, note, { n: 1 }), enter(dave, note, {})]
  await owner.sees().toHaveLength(1)
  await guest.sees().toHaveLength(1)
  await end(guest, note)
  const seen = []
  guest.room.subscribe((people) => seen.push(...people.map(({ state }) => state.n)))
  owner.room.set({ n: 2 })
  await owner.sees().toEqual([])
  await guest.sees().toEqual([])
  expect(seen).not.toContain(2)
})

test('someone whose socket drops is back by themselves', async () => {
  const note = await newNote(alice, [amy, 'reader'])
  const [owner, guest] = [enter(alice, note, undefined), enter(amy, note, {})]
  await owner.sees().toHaveLength(1)
  // Otherwise they could be back between two looks.
  const missed = Promise.withResolvers()
  guest.device.tamper = (_, send) => missed.promise.then(() => send())
  guest.device.dropSockets()
  await owner.sees().toEqual([])
  missed.resolve()
  await expect.poll(() => owner.room.current, { timeout: 8000 }).toHaveLength(1)
})

test('only members take part, and an entry for anyone makes none', async () => {
  const note = await newNote(alice, [amy, 'reader'])
  await alice.pear.addPermission({ uri: note.uri, grantees: ['anyone'] })
  for (const room of [note.clique, note.uri]) {
    const tries = async (who) => [
      (await post(who, 'presence.setPresence', { room, session: 'a', state: '1' })).error,
      (await get(who, 'presence.listPresence', { room })).error,
    ]
    expect([await tries(ann), await tries(amy)]).toEqual([
      ['Forbidden', 'Forbidden'],
      [undefined, undefined],
    ])
    const { people } = (await get(alice, 'presence.listPresence', { room })).json
    expect(people).toEqual([{ did: amy.did, session: 'a', state: '1' }])
  }
})

test('states and sessions are bounded', async () => {
  const owner = await newAccount(hosts.home)
  const note = await newNote(owner)
  const set = async (session, state = '1') =>
    (await post(owner, 'presence.setPresence', { room: note.clique, session, state })).error
  expect(await set('a', 'x'.repeat(2001))).toBe('InvalidRequest')
  for (let i = 0; i < 10; i++) expect(await set(`s${i}`)).toBeUndefined()
  expect([await set('more'), await set('s0', '2')]).toEqual(['RoomFull', undefined])
  expect(() => enter(owner, note, 'x'.repeat(2000))).toThrow(/2000 bytes/)
})
