// Sends the same generated OAuth calls to a route of Pear's and to a stock one, which runs the PDS's whole check.
import { createPrivateKey, generateKeyPairSync, hash, randomUUID, sign } from 'node:crypto'
import { freePort } from 'pear-pds/testing'
import { expect } from 'vitest'
import { seeded } from './random.js'
import { signInWithOAuth } from './sign-in.mjs'

const PATHS = ['/xrpc/network.habitat.clique.listCliques', '/xrpc/com.atproto.server.getSession']
const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
const stranger = generateKeyPairSync('ec', { namedCurve: 'P-256' })
const secondsAgo = (seconds) => Math.floor(Date.now() / 1000) - seconds

/** Each changes a call before it is signed. */
export const FAULTS = {
  'another method': ({ claims }) => (claims.htm = 'POST'),
  'another path': ({ claims }) => (claims.htu += 'x'),
  'a query in htu': ({ claims }) => (claims.htu += '?a=b'),
  "another token's hash": ({ claims }) => (claims.ath = hash('sha256', 'other', 'base64url')),
  'no hash': ({ claims }) => delete claims.ath,
  'no nonce': ({ claims }) => delete claims.nonce,
  'a stale nonce': ({ claims }) => (claims.nonce = 'stale'),
  'no jti': ({ claims }) => delete claims.jti,
  'a jti that is a number': ({ claims }) => (claims.jti = 7),
  'an old proof': ({ claims }) => (claims.iat = secondsAgo(600)),
  'a slow clock': ({ claims }) => (claims.iat = secondsAgo(100)),
  'a proof of the future': ({ claims }) => (claims.iat = secondsAgo(-600)),
  'an iat that is text': ({ claims }) => (claims.iat = `${claims.iat}`),
  'an expired proof': ({ claims }) => (claims.exp = secondsAgo(600)),
  'a proof for later': ({ claims }) => (claims.nbf = secondsAgo(-600)),
  'another type': ({ header }) => (header.typ = 'jwt'),
  "a stranger's signature": (call) => (call.key = stranger.privateKey),
  "a stranger's key": (call) => {
    call.key = stranger.privateKey
    Object.assign(call.header, { alg: 'ES256', jwk: stranger.publicKey.export({ format: 'jwk' }) })
  },
  'a bearer token': (call) => (call.scheme = 'Bearer'),
  'an altered token': (call) => (call.token = call.token.replace(/.{4}$/, 'AAAA')),
  'no proof': (call) => (call.isUnproved = true),
  'a replay': (call) => (call.times = 2),
}

/** `verdicts` gives Pear's and the stock route's, for a call with these faults. */
export async function signInForProofs(plcUrl, account, algorithm) {
  const { url } = account.host
  const scope = 'atproto rpc:network.habitat.all.privateRead?aud=*'
  const redirectPort = await freePort()
  const { session, stored } = await signInWithOAuth(plcUrl, scope, {
    ...account,
    algorithm,
    redirectPort,
  })
  const { kty, crv, x, y, d } = stored.dpopKey.privateJwk
  const key = createPrivateKey({ format: 'jwk', key: { kty, crv, x, y, d } })
  const token = stored.tokenSet.access_token
  let nonce

  async function verdictOf(path, faults) {
    const ath = hash('sha256', token, 'base64url')
    const claims = {
      htm: 'GET',
      htu: url + path,
      iat: secondsAgo(0),
      jti: randomUUID(),
      nonce,
      ath,
    }
    const header = { typ: 'dpop+jwt', alg: algorithm, jwk: { kty, crv, x, y } }
    const call = { header, claims, key, token, scheme: 'DPoP', times: 1 }
    for (const name of faults) FAULTS[name](call)
    const signed = `${encode(header)}.${encode(claims)}`
    const signature = sign('sha256', Buffer.from(signed), {
      key: call.key,
      dsaEncoding: 'ieee-p1363',
    })
    const headers = { authorization: `${call.scheme} ${call.token}` }
    if (!call.isUnproved) headers.dpop = `${signed}.${signature.toString('base64url')}`
    let verdict
    for (let i = 0; i < call.times; i++) {
      const response = await fetch(url + path, { headers })
      const { error, message } = await response.json()
      const { 'www-authenticate': challenge, 'dpop-nonce': next } = Object.fromEntries(
        response.headers,
      )
      nonce = next ?? nonce
      verdict = { status: response.status, error, message, challenge, hasNonce: !!next }
    }
    return verdict
  }
  const verdicts = async (...faults) => [
    await verdictOf(PATHS[0], faults),
    await verdictOf(PATHS[1], faults),
  ]
  await verdicts()
  return { session, verdicts, pearVerdict: (...faults) => verdictOf(PATHS[0], faults) }
}

/** Each fault alone and some together, each time with a token that Pear has just accepted. Then it is revoked. */
export async function expectSameAsStock(plcUrl, account, algorithm, seed = 1) {
  const { session, verdicts } = await signInForProofs(plcUrl, account, algorithm)
  const [random, names] = [seeded(seed), Object.keys(FAULTS)]
  const pairs = Array.from({ length: 40 }, () => [random.pick(names), random.pick(names)])
  for (const faults of [...names.map((name) => [name]), ...pairs]) {
    expect((await verdicts()).map(({ status }) => status)).toEqual([200, 200])
    const [pear, stock] = await verdicts(...faults)
    expect(pear, faults.join()).toEqual(stock)
  }
  await session.signOut()
  const [pear, stock] = await verdicts()
  expect([pear, pear.status]).toEqual([stock, 401])
}
