// Drives the console in a browser, as a person would.
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { authorize } from './browser.js'

/** With SCREENSHOTS set to a folder, saves the page on a phone in dark, and on a desktop in light. */
export async function expectFitsPhone(page, name) {
  await expect.poll(() => page.getByText(/…$/).count()).toBe(0)
  const folder = process.env.SCREENSHOTS
  if (folder) mkdirSync(folder, { recursive: true })
  for (const [width, colorScheme] of [
    [360, 'dark'],
    [900, 'light'],
  ]) {
    await page.setViewportSize({ width, height: 560 })
    await page.emulateMedia({ colorScheme })
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(
      width,
    )
    if (folder)
      await page.screenshot({ path: join(folder, `${name}-${colorScheme}.png`), fullPage: true })
  }
}

/** Signs in to a host's console, from that host or from another. */
export async function openConsole(browser, host, account, address = '') {
  const page = await (await browser.newContext()).newPage()
  page.setDefaultTimeout(20_000)
  const questions = []
  const problems = []
  const ports = new Set()
  let isAgreeing = true
  page.on('dialog', (dialog) => {
    questions.push(dialog.message())
    return isAgreeing ? dialog.accept() : dialog.dismiss()
  })
  await page.goto(`${host.url}/pear${address}`)
  if (account.host === host) await page.getByRole('button', { name: 'Sign in' }).click()
  else {
    await page.getByLabel('Your handle', { exact: true }).fill(account.handle)
    await page.keyboard.press('Enter')
  }
  await authorize(page, account)
  page.on('pageerror', (error) => problems.push(error.message))
  page.on(
    'console',
    (one) => /Content Security|Trusted/.test(one.text()) && problems.push(one.text()),
  )
  page.on('request', (one) => one.url().startsWith('http') && ports.add(new URL(one.url()).port))
  await page.getByRole('navigation').waitFor()

  const region = (name) => page.getByRole('region', { name, exact: true })
  const row = (name, hasText) => region(name).getByRole('listitem').filter({ hasText })
  const press = (name, within = page) => within.getByRole('button', { name, exact: true }).click()
  return {
    page,
    problems,
    ports,
    region,
    row,
    press,
    open: (name, within = page) => within.getByRole('link', { name, exact: true }).first().click(),
    /** It passes through another address, so that the page loads anew even if it is open. */
    visit: (...parts) =>
      page.evaluate(
        async (hash) => {
          history.replaceState(null, '', '#/')
          const changed = new Promise((resolve) =>
            addEventListener('hashchange', resolve, { once: true }),
          )
          location.hash = hash
          await changed
        },
        `#/${parts.map(encodeURIComponent).join('/')}`,
      ),
    expectText: (text, within = page.locator('main')) =>
      expect.poll(() => within.innerText()).toMatch(text),
    /** Presses a button that must ask first, and gives its question. */
    async answer(agrees, name, within = page) {
      isAgreeing = agrees
      const before = questions.length
      await press(name, within)
      await expect.poll(() => questions.length).toBe(before + 1)
      isAgreeing = true
      if (!agrees) await page.locator('[aria-busy=true]').waitFor({ state: 'detached' })
      return questions.at(-1)
    },
  }
}
