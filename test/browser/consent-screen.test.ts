import { join } from 'node:path'
import { privateScopeFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { docBlock } from '../support/docs.js'
import { reads, useNetwork } from '../support/helpers.js'
import { signInApp } from '../support/oauth.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'] } },
})
const { alice, bob } = accounts
const browser = await useBrowser()
const [NOTES, DIARY] = ['com.example.note', 'com.example.diary']

async function sharedIn(collection) {
  const clique = await bob.pear.createClique({ members: [alice.did] })
  return (await bob.pear.createRecord({ collection, record: {}, grantees: [clique] })).uri
}

async function consentInBrowser(url, account, redirect, onConsent) {
  const page = await (await browser.newContext()).newPage()
  const callback = page.waitForRequest((sent) => sent.url().startsWith(redirect))
  await page.goto(url.href)
  await Promise.race([authorize(page, account, onConsent).catch(() => callback), callback])
  await page.context().close()
  return (await callback).url()
}

async function consentScreen(scope, name) {
  let text
  async function onConsent(page) {
    text = await page.locator('body').innerText()
    if (process.env.SCREENSHOTS)
      await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) })
  }
  const app = await signInApp(plcUrl, scope, alice, (...args) =>
    consentInBrowser(...args, onConsent),
  )
  return { app, text }
}

describe.skipIf(!hasBrowser)('in a browser', () => {
  test('the stock consent screen has no words for a marker, and promises nothing public', async () => {
    const { app, text } = await consentScreen(privateScopeFor({ share: [NOTES] }), 'consent-marker')
    expect(text).toMatch(/Authenticate\s+Perform actions on your behalf/)
    expect(text).not.toMatch(/private|publish/i)
    const { status } = await app.session.fetchHandler('/xrpc/com.atproto.repo.createRecord', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ repo: alice.did, collection: NOTES, record: {} }),
    })
    expect(status).toBe(403)
  })

  test("the docs' permission set gives the screen a title, and is enough by itself", async () => {
    const set = JSON.parse(docBlock('client.md', 'json'))
    await bob.agent.com.atproto.repo.putRecord({
      repo: bob.did,
      collection: 'com.atproto.lexicon.schema',
      rkey: set.id,
      record: set,
    })
    // This stands in for the DNS record that names the lexicon's publisher.
    hosts.main.pds.ctx.cfg.lexicon.didAuthority = bob.did
    const scope = `atproto include:${set.id}`
    const { app, text } = await consentScreen(scope, 'consent-permission-set')
    expect(text).toContain(set.defs.main.title)
    expect([
      await reads(app, await sharedIn(NOTES)),
      await reads(app, await sharedIn(DIARY)),
    ]).toEqual(['ok', 'ScopeMissing'])
  })
})
