import { expect, test } from 'vitest'
import { InvalidExport } from '../../../src/server/upkeep/transfer/file/export-file.js'
import { verifyExport } from '../../../src/server/upkeep/transfer/file/import-checks.js'
import { bytesOf, get, newCollection, seeded, useNetwork } from '../../support/helpers.js'
import { exportOf } from '../../support/moving.js'
import { mangled } from '../../support/random.js'

const { alice, bob } = (await useNetwork()).accounts
const CASES = Number(process.env.CASES ?? 60)
const SEED = Number(process.env.SEED ?? 1)
const collection = newCollection()
const clique = await alice.pear.createClique({ name: 'name', members: [bob.did] })
await alice.pear.createClique()
const blob = await alice.pear.uploadBlob(bytesOf('bytes'))
for (const rkey of 'abc')
  await alice.pear.putRecord({ collection, rkey, record: { blob }, grantees: [clique] })

test('a mangled export is refused as one, however it is cut into chunks', async () => {
  const random = seeded(SEED)
  const car = await exportOf(alice)
  async function* inChunks(bytes) {
    for (let at = 0; at < bytes.length;) yield bytes.subarray(at, (at += random.int(700)))
  }
  await verifyExport(inChunks(car), alice.did)
  for (let i = 0; i < 30 * CASES; i++) {
    const bytes = mangled(car, random)
    if (bytes.equals(car)) continue
    const error = await verifyExport(inChunks(bytes), alice.did).catch((thrown) => thrown)
    expect(error, `case ${i}`).toBeInstanceOf(InvalidExport)
  }
})

test.each([
  'repo.listRecords',
  'sync.listChanges',
  'permissions.listPermissions',
  'permissions.listAccessLog',
  'clique.listCliques',
  'clique.getMembers',
])('a mangled cursor of %s gives a page or InvalidCursor', async (method) => {
  const random = seeded(SEED)
  const params = { collection, clique, limit: 1 }
  const cursor = Buffer.from((await get(alice, method, params)).json.cursor)
  const answers = new Set()
  for (let i = 0; i < CASES; i++) {
    const { status, error } = await get(alice, method, {
      ...params,
      cursor: mangled(cursor, random).toString(),
    })
    if (status !== 200) answers.add(error)
  }
  expect([...answers]).toEqual(['InvalidCursor'])
})
