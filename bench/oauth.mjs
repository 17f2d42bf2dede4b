import { createPrivateKey, hash, randomUUID, sign } from 'node:crypto'
import { freePort } from '../dist/src/testing/ports.js'
import { signInWithOAuth } from '../test/support/sign-in.mjs'

const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
let calls = 0

/** The account as an OAuth app calls: a new DPoP proof each time, and from many addresses, as a crowd would. */
export async function throughOAuth(rig, host, account) {
  const url = `http://localhost:${host.port}`
  const scope = 'atproto rpc:network.habitat.all.privateShare?aud=*'
  const { session, nonces, stored } = await signInWithOAuth(rig.plcUrl, scope, {
    ...account,
    host: { url },
    redirectPort: await freePort(),
  })
  const { kty, crv, x, y, d } = stored.dpopKey.privateJwk
  const key = createPrivateKey({ format: 'jwk', key: { kty, crv, x, y, d } })
  const header = encode({
    typ: 'dpop+jwt',
    alg: crv === 'P-256' ? 'ES256' : 'ES256K',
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
      'x-forwarded-for': `127.2.0.${calls++ % 250}`,
    }
  }
  return { did: account.did, headersFor, renewNonce }
}
