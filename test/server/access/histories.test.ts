import { expect, test } from 'vitest'
import { useNetwork } from '../../support/helpers.js'
import { History, ManualReplica, seeds } from '../../support/history.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob', 'carol', 'dave'] } },
})
const { alice, bob, carol, dave } = accounts
const everyone = [alice, bob, carol, dave]

test.each(seeds([1, 2, 3]))('reads agree with the model, seed %i', async (seed) => {
  const history = new History(seed, [alice, bob], everyone)
  for (let step = 1; step <= 120; step++) {
    await history.step()
    if (step % 6 !== 0) continue
    const reader = history.random.pick(everyone)
    await history.expectReadsAgree(reader)
    await history.expectListsAgree(reader, {})
    await history.expectListsAgree(reader, { subjects: [alice.handle] }, [alice])
  }
  expect(history.everReadable.size).toBeGreaterThan(20)
})

test.each(seeds([11, 12, 13]))('replicas agree with the model, seed %i', async (seed) => {
  const history = new History(seed, [alice, bob], everyone)
  const { collection, random } = history
  const replicas = everyone.flatMap((reader) =>
    [1, 3].map((limit) => new ManualReplica(reader, { collection, limit })),
  )
  history.whileExpiring = () => Promise.all(replicas.map((replica) => replica.page()))
  for (let step = 1; step <= 250; step++) {
    await history.step()
    await random.pick(replicas).page()
    if (random.chance(0.2)) await random.pick(replicas).expectToMatch(history)
    if (random.chance(0.05)) await hosts.main.pear.sweep()
    if (step === 125) {
      await hosts.main.stop()
      await hosts.main.start()
    }
  }
  for (const replica of replicas) await replica.expectToMatch(history)
  const actions = new Set(replicas.flatMap(({ log }) => log.map(({ action }) => action)))
  expect(actions).toEqual(new Set(['put', 'remove', 'reset']))
})
