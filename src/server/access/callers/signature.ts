import { ECDH, type KeyObject, createPublicKey, verify } from 'node:crypto'
import { parseDidKey } from '@atproto/crypto'
import { BoundedMap } from '../../util/bounded-map.js'

const keys = new BoundedMap<string, { alg: string; key: KeyObject }>(10_000)

/** As @atproto/crypto verifies a token, but natively and off the event loop. */
export function verifySignature(
  didKey: string,
  message: Uint8Array,
  signature: Uint8Array,
  claimedAlg: string,
): Promise<boolean> {
  if (!keys.has(didKey)) keys.set(didKey, importKey(didKey))
  const { alg, key } = keys.get(didKey)!
  return new Promise((resolve) => {
    if (alg !== claimedAlg) return resolve(false)
    verify('sha256', message, { key, dsaEncoding: 'ieee-p1363' }, signature, (error, isValid) =>
      resolve(!error && isValid),
    )
  })
}

function importKey(didKey: string): { alg: string; key: KeyObject } {
  const { jwtAlg, keyBytes } = parseDidKey(didKey)
  const [curve, crv] = jwtAlg === 'ES256K' ? ['secp256k1', 'secp256k1'] : ['prime256v1', 'P-256']
  const point = ECDH.convertKey(keyBytes, curve, undefined, undefined, 'uncompressed') as Buffer
  const [x, y] = [point.subarray(1, 33), point.subarray(33)].map((n) => n.toString('base64url'))
  return { alg: jwtAlg, key: createPublicKey({ format: 'jwk', key: { kty: 'EC', crv, x, y } }) }
}
