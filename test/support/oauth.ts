import { hash, randomBytes } from 'node:crypto'
import { JoseKey } from '@atproto/jwk-jose'
import {
  OAuthClient,
  buildAtprotoLoopbackClientMetadata,
  requestLocalLock,
} from '@atproto/oauth-client'
import { PearClient } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { authorize } from './browser.js'

/** Real tokens, from the PDS's own sign-in pages. */
export async function signInApp({ browser, plcUrl }, scope, account, onConsent?) {
  const store = (map = new Map()) => ({
    get: async (k) => map.get(k),
    set: async (k, v) => void map.set(k, v),
    del: async (k) => void map.delete(k),
  })
  const nonces = store()
  const redirect = `http://127.0.0.1:${await freePort()}/`
  const client = new OAuthClient({
    responseMode: 'query',
    clientMetadata: buildAtprotoLoopbackClientMetadata({ scope, redirect_uris: [redirect] }),
    allowHttp: true,
    plcDirectoryUrl: plcUrl,
    handleResolver: account.host.url,
    runtimeImplementation: {
      createKey: (algs) => JoseKey.generate(algs),
      getRandomValues: randomBytes,
      digest: (bytes, { name }) => hash(name, bytes, 'buffer'),
      requestLock: requestLocalLock,
    },
    dpopNonceCache: nonces,
    stateStore: store(),
    sessionStore: store(),
  })
  const page = await (await browser.newContext()).newPage()
  const callback = page.waitForRequest((request) => request.url().startsWith(redirect))
  await page.goto((await client.authorize(account.host.url)).href)
  await Promise.race([authorize(page, account, onConsent).catch(() => callback), callback])
  const { session } = await client.callback(new URL((await callback).url()).searchParams)
  await page.context().close()
  return { session, nonces, pear: new PearClient(session) }
}
