import { type KeyObject, createCipheriv, createDecipheriv, randomFillSync } from 'node:crypto'
import { unavailable } from '../../errors.js'

export const NONCE_BYTES = 12
export const TAG_BYTES = 16

const OPTIONS = { authTagLength: TAG_BYTES }

// One call to the system's generator costs as much as encrypting a record.
const nonces = Buffer.alloc(256 * NONCE_BYTES)
let used = nonces.length

export function encrypt(
  key: KeyObject,
  nonce: Uint8Array,
  plain: Uint8Array,
  place = '',
): [body: Buffer, tag: Buffer] {
  const cipher = createCipheriv('aes-256-gcm', key, nonce, OPTIONS).setAAD(Buffer.from(place))
  const body = cipher.update(plain)
  cipher.final()
  return [body, cipher.getAuthTag()]
}

/** `ciphertext` ends with its tag. Throws unless it is whole, and was made for this place. */
export function decrypt(
  key: KeyObject,
  nonce: Uint8Array,
  ciphertext: Uint8Array,
  place = '',
): Buffer {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, OPTIONS)
    decipher.setAAD(Buffer.from(place)).setAuthTag(ciphertext.subarray(-TAG_BYTES))
    const plain = decipher.update(ciphertext.subarray(0, -TAG_BYTES))
    decipher.final()
    return plain
  } catch {
    throw damaged(place)
  }
}

/** Base64 of a random nonce, the ciphertext and its tag. */
export function encryptBytes(key: KeyObject, plain: Uint8Array, place: string): string {
  if (used === nonces.length) {
    randomFillSync(nonces)
    used = 0
  }
  const nonce = nonces.subarray(used, (used += NONCE_BYTES))
  return Buffer.concat([nonce, ...encrypt(key, nonce, plain, place)]).toString('base64')
}

export function decryptBytes(key: KeyObject, text: string, place: string): Buffer {
  const bytes = Buffer.from(text, 'base64')
  return decrypt(key, bytes.subarray(0, NONCE_BYTES), bytes.subarray(NONCE_BYTES), place)
}

export function damaged(place: string): Error {
  return unavailable(
    'Stored data fails its check, so it is not served',
    'StoreDamaged',
    new Error(`A ciphertext is altered, moved, replaced or cut short: ${place || 'in a file'}`),
  )
}
