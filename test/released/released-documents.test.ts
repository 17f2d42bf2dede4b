import { expect, test } from 'vitest'
import { edit, newNote, updateWith } from '../support/documents.js'
import { newAccount, outcome, reads, useNetwork } from '../support/helpers.js'
import { arriveAt, exportOf } from '../support/moving.js'
import { SECOND, loadRelease } from '../support/released.js'

const release = await loadRelease(SECOND)
const { hosts } = await useNetwork({
  hosts: release ? { current: {}, released: { pear: false } } : {},
})

test.skipIf(!release)(
  'a released host loses no document: it refuses the export, and edits stay on the device',
  async () => {
    const { current, released } = hosts
    const resident = await newAccount(released)
    await release.serve(released)
    const owner = await newAccount(current)
    const note = await newNote(owner)
    await note.append(owner, updateWith('a'))
    const moved = await arriveAt(released, owner)
    await expect(moved.pear.importRepo(await exportOf(owner))).rejects.toMatchObject({
      status: 400,
    })
    expect(await reads(moved, note.uri)).toBe('RecordNotFound')

    const pear = resident.newClient()
    const theirs = await newNote(resident)
    const { provider, type } = edit(pear.replica(theirs.collection), theirs.uri)
    type('a')
    expect([await outcome(provider.flush()), provider.pending]).toEqual(['HostTooOld', true])
    pear.stop()
  },
)
