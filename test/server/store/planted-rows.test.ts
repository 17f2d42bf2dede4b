// Plain rows in a store that is all encrypted.
import { writeFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import {
  blobFiles,
  bytesOf,
  newAccount,
  newCollection,
  outcome,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { cli } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const KEY = 'ab'.repeat(32)
const sealed = () => ({ pear: { encryptionKey: KEY } })
const { hosts } = await useNetwork({
  hosts: { converted: {}, born: sealed(), rerun: sealed(), undone: sealed() },
})
const withKey = (host) => ({ ...host.env, PEAR_ENCRYPTION_KEY: KEY })
const PLANTED = `'{"text":"planted"}'`

async function restart(host, pear) {
  await host.stop()
  host.options.pear = pear
  await host.start()
}

async function furnish(host) {
  const [owner, collection] = [await newAccount(host), newCollection()]
  const { pear, did } = owner
  await pear.configureCollection({ collection, keepVersions: 3 })
  const photo = await pear.uploadBlob(bytesOf('photo'))
  const { uri } = await pear.createRecord({ collection, record: { photo } })
  await pear.patchRecord(uri, { set: { done: true } })
  const clique = await pear.createClique({ name: 'Family' })
  const calls = {
    record: () => pear.getRecord(uri),
    list: () => pear.listRecords({ collection }),
    versions: () => Array.fromAsync(pear.versions(uri)),
    clique: () => pear.getClique(clique),
    blob: () => pear.getBlob(did, photo.ref.$link),
  }
  const set = (table, change) =>
    runSql(host, `update ${table} set ${change} where owner = '${did}'`)
  return { owner, uri, calls, set }
}

const CASES = [
  ['a record', 'record', `json = ${PLANTED}`, 'record'],
  ['a listed record', 'record', `json = ${PLANTED}`, 'list'],
  ['a record with no CID', 'record', `cid = '', json = ' {}'`, 'record'],
  ['a version', 'version', `json = ${PLANTED}`, 'versions'],
  ['a clique name', 'clique', "name = 'Planted'", 'clique'],
  ['a clique name that starts as a ciphertext does', 'clique', "name = '\x01 Planted'", 'clique'],
  ['a blob', 'blob', "seal = ''", 'blob'],
]

describe('after encrypt, beside the running host', async () => {
  const host = hosts.converted
  const accounts = []
  for (const _ of CASES) accounts.push(await furnish(host))
  const early = await furnish(host)
  await early.set('clique', "name = '\x01 From the first release'")
  await restart(host, { encryptionKey: KEY })
  await early.owner.pear.createRecord({ collection: newCollection(), record: {} })
  const outcomes = () => Promise.all(Object.values(early.calls).map((call) => outcome(call())))
  const halfWay = await outcomes()
  const { code } = await cli(['encrypt'], withKey(host))

  test('what was plain is served half-way through, and at the end', async () => {
    expect({ code, outcomes: new Set([...halfWay, ...(await outcomes())]) }).toEqual({
      code: 0,
      outcomes: new Set(['ok']),
    })
  })

  test.each(CASES)('%s in plain is refused', async (_, table, change, call) => {
    const { owner, calls, set } = accounts.pop()
    if (table === 'blob') writeFileSync(blobFiles(owner)[0], 'plant')
    await set(table, change)
    expect(await outcome(calls[call]())).toBe('StoreDamaged')
  })
})

test('a store that had its key from the start refuses a plain row, after a restart too', async () => {
  const { owner, uri, set } = await furnish(hosts.born)
  await set('record', `json = ${PLANTED}`)
  await restart(hosts.born, { encryptionKey: KEY })
  expect(await reads(owner, uri)).toBe('StoreDamaged')
})

test('doctor reports a planted row, and encrypt adopts it only when told to', async () => {
  const host = hosts.rerun
  const { owner, uri, set } = await furnish(host)
  await set('record', `json = ${PLANTED}`)
  for (const command of ['doctor', 'encrypt']) {
    expect(await cli([command], withKey(host))).toMatchObject({
      code: 1,
      output: expect.stringContaining('1 values and 0 blobs are plain'),
    })
  }
  expect(await reads(owner, uri)).toBe('StoreDamaged')
  expect((await cli(['encrypt', '--plain', 'accept'], withKey(host))).code).toBe(0)
  expect(await reads(owner, uri)).toBe('ok')
})

test('a key that was set and unset before any write leaves later plain rows readable', async () => {
  const host = hosts.undone
  await restart(host, {})
  const { owner, uri } = await furnish(host)
  await restart(host, { encryptionKey: KEY })
  expect(await reads(owner, uri)).toBe('ok')
})
