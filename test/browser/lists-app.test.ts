import { freePort } from 'pear-pds/testing'
import { afterAll, expect, onTestFinished, test } from 'vitest'
import { demoPhoto } from '../../scripts/demo-data.mjs'
import { serveExample } from '../../scripts/serve-example.mjs'
import { SOCKET_PATH } from '../../src/protocol/direct.js'
import { expectFits, expectStatus, press, reword, signIn } from '../support/apps.js'
import { storedIn } from '../support/browser-storage.js'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'
import { add, expectRows, rowsOf } from '../support/lists.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'dave', 'erin'] },
    two: { accounts: ['bob'] },
    stock: { accounts: ['carol'], pear: false },
  },
})
const { alice, bob, carol, dave, erin } = accounts
const app = await serveExample('lists', await freePort(), { plcUrl, handleResolver: hosts.one.url })
afterAll(app.close)
const browser = await useBrowser()

/** For each page, what it has sent and received on sockets to the owner's host, and how many are open. */
const traffic = new Map()

async function open(url = app.url) {
  const context = await browser.newContext({ viewport: { width: 390, height: 720 } })
  onTestFinished(() => context.close())
  const page = await context.newPage()
  const seen = { sent: '', received: '', sockets: new Set() }
  traffic.set(page, seen)
  page.on('websocket', (socket) => {
    if (socket.url() !== hosts.one.url.replace('http', 'ws') + SOCKET_PATH) return
    socket.on('framesent', ({ payload }) => (seen.sent += payload))
    socket.on('framereceived', ({ payload }) => {
      seen.received += payload
      seen.sockets.add(socket)
    })
    socket.on('close', () => seen.sockets.delete(socket))
  })
  await page.goto(url)
  return page
}

/** Each page's write goes up on its one socket to the owner's host, and comes down on those of the others. */
async function expectSocketsCarry(pages, word) {
  for (const page of pages) await expect.poll(() => traffic.get(page).sockets.size).toBe(1)
  for (const [index, writer] of pages.entries()) {
    const text = `${word} ${index}`
    await add(writer, text)
    await expect.poll(() => traffic.get(writer).sent).toContain(text)
    for (const page of pages) await expect.poll(() => traffic.get(page).received).toContain(text)
    await press(writer, `Remove ${text}`)
  }
  for (const page of pages)
    await expect.poll(async () => `${await rowsOf(page)}`).not.toContain(word)
}

test.skipIf(!hasBrowser)(
  'four people on three hosts edit offline, reload, and end up with one list',
  async () => {
    const owner = await signIn(await open(), alice)
    await owner.getByLabel('New list').fill('Cabin weekend')
    await owner.keyboard.press('Enter')
    await add(owner, 'Milk')
    await add(owner, 'Firewood')
    const pages = [owner]
    let link
    for (const [index, account] of [bob, carol, dave].entries()) {
      await press(owner, 'Make an invite link')
      const field = owner.getByLabel('Invite link')
      await expect.poll(() => field.inputValue()).not.toBe(link)
      link = await field.inputValue()
      const page = await signIn(await open(link), account)
      await press(page, 'Join')
      await expectRows(page, ['Firewood', 'Milk'])
      await expect.poll(() => owner.getByLabel('Role').count()).toBe(index + 1)
      pages.push(page)
    }
    const [, onPear, onStock, onOwnersHost] = pages
    await expectSocketsCarry(pages, 'Before')
    for (const page of pages) await expectStatus(page, 'Synced')

    // This refuses new sockets, but only stalls an open one. It is the client that closes it.
    for (const page of pages) await page.context().setOffline(true)
    for (const page of pages) await expectStatus(page, 'Offline')
    for (const page of pages) await expect.poll(() => traffic.get(page).sockets.size).toBe(0)
    await onOwnersHost.getByRole('checkbox', { name: /Firewood/ }).press('Space')
    await owner.getByRole('checkbox', { name: /Milk/ }).press('Space')
    await reword(onPear, 'Edit Milk', 'Oat milk')
    await add(onPear, 'Board games')
    await onStock
      .getByLabel('Photo')
      .setInputFiles({ name: 'view.png', mimeType: 'image/png', buffer: demoPhoto() })
    await add(onStock, 'Map of the hills')
    for (const [index, page] of pages.entries()) {
      const status = `Offline · ${[1, 2, 1, 1][index]} unsent`
      await expectStatus(page, status)
      const before = await rowsOf(page)
      await page.reload()
      await expectRows(page, before)
      await expectStatus(page, status)
    }
    await expect.poll(() => onStock.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)
    await expectFits(onStock, 'lists-offline')
    const { records } = await alice.pear.listRecords({ collection: 'com.example.list.item' })
    expect(records.map(({ value }) => value)).toMatchObject([
      { text: 'Firewood', done: false },
      { text: 'Milk', done: false },
    ])

    for (const page of pages) await page.context().setOffline(false)
    for (const page of pages) {
      await expectRows(page, ['Map of the hills', 'Board games', 'x Firewood', 'x Oat milk'])
      await expectStatus(page, 'Synced')
      await expect.poll(() => page.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)
    }
    await expect.poll(() => owner.locator('li').first().innerText()).toContain(carol.handle)
    await owner.getByLabel('Role').first().waitFor()
    await expectFits(owner, 'lists-synced')
    await expectSocketsCarry(pages, 'After')

    await onPear.getByLabel('Search').fill('MIL')
    await expectRows(onPear, ['x Oat milk'])
    await onPear.getByLabel('Search').fill('')
    await press(onPear, 'Remove Map of the hills')
    await expect.poll(() => rowsOf(owner)).toHaveLength(3)
    await press(onPear, 'Undo removing “Map of the hills”')
    await expect.poll(() => owner.locator('img').evaluate((img) => img.naturalWidth)).toBe(480)

    // A second tab takes over the connection, and the first goes on when it closes.
    const tab = await onPear.context().newPage()
    await tab.goto(onPear.url())
    await add(onPear, 'Matches')
    await expect.poll(() => rowsOf(tab)).toContain('Matches')
    expect(
      await tab.evaluate(
        async () =>
          (await navigator.locks.query()).held.filter(
            ({ name, mode }) => name.startsWith('pear') && mode === 'exclusive',
          ).length,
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
    await press(owner, 'Change role')
    await expect
      .poll(() => onPear.getByRole('list', { name: 'People' }).innerText())
      .toContain('Can view')
    await onStock.context().setOffline(false)
    await expect
      .poll(() => onStock.getByRole('alert').innerText())
      .toContain('“Too late” was not saved')
    await expectFits(onStock, 'lists-refused')
    await onStock.reload()
    await expect.poll(() => onStock.getByRole('alert').innerText()).toContain('“Too late”')
    await press(onStock, 'Dismiss')
    await onStock.getByRole('alert').waitFor({ state: 'detached' })
    await onStock.reload()
    await expectStatus(onStock, 'Synced')
    expect(await onStock.getByRole('alert').count()).toBe(0)
    await owner.getByRole('link', { name: 'Lists' }).click()
    await expectFits(owner, 'lists-home')
  },
)

test.skipIf(!hasBrowser)(
  'a sign-out reaches the other tab, and leaves nothing behind',
  async () => {
    const page = await signIn(await open(), erin)
    await page.getByLabel('New list').fill('Secret plans')
    await page.keyboard.press('Enter')
    await add(page, 'Secret present')
    const other = await page.context().newPage()
    await other.goto(page.url())
    await expectRows(other, ['Secret present'])
    // The OAuth client keeps public DID documents and handles for a minute, and has no way to drop them.
    const traces = async () =>
      (await storedIn(page))
        .filter((line) => !/^@atproto-oauth-client\/(did|handle)Cache /.test(line))
        .filter((line) => [erin.did, erin.handle, 'Secret'].some((word) => line.includes(word)))
    for (const word of [erin.handle, 'Secret plans', 'Secret present'])
      await expect.poll(async () => `${await traces()}`).toContain(word)

    await page.getByRole('link', { name: 'Lists' }).click()
    await press(page, 'Sign out')
    await other.getByLabel('Your handle').waitFor()
    await expect.poll(traces).toEqual([])

    await signIn(page, bob)
    await expectStatus(page, 'Synced')
    for (const tab of [page, other])
      expect(await tab.locator('body').innerText()).not.toContain('Secret')
    expect(await traces()).toEqual([])
  },
)
