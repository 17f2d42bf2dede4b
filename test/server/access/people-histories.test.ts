import { expect, test } from 'vitest'
import { useNetwork } from '../../support/helpers.js'
import { ManualReplica, seeds } from '../../support/history.js'
import { expectPeopleAgree, setBlocked } from '../../support/people.js'
import { TeamHistory } from '../../support/team-history.js'

const { accounts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'amy'] },
    two: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob } = accounts
const everyone = Object.values(accounts)

test.each(seeds([81, 82]))(
  'listAccess and listReach agree with real reads and writes, with blocks and without, seed %i',
  async (seed) => {
    const owners = [alice, amy, bob]
    const history = new TeamHistory(seed, owners, everyone)
    const { collection, random } = history
    const subjects = owners.map(({ did }) => did)
    const replicas = everyone.map((reader) => new ManualReplica(reader, { collection, subjects }))
    const seen = { open: 0, closed: 0 }
    async function compare(owner) {
      const { open, closed } = await expectPeopleAgree(history, owner, everyone)
      Object.assign(seen, { open: seen.open + open, closed: seen.closed + closed })
    }
    for (let step = 1; step <= 200; step++) {
      await history.step()
      if (step % 50 !== 0) continue
      await compare(random.pick(owners))

      const blocker = random.pick(owners)
      const blocked = random.pick(everyone.filter((one) => one !== blocker))
      const replica = replicas[everyone.indexOf(blocked)]
      await replica.catchUp()
      await setBlocked(blocker, blocked, true)
      for (const owner of owners) await compare(owner)
      await replica.catchUp()
      const readable = await Array.fromAsync(blocked.pear.records({ collection, subjects }))
      expect([...replica.held.keys()].sort()).toEqual(readable.map(({ uri }) => uri).sort())
      expect(readable.filter(({ uri }) => uri.includes(blocker.did))).toEqual([])

      // The model knows no blocks, so all must be as it was.
      await setBlocked(blocker, blocked, false)
      for (const one of replicas) await one.expectToMatch(history)
    }
    expect(Math.min(seen.open, seen.closed)).toBeGreaterThan(10)
  },
)
