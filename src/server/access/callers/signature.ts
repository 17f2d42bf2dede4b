import { ECDH, type KeyObject, createPublicKey, hash } from 'node:crypto'
import { parseDidKey } from '@atproto/crypto'
import { BoundedMap } from '../../util/bounded-map.js'
import { isSignedBy } from '../../util/ecdsa.js'

const keys = new BoundedMap<string, { alg: string; key: KeyObject }>(10_000)
// Hosts reuse their tokens. The key is part of each name, so a rotated key finds none of these.
const verified = new BoundedMap<string, true>(10_000)

/** As @atproto/crypto verifies a token, but natively. */
export async function verifySignature(
  didKey: string,
  message: Uint8Array,
  signature: Uint8Array,
  claimedAlg: string,
): Promise<boolean> {
  if (!keys.has(didKey)) keys.set(didKey, importKey(didKey))
  const { alg, key } = keys.get(didKey)!
  if (alg !== claimedAlg) return false
  const name = [didKey, hash('sha256', message), hash('sha256', signature)].join()
  if (verified.has(name)) return true
  const isValid = await isSignedBy(key, message, signature)
  if (isValid) verified.set(name, true)
  return isValid
}

function importKey(didKey: string): { alg: string; key: KeyObject } {
  const { jwtAlg, keyBytes } = parseDidKey(didKey)
  const [curve, crv] = jwtAlg === 'ES256K' ? ['secp256k1', 'secp256k1'] : ['prime256v1', 'P-256']
  const point = ECDH.convertKey(keyBytes, curve, undefined, undefined, 'uncompressed') as Buffer
  const [x, y] = [point.subarray(1, 33), point.subarray(33)].map((n) => n.toString('base64url'))
  return { alg: jwtAlg, key: createPublicKey({ format: 'jwk', key: { kty: 'EC', crv, x, y } }) }
}
