// A person at either example app.
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { authorize } from './browser.js'

export const PHONE = { width: 390, height: 720 }

export const press = (page, name) => page.getByRole('button', { name, exact: true }).click()
export const expectStatus = (page, text) =>
  expect.poll(() => page.getByRole('status').innerText(), { timeout: 30_000 }).toBe(text)
export const expectAlert = (page, text) =>
  expect
    .poll(async () => `${await page.getByRole('alert').allInnerTexts()}`, { timeout: 30_000 })
    .toContain(text)

/** A browser profile of its own. The test fails if the page throws. */
export async function newDevice(browser, url, options = {}) {
  const context = await browser.newContext({ viewport: PHONE, locale: 'en-US', ...options })
  const thrown = []
  onTestFinished(async () => {
    await context.close()
    expect(thrown).toEqual([])
  })
  const page = await context.newPage()
  page.on('pageerror', (error) => thrown.push(error.stack))
  await page.goto(url)
  return page
}

export async function signIn(page, account) {
  await page.getByLabel('Your handle').fill(account.handle)
  await page.keyboard.press('Enter')
  await authorize(page, account)
  await page.evaluate(() => navigator.serviceWorker.ready.then(() => {}))
  return page
}

/** Types into a form's field, presses Enter, and waits until the form has taken it. */
export async function enter(page, label, text) {
  const field = page.getByLabel(label, { exact: true })
  await field.fill(text)
  await field.press('Enter')
  await expect.poll(() => field.inputValue()).toBe('')
}

export async function reword(page, button, text) {
  await press(page, button)
  await page.getByLabel('Text', { exact: true }).fill(text)
  await page.keyboard.press('Enter')
  await page.getByRole('dialog').waitFor({ state: 'detached' })
}

export async function inviteLink(page, role = 'writer') {
  const field = page.getByLabel('Invite link')
  const earlier = (await field.count()) > 0 ? await field.inputValue() : ''
  await page.getByLabel('Invite as').selectOption(role)
  await press(page, 'Make an invite link')
  await expect.poll(() => field.inputValue()).not.toBe(earlier)
  return field.inputValue()
}

export const personRow = (page, { handle }) =>
  page.getByRole('list', { name: 'People' }).locator('li', { hasText: handle })

/** Presses a button, answers the browser's dialog, and resolves to what that said. */
export async function answer(button, reply) {
  const page = button.page()
  page.removeAllListeners('dialog')
  const asked = page.waitForEvent('dialog').then(async (dialog) => {
    await dialog[reply]()
    return dialog.message()
  })
  await button.click()
  return asked
}

/** Nothing sticks out sideways, and a finger can hit each control. SCREENSHOTS names a folder for a picture. */
export async function expectFits(page, name) {
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) })
  const { width, small } = await page.evaluate(() => ({
    width: document.documentElement.scrollWidth,
    small: [...document.querySelectorAll('button, select, nav a')]
      .filter((one) => one.checkVisibility() && Math.min(one.offsetWidth, one.offsetHeight) < 44)
      .map((one) => one.outerHTML),
  }))
  expect(width).toBeLessThanOrEqual(page.viewportSize().width)
  expect(small).toEqual([])
}
