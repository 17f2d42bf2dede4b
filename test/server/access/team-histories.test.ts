import { expect, test } from 'vitest'
import { useNetwork } from '../../support/helpers.js'
import { ManualReplica, seeds } from '../../support/history.js'
import { cli } from '../../support/process.js'
import { TeamHistory } from '../../support/team-history.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'amy'] },
    two: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob } = accounts
const everyone = Object.values(accounts)

test.each(seeds([51, 52, 53]))(
  'writes, roles and replicas on three hosts agree with the model, seed %i',
  async (seed) => {
    const history = new TeamHistory(seed, [alice, bob], everyone)
    const { collection, random } = history
    const subjects = [alice.did, bob.did]
    const replicas = everyone.map(
      (reader) => new ManualReplica(reader, { collection, subjects, limit: 4 }),
    )
    for (let step = 1; step <= 220; step++) {
      await history.step()
      if (step % 3 === 0) await random.pick(replicas).page()
      if (step % 20 !== 0) continue
      const reader = random.pick(everyone)
      await history.expectRolesAgree(reader)
      await random.pick(replicas).expectToMatch(history)
      if (step % 60 !== 0) continue
      await history.expectReadsAgree(reader)
      await history.expectListsAgree(reader, { subjects })
    }
    for (const replica of replicas) await replica.expectToMatch(history)
    expect(history.outcomes.size).toBeGreaterThan(14)
    for (const host of [hosts.one, hosts.two])
      expect((await cli(['doctor'], host.env)).code).toBe(0)
  },
)
