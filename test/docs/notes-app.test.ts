import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { serveNotes } from '../../examples/notes/serve.mjs'
import { demoPhoto } from '../../scripts/demo-data.mjs'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    one: { accounts: ['alice'] },
    two: { accounts: ['bob'] },
    stock: { accounts: ['carol'], pear: false },
  },
})
const { alice, bob, carol } = accounts
const app = await serveNotes(await freePort(), { plcUrl, handleResolver: hosts.one.url })
afterAll(app.close)
const browser = await useBrowser()

async function signIn(account) {
  const page = await (await browser.newContext()).newPage()
  await page.goto(app.url)
  await page.getByLabel('Your handle').fill(account.handle)
  await page.getByRole('button', { name: 'Sign in' }).click()
  await authorize(page, account)
  await page.getByRole('status').filter({ hasText: 'live' }).waitFor()
  return page
}

test.skipIf(!hasBrowser)(
  'a share appears live, with its photo, and a revocation removes it',
  async () => {
    const [owner, onPear, onStock] = [await signIn(alice), await signIn(bob), await signIn(carol)]
    await onStock.getByLabel('Whose notes').fill(alice.handle)
    await onStock.getByRole('button', { name: 'Follow' }).click()
    await owner.getByLabel('New note').fill('Meet at the cabin')
    await owner
      .getByLabel('Photo')
      .setInputFiles({ name: 'view.png', mimeType: 'image/png', buffer: demoPhoto() })
    await owner.getByRole('button', { name: 'Add note' }).click()

    for (const [page, reader] of [
      [onPear, bob],
      [onStock, carol],
    ]) {
      await owner.getByLabel('Share with').fill(reader.handle)
      expect(await page.locator('article').count()).toBe(0)
      await owner.getByRole('button', { name: 'Share', exact: true }).click()
      await expect
        .poll(() => page.locator('article').allInnerTexts())
        .toEqual([expect.stringMatching(/Meet at the cabin[^]*@alice/)])
      await expect.poll(() => page.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)
      await owner.getByRole('button', { name: 'Unshare' }).click()
      await expect.poll(() => page.locator('article').count()).toBe(0)
    }

    await hosts.one.stop()
    await owner.reload()
    await expect.poll(() => owner.getByRole('status').innerText()).toBe('offline')
    expect(await owner.locator('article').innerText()).toContain('Meet at the cabin')
  },
)
