import { canonicalJson } from '../../protocol/json.js'
import type { RecordValue } from '../types.js'
import { sha256 } from './sha256.js'

// Keys, CIDs and fingerprints, made with no network.

const CID_DIGITS = 'abcdefghijklmnopqrstuvwxyz234567'
const TID_DIGITS = '234567abcdefghijklmnopqrstuvwxyz'

let latest = 0

/** Numbers follow the clock, in microseconds, so that a store from a device's backup repeats none. */
export function nextNumber(last = 0): number {
  return (latest = Math.max(
    latest + 1,
    last + 1,
    Date.now() * 1000 + Math.floor(Math.random() * 1000),
  ))
}

export function tidAt(micros: number): string {
  const digits = micros.toString(32).padStart(11, '0') + randomDigits(2)
  return digits.replace(/./g, (digit) => TID_DIGITS[parseInt(digit, 32)]!)
}

export function randomDigits(length: number): string {
  return Array.from({ length }, () => Math.floor(Math.random() * 32).toString(32)).join('')
}

export function fingerprint(value?: RecordValue): string {
  return value ? toDigits(sha256(new TextEncoder().encode(canonicalJson(value))), 16, 2) : ''
}

export function blobCid(bytes: Uint8Array): string {
  const bits = toDigits([1, 0x55, 0x12, 32, ...sha256(bytes)], 2, 8) + '00'
  return `b${bits.replace(/.{5}/g, (five) => CID_DIGITS[parseInt(five, 2)]!)}`
}

/** A CID as `@atproto/lex` wants it, without that library. */
export function toCid(text: string): object {
  const bits = toDigits(
    [...text.slice(1)].map((digit) => CID_DIGITS.indexOf(digit)),
    2,
    5,
  )
  const bytes = Uint8Array.from(bits.match(/.{8}/g) ?? [], (eight) => parseInt(eight, 2))
  const multihash = { code: bytes[2], digest: bytes.slice(4) }
  return {
    version: bytes[0],
    code: bytes[1],
    multihash,
    bytes,
    toString: () => text,
    equals: (other: unknown) => `${other}` === text,
  }
}

function toDigits(numbers: number[], base: number, width: number): string {
  return numbers.map((number) => number.toString(base).padStart(width, '0')).join('')
}
