// The model knows nothing of homes, so these show that a home is an owner like any other.
import { expect, test } from 'vitest'
import { newCollection, useNetwork } from '../../support/helpers.js'
import { History, ManualReplica, seeds } from '../../support/history.js'
import { homeAsOwner } from '../../support/homes.js'
import { cli } from '../../support/process.js'
import { TeamHistory } from '../../support/team-history.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice'], pear: { homes: 'on', homesPerHour: 1000 } },
    two: {
      accounts: ['bob'],
      pear: { homes: 'on', homesPerHour: 1000, encryptionKey: 'ab'.repeat(32) },
    },
    stock: { accounts: ['dave'], pear: false },
  },
})
const people = Object.values(accounts)

async function begin(Kind, seed, { homesAreMembers }) {
  const collection = newCollection()
  const homes = [await homeAsOwner(hosts.one, collection), await homeAsOwner(hosts.two, collection)]
  const owners = [...homes, accounts.alice]
  const history = new Kind(seed, owners, homesAreMembers ? [...people, ...homes] : people)
  history.collection = collection
  const subjects = owners.map(({ did }) => did)
  const replicas = people.map(
    (reader) => new ManualReplica(reader, { collection, subjects, limit: 3 }),
  )
  return { history, homes, subjects, replicas }
}

test.each(seeds([61, 62]))(
  "reads of homes, their stewards' too, agree with the model, seed %i",
  async (seed) => {
    const { history, homes, subjects, replicas } = await begin(History, seed, {
      homesAreMembers: true,
    })
    const { collection, random } = history
    const stewards = homes.map(
      (home) => new ManualReplica(home, { collection, subjects: [home.did], limit: 3 }),
    )
    for (let step = 1; step <= 150; step++) {
      await history.step()
      await random.pick([...replicas, ...stewards]).page()
      if (step % 30 !== 0) continue
      const [reader, home] = [random.pick(people), random.pick(homes)]
      await history.expectReadsAgree(reader)
      await history.expectListsAgree(reader, { subjects })
      await history.expectReadsAgree(home, [home])
      await history.expectListsAgree(home, { subjects: [home.did] }, [home])
    }
    for (const replica of replicas) await replica.expectToMatch(history)
    for (const replica of stewards) await replica.expectToMatch(history, [replica.reader])
    expect(history.everReadable.size).toBeGreaterThan(20)
  },
)

test.each(seeds([71, 72]))(
  "members' writes and roles in homes agree with the model, seed %i",
  async (seed) => {
    const { history, subjects, replicas } = await begin(TeamHistory, seed, {
      homesAreMembers: false,
    })
    const { random } = history
    for (let step = 1; step <= 200; step++) {
      await history.step()
      if (step % 3 === 0) await random.pick(replicas).page()
      if (step % 50 !== 0) continue
      const reader = random.pick(people)
      await history.expectRolesAgree(reader)
      await history.expectReadsAgree(reader)
      await history.expectListsAgree(reader, { subjects })
    }
    for (const replica of replicas) await replica.expectToMatch(history)
    expect(history.outcomes.size).toBeGreaterThan(12)
    expect((await cli(['doctor'], hosts.one.env)).code).toBe(0)
  },
)
