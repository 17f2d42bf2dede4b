import { createPrivateKey, hash, randomUUID, sign } from 'node:crypto'
import { markerScopeFor } from 'pear-pds/client'
import { freePort } from '../dist/src/testing/ports.js'
import { signInWithOAuth } from '../test/support/sign-in.mjs'
import { NOTES } from './rig.mjs'

const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
let calls = 0

/** A real session with a P-256 key. For load, `headersFor` makes a new DPoP proof each time, from many addresses, as a crowd would. */
export async function throughOAuth(rig, host, account) {
  const url = `http://localhost:${host.port}`
  const scope = markerScopeFor({ share: [NOTES] })
  const { session, nonces, stored } = await signInWithOAuth(rig.plcUrl, scope, {
    ...account,
    host: { url },
    algorithm: 'ES256',
    redirectPort: await freePort(),
  })
  const { kty, crv, x, y, d } = stored.dpopKey.privateJwk
  const key = createPrivateKey({ format: 'jwk', key: { kty, crv, x, y, d } })
  const header = encode({
    typ: 'dpop+jwt',
    alg: 'ES256',
    jwk: { kty, crv, x, y },
  })
  const token = stored.tokenSet.access_token
  const ath = hash('sha256', token, 'base64url')
  let nonce
  async function renewNonce() {
    await (await session.fetchHandler('/xrpc/network.habitat.clique.listCliques')).bytes()
    nonce = await nonces.get(url)
  }
  await renewNonce()
  function headersFor(htm, path) {
    const signed = `${header}.${encode({ htm, htu: url + path, iat: Math.floor(Date.now() / 1000), jti: randomUUID(), nonce, ath })}`
    const signature = sign('sha256', Buffer.from(signed), {
      key,
      dsaEncoding: 'ieee-p1363',
    }).toString('base64url')
    return {
      authorization: `DPoP ${token}`,
      dpop: `${signed}.${signature}`,
      'x-forwarded-for': `127.2.${calls++ % 250}.${calls % 251}`,
    }
  }
  return { did: account.did, session, headersFor, renewNonce }
}
