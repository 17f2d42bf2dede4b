import { hash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { request } from 'node:http'
import { JoseKey } from '@atproto/jwk-jose'
import {
  OAuthClient,
  buildAtprotoLoopbackClientMetadata,
  requestLocalLock,
} from '@atproto/oauth-client'

/** Sends what the PDS's sign-in page sends, which is ten times faster than a browser. Resolves to the callback. */
async function consentOverHttp(page, { did, handle, password }) {
  const cookies = new Map()
  async function send(url, headers, json) {
    const cookie = [...cookies].map((pair) => pair.join('=')).join('; ')
    const options = {
      method: json ? 'POST' : 'GET',
      headers: { cookie, 'user-agent': 'test', ...headers },
    }
    // Not fetch, which sets the sec-fetch headers itself.
    const [res] = await once(request(url, options).end(json && JSON.stringify(json)), 'response')
    for (const line of res.headers['set-cookie'] ?? [])
      cookies.set(...line.split(';')[0].split('='))
    const text = Buffer.concat(await res.toArray()).toString()
    if (res.statusCode >= 400) throw new Error(`${url}: ${text.slice(0, 300)}`)
    return res.headers.location ?? text
  }
  const fromPage = { referer: page.href, 'sec-fetch-site': 'same-origin' }
  const navigation = { 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document' }
  const call = (name, json) =>
    send(
      `${page.origin}/@atproto/oauth-provider/~api/${name}`,
      {
        ...fromPage,
        'sec-fetch-mode': 'same-origin',
        'content-type': 'application/json',
        'x-csrf-token': cookies.get('csrf-token'),
      },
      json,
    )
  await send(page, { ...navigation, 'sec-fetch-site': 'none' })
  await call('sign-in', { locale: 'en', username: handle, password, remember: true })
  return send(JSON.parse(await call('consent', { did })).url, { ...fromPage, ...navigation })
}

/** Real tokens, from the PDS's own OAuth server. */
export async function signInWithOAuth(plcUrl, scope, account, consent = consentOverHttp) {
  const store = (map = new Map()) => ({
    get: async (k) => map.get(k),
    set: async (k, v) => void map.set(k, v),
    del: async (k) => void map.delete(k),
  })
  const [nonces, sessions] = [store(), store()]
  const redirect = `http://127.0.0.1:${account.redirectPort}/`
  const client = new OAuthClient({
    responseMode: 'query',
    clientMetadata: buildAtprotoLoopbackClientMetadata({ scope, redirect_uris: [redirect] }),
    allowHttp: true,
    plcDirectoryUrl: plcUrl,
    handleResolver: account.host.url,
    runtimeImplementation: {
      createKey: (algs) => JoseKey.generate(account.algorithm ? [account.algorithm] : algs),
      getRandomValues: randomBytes,
      digest: (bytes, { name }) => hash(name, bytes, 'buffer'),
      requestLock: requestLocalLock,
    },
    dpopNonceCache: nonces,
    stateStore: store(),
    sessionStore: sessions,
  })
  const url = await client.authorize(account.host.url)
  const callback = await consent(url, account, redirect)
  const { session } = await client.callback(new URL(callback).searchParams)
  return { session, nonces, stored: await sessions.get(session.did) }
}
