import { encode } from '@atproto/lex-cbor'
import { expect, test } from 'vitest'
import { parseEnvFile } from '../../../src/cli/env-file.js'
import { decodeCbor } from '../../../src/server/upkeep/transfer/file/cbor.js'
import { InvalidExport } from '../../../src/server/upkeep/transfer/file/export-file.js'
import { verifyExport } from '../../../src/server/upkeep/transfer/file/import-checks.js'
import { bytesOf, get, newCollection, seeded, useNetwork } from '../../support/helpers.js'
import { exportOf } from '../../support/moving.js'

const { alice, bob } = (await useNetwork()).accounts
const CASES = Number(process.env.CASES ?? 60)
const SEED = Number(process.env.SEED ?? 1)
const collection = newCollection()
const clique = await alice.pear.createClique({ name: 'name', members: [bob.did] })
await alice.pear.createClique()
const blob = await alice.pear.uploadBlob(bytesOf('bytes'))
for (const rkey of 'abc')
  await alice.pear.putRecord({ collection, rkey, record: { blob }, grantees: [clique] })

const TRICKY = [
  0, 0x0a, 0x0d, 0x22, 0x23, 0x27, 0x2c, 0x2f, 0x3d, 0x7f, 0x80, 0x9b, 0xbb, 0xd8, 0xfe, 0xff,
]

/** A few flips, cuts, insertions and repeats. */
function mangled(bytes, random) {
  for (let edits = 1 + random.int(3); edits > 0; edits--) {
    const [at, other] = [random.int(bytes.length + 1), random.int(bytes.length + 1)]
    const middle = random.pick([
      [],
      [random.pick(TRICKY)],
      [random.int(256)],
      bytes.subarray(other, other + 50),
    ])
    const end = at + random.pick([0, 1, 1, 1, 8, Infinity])
    bytes = Buffer.concat([bytes.subarray(0, at), Buffer.from(middle), bytes.subarray(end)])
  }
  return bytes
}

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

test('a CBOR string of any length is read whole, and refused if cut short or padded', () => {
  for (const length of [0, 1, 23, 24, 255, 256, 65_535, 65_536]) {
    const value = { plain: 'a'.repeat(length), marked: `\ufeff${'é'.repeat(length)}` }
    expect(decodeCbor(encode(value))).toEqual(value)
    expect(() => decodeCbor(encode(value.marked).subarray(0, -1))).toThrow('cut short')
  }
  for (const head of ['7801', '790001', '7a00000001', '7b0000000000000001'])
    expect(() => decodeCbor(Buffer.from(`${head}61`, 'hex'))).toThrow(/padded|more bytes than/)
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

test('a mangled env file gives variables that the environment can hold, or names a line', () => {
  const random = seeded(SEED)
  const file = Buffer.from(
    '# Settings\nA=1\r\nexport B="two # words" # why\nC=\'x=y\'\n\n__proto__ = pass#word\nE=\n',
  )
  expect(Object.entries(parseEnvFile(file, 'f'))).toEqual([
    ['A', '1'],
    ['B', 'two # words'],
    ['C', 'x=y'],
    ['__proto__', 'pass#word'],
    ['E', ''],
  ])
  const result = (bytes) => {
    try {
      return Object.entries(parseEnvFile(bytes, 'f'))
        .map((pair) => `${pair.join('=')}\n`)
        .join('')
    } catch (error) {
      return error.message
    }
  }
  for (let i = 0; i < 100 * CASES; i++) {
    const text = result(mangled(file, random))
    expect(text).toMatch(/^f, line \d+: |^(\w+=[^\r\n]*\n)*$/)
    expect(text).not.toContain('\0')
  }
})
