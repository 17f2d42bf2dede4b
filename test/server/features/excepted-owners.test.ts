import { expect, onTestFinished, test, vi } from 'vitest'
import { get, newCollection, useNetwork } from '../../support/helpers.js'
import { caughtUp, ownSocket, visitorSocket } from '../../support/socket.js'
import { held } from '../../support/waiting.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'] }, other: { accounts: ['carol'] } },
})
const { alice, bob, carol } = accounts

// Alice has a record from an owner on her host, and one from an owner on another.
const collection = newCollection()
for (const { pear } of [bob, carol])
  await pear.createRecord({ collection, record: {}, grantees: [alice.did] })

const feed = async (params) =>
  (await get(alice, 'sync.listChanges', { collection, ...params })).json
const ownersIn = ({ changes }) =>
  changes.flatMap(({ action, uri }) => (action === 'put' ? uri.split('/')[2] : [])).sort()
await vi.waitFor(async () => expect(ownersIn(await feed())).toHaveLength(2), 15_000)

async function mute({ did }) {
  await alice.pear.setMuted(did, true)
  onTestFinished(() => alice.pear.setMuted(did, false))
}

test('only owners on other hosts are left out', async () => {
  const answer = await feed({ except: [alice.did, bob.did, carol.did] })
  expect({ owners: ownersIn(answer), excepted: answer.excepted }).toEqual({
    owners: [bob.did],
    excepted: [carol.did],
  })
})

test('an owner is reset on leaving the feed, and sent again on coming back', async () => {
  const without = await feed({ cursor: (await feed()).cursor, except: carol.did })
  expect(without.changes).toMatchObject([{ action: 'reset', did: carol.did }])
  expect(ownersIn(await feed({ cursor: without.cursor }))).toEqual([carol.did])
})

test.each([
  ['muted', true, undefined, undefined],
  ['muted, but among the subjects', true, [carol.did], [carol.did]],
  ['not among the subjects', false, [bob.did], undefined],
])('excepted says whether to follow an owner who is %s', async (_, isMuted, subjects, excepted) => {
  if (isMuted) await mute(carol)
  const answer = await feed({ subjects, except: carol.did })
  expect(answer.excepted).toEqual(excepted)
  expect(ownersIn(answer)).not.toContain(carol.did)
})

test('a mute ends the wait of a feed that leaves the owner out', async () => {
  const wait = await caughtUp(await ownSocket(alice), { collection, except: carol.did })
  const { answer } = await held(alice, () => wait({ waitMs: 10_000 }))
  const start = performance.now()
  await mute(carol)
  expect((await answer).output).not.toHaveProperty('excepted')
  expect(performance.now() - start).toBeLessThan(8000)
})

test("a visitor's call is not forwarded, and names the owners who are absent", async () => {
  const socket = await visitorSocket(alice, hosts.other, `${collection}.privateRead`)
  const subjects = [bob, carol].map(({ did }) => ['subjects', did])
  const params = [['collection', collection], ['except', bob.did], ...subjects]
  const { output } = await socket.call('sync.listChanges', { params })
  expect({ owners: ownersIn(output), absent: output.absent, excepted: output.excepted }).toEqual({
    owners: [carol.did],
    absent: [bob.did],
    excepted: undefined,
  })
})
