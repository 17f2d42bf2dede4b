// A person at the lists app.
import { join } from 'node:path'
import { expect } from 'vitest'
import { authorize } from './browser.js'

export const press = (page, name) => page.getByRole('button', { name, exact: true }).click()
export const expectStatus = (page, text) =>
  expect.poll(() => page.getByRole('status').innerText(), { timeout: 30_000 }).toBe(text)
export const rowsOf = (page) =>
  page
    .getByRole('list', { name: 'Items' })
    .locator('li')
    .evaluateAll((rows) =>
      rows.map(
        (row) =>
          `${row.querySelector('input').checked ? 'x ' : ''}${row.querySelector('.text').textContent}`,
      ),
    )
export const expectRows = (page, rows) =>
  expect.poll(() => rowsOf(page), { timeout: 30_000 }).toEqual(rows)

export async function expectFitsPhone(page, name) {
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(390)
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `lists-${name}.png`) })
}

export async function signIn(page, account) {
  await page.getByLabel('Your handle').fill(account.handle)
  await page.keyboard.press('Enter')
  await authorize(page, account)
  await page.evaluate(() => navigator.serviceWorker.ready.then(() => {}))
  return page
}

export async function add(page, text) {
  await page.getByLabel('New item').fill(text)
  await page.keyboard.press('Enter')
  await expect.poll(() => page.getByLabel('New item').inputValue()).toBe('')
}
