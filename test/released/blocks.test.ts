import { expect, test } from 'vitest'
import { newAccount, newCollection, reads, useNetwork } from '../support/helpers.js'
import { arriveAt, exportOf, switchOver } from '../support/moving.js'
import { SECOND, loadRelease } from '../support/released.js'

const release = await loadRelease(SECOND)
const { hosts } = await useNetwork({
  hosts: release ? { current: {}, released: { pear: false } } : {},
})

test.skipIf(!release)(
  'a released host refuses an export that holds a block, and keeps none of it',
  async () => {
    const { current, released } = hosts
    await release.serve(released)
    const [owner, ex] = [await newAccount(current), await newAccount(current)]
    const collection = newCollection()
    const { uri } = await owner.pear.createRecord({ collection, record: {}, grantees: [ex.did] })
    await owner.pear.setBlocked(ex.did, true)
    const whole = await exportOf(owner)
    const part = await (await owner.pear.exportRepo({ collections: [collection] })).bytes()

    const moved = await arriveAt(released, owner)
    for (const car of [whole, part]) {
      await expect(moved.pear.importRepo(car)).rejects.toMatchObject({ status: 400 })
      expect(await reads(moved, uri)).toBe('RecordNotFound')
      expect(await Array.fromAsync(moved.pear.permissions({ collection }))).toEqual([])
    }

    // The block was the only cause, and without it the stored share lets them in.
    await owner.pear.setBlocked(ex.did, false)
    await moved.pear.importRepo(await exportOf(owner))
    await switchOver(owner, moved)
    expect(await reads(ex, uri)).toBe('ok')
  },
)
