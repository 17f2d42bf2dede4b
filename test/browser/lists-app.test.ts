import { join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { demoPhoto } from '../../scripts/demo-data.mjs'
import { serveLists } from '../../scripts/serve-lists.mjs'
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
const app = await serveLists(await freePort(), { plcUrl, handleResolver: hosts.one.url })
afterAll(app.close)
const browser = await useBrowser()

const press = (page, name) => page.getByRole('button', { name, exact: true }).click()
const expectStatus = (page, text) =>
  expect.poll(() => page.getByRole('status').innerText(), { timeout: 30_000 }).toBe(text)
const rowsOf = (page) =>
  page
    .getByRole('list', { name: 'Items' })
    .locator('li')
    .evaluateAll((rows) =>
      rows.map(
        (row) =>
          `${row.querySelector('input').checked ? 'x ' : ''}${row.querySelector('.text').textContent}`,
      ),
    )
const expectRows = (page, rows) =>
  expect.poll(() => rowsOf(page), { timeout: 30_000 }).toEqual(rows)

async function expectFitsPhone(page, name) {
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(390)
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `lists-${name}.png`) })
}

async function signIn(account, url = app.url) {
  const page = await (await browser.newContext({ viewport: { width: 390, height: 720 } })).newPage()
  await page.goto(url)
  await page.getByLabel('Your handle').fill(account.handle)
  await page.keyboard.press('Enter')
  await authorize(page, account)
  await page.evaluate(() => navigator.serviceWorker.ready.then(() => {}))
  return page
}

async function add(page, text) {
  await page.getByLabel('New item').fill(text)
  await page.keyboard.press('Enter')
  await expect.poll(() => page.getByLabel('New item').inputValue()).toBe('')
}

test.skipIf(!hasBrowser)(
  'three people on three hosts edit offline, reload, and end up with one list',
  { timeout: 240_000 },
  async () => {
    const owner = await signIn(alice)
    await owner.getByLabel('New list').fill('Cabin weekend')
    await owner.keyboard.press('Enter')
    await add(owner, 'Milk')
    await add(owner, 'Firewood')
    const pages = [owner]
    for (const [index, account] of [bob, carol].entries()) {
      await press(owner, 'Make an invite link')
      await expect
        .poll(
          async () =>
            (await alice.pear.listInvites((await alice.pear.cliques().next()).value.clique)).length,
        )
        .toBe(1)
      await owner.waitForTimeout(200)
      const page = await signIn(account, await owner.getByLabel('Invite link').inputValue())
      await press(page, 'Join')
      await expectRows(page, ['Firewood', 'Milk'])
      await expect.poll(() => owner.getByLabel('Role').count()).toBe(index + 1)
      pages.push(page)
    }
    const [, onPear, onStock] = pages

    for (const page of pages) await page.context().setOffline(true)
    await owner.getByRole('checkbox', { name: /Milk/ }).press('Space')
    onPear.once('dialog', (dialog) => dialog.accept('Oat milk'))
    await press(onPear, 'Edit Milk')
    await add(onPear, 'Board games')
    await onStock
      .getByLabel('Photo')
      .setInputFiles({ name: 'view.png', mimeType: 'image/png', buffer: demoPhoto() })
    await add(onStock, 'Map of the hills')
    for (const [index, page] of pages.entries()) {
      const status = `Offline · ${[1, 2, 1][index]} unsent`
      await expectStatus(page, status)
      const before = await rowsOf(page)
      await page.reload()
      await expectRows(page, before)
      await expectStatus(page, status)
    }
    await expect.poll(() => onStock.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)
    await expectFitsPhone(onStock, 'offline')

    for (const page of pages) await page.context().setOffline(false)
    for (const page of pages) {
      await expectRows(page, ['Map of the hills', 'Board games', 'Firewood', 'x Oat milk'])
      await expectStatus(page, 'Synced')
      await expect.poll(() => page.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)
    }
    await expect.poll(() => owner.locator('li').first().innerText()).toContain(carol.handle)
    await owner.getByLabel('Role').first().waitFor()
    await expectFitsPhone(owner, 'synced')

    await onPear.getByLabel('Search').fill('MILK')
    await expectRows(onPear, ['x Oat milk'])
    await onPear.getByLabel('Search').fill('')
    await press(onPear, 'Remove Map of the hills')
    await expect.poll(() => rowsOf(owner)).toHaveLength(3)
    await press(onPear, 'Undo')
    await expect.poll(() => owner.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)

    // A second tab takes over the connection, and the first goes on when it closes.
    const tab = await onPear.context().newPage()
    await tab.goto(onPear.url())
    await add(onPear, 'Matches')
    await expect.poll(() => rowsOf(tab)).toContain('Matches')
    expect(
      await tab.evaluate(
        async () =>
          (await navigator.locks.query()).held.filter(({ name }) => name.startsWith('pear')).length,
      ),
    ).toBe(1)
    await add(tab, 'Candles')
    await tab.close()
    await expect.poll(async () => (await rowsOf(owner)).slice(0, 2)).toEqual(['Candles', 'Matches'])

    await onStock.context().setOffline(true)
    await add(onStock, 'Too late')
    await owner
      .getByRole('list', { name: 'People' })
      .locator('li', { hasText: carol.handle })
      .getByLabel('Role')
      .selectOption('reader')
    await expect
      .poll(() => onPear.getByRole('list', { name: 'People' }).innerText())
      .toContain('Can view')
    await onStock.context().setOffline(false)
    await expect
      .poll(() => onStock.getByRole('alert').innerText())
      .toContain('“Too late” was not saved')
    await expectFitsPhone(onStock, 'refused')
    await owner.getByRole('link', { name: 'Lists' }).click()
    await expectFitsPhone(owner, 'home')
  },
)
