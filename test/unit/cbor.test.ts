import { encode } from '@atproto/lex-cbor'
import { expect, test } from 'vitest'
import { decodeCbor } from '../../src/server/upkeep/transfer/file/cbor.js'

test('a CBOR string of any length is read whole, and refused if cut short or padded', () => {
  for (const length of [0, 1, 23, 24, 255, 256, 65_535, 65_536]) {
    const value = { plain: 'a'.repeat(length), marked: `\ufeff${'é'.repeat(length)}` }
    expect(decodeCbor(encode(value))).toEqual(value)
    expect(() => decodeCbor(encode(value.marked).subarray(0, -1))).toThrow('cut short')
  }
  for (const head of ['7801', '790001', '7a00000001', '7b0000000000000001'])
    expect(() => decodeCbor(Buffer.from(`${head}61`, 'hex'))).toThrow(/padded|more bytes than/)
})
