import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'
import { afterAll } from 'vitest'

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable']

const executablePath = [
  process.env.CHROMIUM,
  ...process.env.PATH.split(delimiter).flatMap((folder) => NAMES.map((name) => join(folder, name))),
  '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
  chromium.executablePath(),
].find((path) => path && existsSync(path))

export const hasBrowser = executablePath !== undefined

if (!hasBrowser) {
  if (process.env.CI) throw new Error('CI must run the browser tests, but there is no Chromium')
  process.stderr.write(
    '\nSKIPPING THE BROWSER TESTS: no Chromium was found. Install it, or set CHROMIUM to its path.\n\n',
  )
}

export async function useBrowser(...moreArgs) {
  if (!hasBrowser) return undefined
  const browser = await launchBrowser(...moreArgs)
  afterAll(() => browser.close())
  return browser
}

export function launchBrowser(...moreArgs) {
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--no-first-run',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ]
  return chromium.launch({ executablePath, args: [...args, ...moreArgs] })
}

/** Signs in and consents on the PDS's own OAuth pages. */
export async function authorize(page, { handle, password }, onConsent?, choice = 'Authorize') {
  await page.waitForURL(/\/oauth\/authorize/)
  const passwordField = page.locator('input[type=password]')
  const signIn = page.getByRole('button', { name: 'Sign in' })
  await signIn.first().waitFor()
  if (!(await passwordField.isVisible())) await signIn.first().click()
  const username = page.locator('input[name=username]')
  if (await username.isEditable()) await username.fill(handle)
  await passwordField.fill(password)
  await passwordField.press('Enter')
  const consent = page.getByRole('button', { name: choice })
  await consent.waitFor()
  await onConsent?.(page)
  await consent.click()
  await page.waitForURL((url) => !url.pathname.startsWith('/oauth'))
}
