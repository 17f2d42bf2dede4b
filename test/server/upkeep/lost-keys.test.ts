// A restore or a start that lacks a key, or cannot read the present store: it stops, and there is a way on.
import { expect, test, vi } from 'vitest'
import {
  bytesOf,
  index,
  isPostgres,
  newAccount,
  newCollection,
  reads,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { exportOf } from '../../support/moving.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const [KEY, NEXT] = ['ab', 'cd'].map((byte) => byte.repeat(32))
const sealed = () => ({ pear: { encryptionKey: KEY } })
const { hosts } = await useNetwork({
  hosts: {
    rotated: sealed(),
    lost: sealed(),
    damaged: sealed(),
    later: {},
    elsewhere: {},
    none: sealed(),
  },
})
const failure = (reason) => ({ code: 1, output: expect.stringMatching(reason) })
const keys = (host, key, oldKey = '') => ({
  ...host.env,
  PEAR_ENCRYPTION_KEY: key,
  PEAR_ENCRYPTION_OLD_KEY: oldKey,
})

async function restart(host, pear) {
  await host.stop()
  host.options.pear = pear
  await host.start()
}

/** Takes a backup, and then removes a member. */
async function removeAfterBackup(host) {
  const [owner, member] = [await newAccount(host), await newAccount(host)]
  const clique = await owner.pear.createClique({ name: 'Family', members: [member.did] })
  const { uri } = await owner.pear.createRecord({
    collection: newCollection(),
    record: {},
    grantees: [clique],
  })
  const folder = `${host.directory}-backup`
  expect((await cli(['backup', folder], keys(host, KEY))).code).toBe(0)
  await owner.pear.removeMembers(clique, [member.did])
  return {
    restore: (env, ...flags) => cli(['db', 'restore', folder, ...flags], env),
    readers: async () => [await reads(owner, uri), await reads(member, uri)],
  }
}

async function rotate(host) {
  await restart(host, { encryptionKey: NEXT, encryptionOldKey: KEY })
  expect((await cli(['rotate-key'], keys(host, NEXT, KEY))).code).toBe(0)
  await host.stop()
}

test('a restore with only one of two keys stops, and names the setting for the other', async () => {
  const host = hosts.rotated
  const { restore, readers } = await removeAfterBackup(host)
  await rotate(host)
  for (const key of [KEY, NEXT])
    expect(await restore(keys(host, key))).toMatchObject(failure(/PEAR_ENCRYPTION_OLD_KEY/))
  await restart(host, { encryptionKey: NEXT })
  expect(await readers()).toEqual(['ok', 'Forbidden'])
  await host.stop()
  const { stdout } = await restore(keys(host, NEXT, KEY))
  expect(stdout).toContain('1 revocations')
  expect(stdout).toMatch(/need the old key again.*rotate-key/)
  await restart(host, { encryptionKey: NEXT, encryptionOldKey: KEY })
  expect(await readers()).toEqual(['ok', 'Forbidden'])
})

test('a backup can replace a store whose key is lost, and the revocations stay', async () => {
  const host = hosts.lost
  const { restore, readers } = await removeAfterBackup(host)
  await rotate(host)
  const flags = /--lost-key \w+/.exec((await restore(keys(host, KEY))).output)[0].split(' ')
  expect((await restore(keys(host, KEY), ...flags)).code).toBe(0)
  await restart(host, { encryptionKey: KEY })
  expect(await readers()).toEqual(['ok', 'Forbidden'])
})

test('a damaged ciphertext in the replaced store costs no revocation', async () => {
  const host = hosts.damaged
  const { restore, readers } = await removeAfterBackup(host)
  await host.stop()
  await runSql(host, 'update clique set name = substr(name, 1, length(name) - 8)')
  expect((await restore(keys(host, KEY))).code).toBe(0)
  await host.start()
  expect(await readers()).toEqual(['ok', 'Forbidden'])
})

test('a restore over a store of a later release stops', async () => {
  const host = hosts.later
  const { restore } = await removeAfterBackup(host)
  await host.stop()
  await runSql(host, "update meta set value = '99' where name = 'version'")
  expect(await restore(host.env)).toMatchObject(failure(/Nothing was restored.*later release/))
})

test.skipIf(isPostgres)('a restore stops if the settings point past the served store', async () => {
  const host = hosts.elsewhere
  const { restore } = await removeAfterBackup(host)
  await host.stop()
  const env = { ...host.env, PEAR_DB_LOCATION: `${host.directory}/misspelt.sqlite` }
  expect(await restore(env)).toMatchObject(failure(/Nothing was restored.*name an empty store/))
})

test('with no key and no backup, forget-key lets Pear start, and an export refills it', async () => {
  const host = hosts.none
  const [owner, member, removed] = [
    await newAccount(host),
    await newAccount(host),
    await newAccount(host),
  ]
  const collection = newCollection()
  await index(owner, collection, ['text'])
  await owner.pear.configureCollection({ collection, keepVersions: 3 })
  const clique = await owner.pear.createClique({ name: 'Family', collections: [collection] })
  await owner.pear.addMembers(clique, [member.did, removed.did], 'writer')
  const photo = await owner.pear.uploadBlob(bytesOf('photo'))
  const { uri } = await owner.pear.createRecord({
    collection,
    record: { text: 'pears', photo },
    grantees: [clique],
  })
  await member.pear.patchRecord(uri, { set: { done: true } })
  const car = await exportOf(owner)
  await owner.pear.removeMembers(clique, [removed.did])

  expect(await cli(['forget-key'], keys(host, NEXT))).toMatchObject(failure(/Stop the PDS/))
  vi.spyOn(console, 'error').mockImplementation(() => {})
  await restart(host, { encryptionKey: NEXT })
  expect(await reads(owner, uri)).toBe('PearUnavailable')
  await host.stop()
  expect(await cli(['forget-key'], keys(host, KEY))).toMatchObject(failure(/No key is lost/))
  const asked = await cli(['forget-key', 'deadbeef'], keys(host, NEXT))
  expect({ code: asked.code, rows: await runSql(host, 'select rkey from record') }).toMatchObject({
    code: 1,
    rows: [{}],
  })
  const args = /"pear-pds (.*)"/.exec(asked.output)[1].split(' ')
  expect((await cli(args, keys(host, NEXT))).stdout).toContain('Deleted 1 records and 1 blobs')

  await host.start()
  expect(await reads(owner, uri)).toBe('RecordNotFound')
  expect(await cli(['doctor'], keys(host, NEXT))).toMatchObject({ code: 0 })
  await owner.pear.importRepo(car)
  expect([await reads(member, uri), await reads(removed, uri)]).toEqual(['ok', 'Forbidden'])
  expect(await textOf(member.pear.getBlob(owner.did, photo.ref.$link))).toBe('photo')
  expect((await owner.pear.queryRecords({ collection, search: 'pears' })).records).toHaveLength(1)
  expect(await cli(['doctor'], keys(host, NEXT))).toMatchObject({ code: 0 })
})
