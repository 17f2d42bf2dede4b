// The STREAM construction of Hoang, Reyhanitabar, Rogaway and Vizár, with AES-256-GCM and a key for each
// stream. A segment's nonce is its number and whether it is the last, so none can be moved or dropped.
import type { KeyObject } from 'node:crypto'
import type { ByteRange } from '../../host/blob-storage.js'
import { ByteReader } from '../../util/bytes.js'
import { decrypt, encrypt, NONCE_BYTES, TAG_BYTES } from './cipher.js'

export const SEGMENT_BYTES = 256 * 1024
export const ENCRYPTED_SEGMENT_BYTES = SEGMENT_BYTES + TAG_BYTES

function nonceOf(index: number, isLast: boolean): Buffer {
  const nonce = Buffer.alloc(NONCE_BYTES)
  nonce.writeUInt32BE(index, 7)
  nonce[11] = Number(isLast)
  return nonce
}

/** The last segment is the only one that is not full, and may be empty. */
export async function* encryptStream(
  key: KeyObject,
  source: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const reader = new ByteReader(source)
  try {
    for (let index = 0, isLast = false; !isLast; index++) {
      const plain = await reader.read(SEGMENT_BYTES)
      isLast = plain.length < SEGMENT_BYTES
      yield* encrypt(key, nonceOf(index, isLast), plain)
    }
  } finally {
    await reader.close()
  }
}

/** With a `range` of the plain bytes, `source` must be the `encryptedRange` of it. */
export async function* decryptStream(
  key: KeyObject,
  source: AsyncIterable<Uint8Array>,
  { start, end }: ByteRange = { start: 0, end: Infinity },
): AsyncGenerator<Buffer> {
  const reader = new ByteReader(source)
  try {
    for (
      let index = Math.floor(start / SEGMENT_BYTES), isLast = false;
      !isLast && index * SEGMENT_BYTES <= end;
      index++
    ) {
      const ciphertext = await reader.read(ENCRYPTED_SEGMENT_BYTES)
      isLast = ciphertext.length < ENCRYPTED_SEGMENT_BYTES
      const offset = index * SEGMENT_BYTES
      const plain = decrypt(key, nonceOf(index, isLast), ciphertext).subarray(
        Math.max(0, start - offset),
        end + 1 - offset,
      )
      if (plain.length > 0) yield plain
    }
  } finally {
    await reader.close()
  }
}

export function encryptedRange({ start, end }: ByteRange): ByteRange {
  const segmentAt = (offset: number): number =>
    Math.floor(offset / SEGMENT_BYTES) * ENCRYPTED_SEGMENT_BYTES
  return { start: segmentAt(start), end: segmentAt(end) + ENCRYPTED_SEGMENT_BYTES - 1 }
}
