// Keys, CIDs and fingerprints, made with no network.
import { sha256 } from '@noble/hashes/sha2'
import { bytesToHex } from '@noble/hashes/utils'
import { CID } from 'multiformats/cid'
import { create as createDigest } from 'multiformats/hashes/digest'
import { canonicalJson } from '../../protocol/json.js'
import { type Patch, valuesAtPaths } from '../../protocol/patch.js'
import type { RecordValue } from '../types.js'

const TID_DIGITS = '234567abcdefghijklmnopqrstuvwxyz'
const RAW_CODEC = 0x55
const SHA256_CODE = 0x12

let latest = 0

/** The time in microseconds, but above `last` and above every earlier result. */
export function nextNumber(last = 0): number {
  latest = Math.max(latest + 1, last + 1, Date.now() * 1000 + Math.floor(Math.random() * 1000))
  return latest
}

export function newTid(): string {
  const digits = nextNumber().toString(32).padStart(11, '0') + randomDigits(2)
  return digits.replace(/./g, (digit) => TID_DIGITS[parseInt(digit, 32)]!)
}

/** A record key that is the same for the same name on every device. It has the form of a TID, as a member's keys must. */
export function keyFor(name: string): string {
  if (typeof name !== 'string') throw new TypeError('keyFor takes a string')
  const [first = 0, ...rest] = sha256(new TextEncoder().encode(name)).slice(0, 13)
  // The top bit of a TID is zero.
  return [first % 8, ...rest].map((byte) => TID_DIGITS[byte % 32]).join('')
}

/** For names that must not collide. They are no secrets, and React Native has no `crypto`. */
export function randomDigits(length: number): string {
  return Array.from({ length }, () => Math.floor(Math.random() * 32).toString(32)).join('')
}

export function fingerprint(value?: RecordValue): string {
  return value ? bytesToHex(sha256(new TextEncoder().encode(canonicalJson(value)))) : ''
}

/** The `seen` of a write that is made on top of this value. */
export function seenBy({ patch }: { patch?: Patch }, value?: RecordValue): string {
  return fingerprint(value && patch ? valuesAtPaths(value, patch) : value)
}

/** The platform's hash, where there is one, does not hold up the page. */
export async function blobCid(bytes: Uint8Array<ArrayBuffer>): Promise<string> {
  const digest = await globalThis.crypto?.subtle?.digest('SHA-256', bytes)
  return rawCid(digest ? new Uint8Array(digest) : sha256(bytes))
}

/** A valid CID of no blob, for one whose bytes have yet to be read. */
export function standInCid(): string {
  return rawCid(new TextEncoder().encode(randomDigits(32)))
}

function rawCid(digest: Uint8Array): string {
  return CID.createV1(RAW_CODEC, createDigest(SHA256_CODE, digest)).toString()
}
