// Compares what an owner is told of people with what those people can really do.
import { expect } from 'vitest'
import { get, outcome, post } from './helpers.js'

/** Follows the cursor, and joins the lists of all pages. */
export async function allPages(who, method, params) {
  const whole = {}
  let cursor
  do {
    const { status, json } = await get(who, method, { ...params, cursor })
    expect({ status, message: json.message }).toEqual({ status: 200, message: undefined })
    for (const [name, value] of Object.entries(json))
      whole[name] = Array.isArray(value) ? [...(whole[name] ?? []), ...value] : value
    cursor = json.cursor
  } while (cursor)
  return whole
}

export async function setBlocked(owner, { did }, blocked) {
  expect((await post(owner, 'permissions.setBlocked', { did, blocked })).status).toBe(200)
}

const NO_CID = 'bafyreidfayvfuwqa7qlnopdjiqrxzs6blmoeu4rujcjtnci5beludirz2a'

/** A write is judged before its condition, so one that is allowed fails on that and changes nothing. */
async function tried(person, uri) {
  const role = await person.pear.getRecord(uri).then(
    (record) => record.role,
    (error) => (error.error === 'Forbidden' ? undefined : Promise.reject(error)),
  )
  const write = await outcome(
    person.pear.patchRecord({ uri, patch: { set: { n: 0 } }, swapRecord: NO_CID }),
  )
  expect(write).toBeOneOf(['InvalidSwap', 'Forbidden'])
  return { role, canChange: write === 'InvalidSwap' }
}

/** Resolves to how many pairs of a person and a record had access, and how many had none. */
export async function expectPeopleAgree({ collection, seed }, owner, people) {
  const records = await Array.fromAsync(owner.pear.records({ collection, subjects: [owner.did] }))
  const others = people.filter((one) => one !== owner)
  const reaches = await Promise.all(
    others.map(({ did }) => allPages(owner, 'permissions.listReach', { did, limit: 7 })),
  )
  const counts = { open: 0, closed: 0 }
  for (const { uri } of records) {
    const rkey = uri.split('/').at(-1)
    const access = await allPages(owner, 'permissions.listAccess', { collection, rkey, limit: 2 })
    const listed = [...access.people, ...access.refused]
    expect(new Set(listed.map(({ did }) => did)).size).toBe(listed.length)
    for (const [index, person] of others.entries()) {
      const real = await tried(person, uri)
      const told = listed.find(({ did }) => did === person.did)
      const where = `seed ${seed}, ${person.handle} at ${rkey}`
      expect((told ?? access.anyone)?.role, where).toBe(real.role)
      if (told) expect(told.canChange, where).toBe(real.canChange)

      const lines = [...reaches[index].reach, ...reaches[index].refused]
      const at = (key) =>
        lines.filter((line) => line.collection === collection && line.rkey === key)
      const [line, ...repeats] = at(rkey).length > 0 ? at(rkey) : at(undefined)
      expect({ role: line?.role, repeats }, where).toEqual({ role: real.role, repeats: [] })
      counts[real.role ? 'open' : 'closed']++
    }
  }
  return counts
}
