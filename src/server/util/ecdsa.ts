import { type KeyObject, verify } from 'node:crypto'

/** For the signature of a JWT. It runs off the event loop. */
export function isSignedBy(
  key: KeyObject,
  message: Uint8Array,
  signature: Uint8Array,
): Promise<boolean> {
  return new Promise((resolve) =>
    verify('sha256', message, { key, dsaEncoding: 'ieee-p1363' }, signature, (error, isValid) =>
      resolve(!error && isValid),
    ),
  )
}
