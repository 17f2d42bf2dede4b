import { expect, test } from 'vitest'
import { useNetwork } from '../../support/helpers.js'
import { ManualReplica, seeds } from '../../support/history.js'
import { cli } from '../../support/process.js'
import { reviewer, VersionHistory } from '../../support/version-history.js'

const review = reviewer()
const { hooks } = review
const encryptionKey = '12'.repeat(32)
const { accounts, hosts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'amy'], pear: { hooks, encryptionKey } },
    two: { accounts: ['bob'], pear: { hooks } },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob } = accounts
const everyone = Object.values(accounts)

test.each(seeds([61, 62]))(
  "nobody gets what the model denies them, or destroys another's value, seed %i",
  async (seed) => {
    const history = new VersionHistory(seed, [alice, bob], everyone)
    const { collection, random } = history
    const subjects = [alice.did, bob.did]
    const replicas = everyone.map((reader) => new ManualReplica(reader, { collection, subjects }))
    await history.start()
    for (let step = 1; step <= 250; step++) {
      await history.step()
      if (step % 25 !== 0) continue
      await history.expectRolesAgree(random.pick(everyone))
      await random.pick(replicas).expectToMatch(history)
    }
    for (const replica of replicas) await replica.expectToMatch(history)
    await history.expectReadsAgree(random.pick(everyone))
    await history.expectAllReviewed(review)
    expect([...history.outcomes]).toEqual(
      expect.arrayContaining([
        'undelete ok',
        'undelete Forbidden',
        'reuse Forbidden',
        'restore ok',
      ]),
    )
    for (const env of [{ ...hosts.one.env, PEAR_ENCRYPTION_KEY: encryptionKey }, hosts.two.env])
      expect((await cli(['doctor'], env)).code).toBe(0)
  },
)
