import { PearClient } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { authorize } from './browser.js'

import { signInWithOAuth } from './sign-in.mjs'

async function consentInBrowser(url, account, redirect, { browser, onConsent }) {
  const page = await (await browser.newContext()).newPage()
  const callback = page.waitForRequest((sent) => sent.url().startsWith(redirect))
  await page.goto(url.href)
  await Promise.race([authorize(page, account, onConsent).catch(() => callback), callback])
  await page.context().close()
  return (await callback).url()
}

/** With `inBrowser`, through the PDS's own pages. */
export async function signInApp(plcUrl, scope, account, inBrowser?) {
  const consent = inBrowser && ((...args) => consentInBrowser(...args, inBrowser))
  const { session, nonces } = await signInWithOAuth(
    plcUrl,
    scope,
    { ...account, redirectPort: await freePort() },
    consent,
  )
  return { session, nonces, pear: new PearClient(session) }
}
