// What goes wrong for ordinary people, and what the lists app then does.
import { freePort } from 'pear-pds/testing'
import { afterAll, describe, expect, test } from 'vitest'
import { demoPhoto } from '../../scripts/demo-data.mjs'
import { serveExample } from '../../scripts/serve-example.mjs'
import {
  answer,
  expectAlert,
  expectFits,
  expectStatus,
  inviteLink,
  newDevice,
  personRow,
  press,
  reword,
  signIn,
} from '../support/apps.js'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'
import { add, expectRows, rowsOf } from '../support/lists.js'

const LONG_NAME = 'averylongfirstname'
const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'carol', 'erin', 'gus'] },
    stock: { accounts: ['bob', 'dave', 'hal', LONG_NAME], pear: false },
  },
})
const { alice, bob, carol, dave, erin, gus, hal } = accounts
const app = await serveExample('lists', await freePort(), { plcUrl, handleResolver: hosts.one.url })
afterAll(app.close)
const browser = await useBrowser()
const collection = 'com.example.list.item'

const undoButton = (page) => page.getByRole('button', { name: /^Undo/ })
const widthOf = (image) => image.evaluate((element) => element.naturalWidth)

async function startList(account, name) {
  const page = await signIn(await newDevice(browser, app.url), account)
  await page.getByLabel('New list').fill(name)
  await press(page, 'Create')
  await page.getByRole('heading', { name }).waitFor()
  return page
}

async function join(owner, account) {
  const page = await signIn(await newDevice(browser, await inviteLink(owner)), account)
  await press(page, 'Join')
  await page.getByLabel('New item').waitFor()
  return page
}

describe.skipIf(!hasBrowser)('the lists app', () => {
  test('loses no wording, and undoes only what it says', async () => {
    const owner = await startList(alice, 'Cabin')
    await add(owner, 'Milk')
    const member = await join(owner, bob)
    const pages = [owner, member]
    const expectBoth = async (rows) => {
      for (const page of pages) await expectRows(page, rows)
      for (const page of pages) await expectStatus(page, 'Synced')
    }
    await expectBoth(['Milk'])

    for (const page of pages) await page.context().setOffline(true)
    await reword(owner, 'Edit Milk', 'Oat milk')
    await reword(member, 'Edit Milk', 'Soy milk')
    await owner.context().setOffline(false)
    await expectStatus(owner, 'Synced')
    await member.context().setOffline(false)
    await expectAlert(
      member,
      '“Soy milk” was not saved in “Cabin”. Someone else has reworded it to “Oat milk”.',
    )
    await press(member, 'Keep mine')
    await expectBoth(['Soy milk'])

    // The owner's Undo is from before the member's wording.
    expect(await answer(undoButton(owner), 'accept')).toBe('Someone has changed it since.')
    await press(owner, 'Edit Soy milk')
    await owner.getByLabel('Text', { exact: true }).fill('Soy milk')
    await reword(member, 'Edit Soy milk', 'Rice milk')
    await expectStatus(member, 'Synced')
    await owner.getByText('Rice milk').waitFor({ state: 'attached' })
    await press(owner, 'Save')
    await expectAlert(owner, 'Someone has just changed it to “Rice milk”')
    // A second press within half a second is taken for a double one.
    await owner.waitForTimeout(500)
    await press(owner, 'Save')
    await expectBoth(['Soy milk'])

    await add(owner, 'Eggs')
    await expectBoth(['Eggs', 'Soy milk'])
    await owner.context().setOffline(true)
    await press(owner, 'Undo adding “Eggs”')
    await reword(member, 'Edit Eggs', 'Twelve eggs')
    await expectStatus(member, 'Synced')
    await owner.context().setOffline(false)
    await expectAlert(owner, '“Twelve eggs” was not removed in “Cabin”')
    await press(owner, 'Dismiss')
    await press(owner, 'Remove Twelve eggs')

    await add(member, 'Typo')
    await press(member, 'Undo adding “Typo”')
    await expectBoth(['Soy milk'])

    await owner
      .getByLabel('Photo')
      .setInputFiles({ name: 'a.png', mimeType: 'image/png', buffer: demoPhoto() })
    await add(owner, 'Map')
    await expect.poll(() => widthOf(member.getByAltText('Photo of Map'))).toBe(480)
    for (const isOffline of [false, true]) {
      await member.context().setOffline(isOffline)
      await press(member, 'Remove Map')
      await expectRows(isOffline ? member : owner, ['Soy milk'])
      await press(member, 'Undo removing “Map”')
      await expectRows(member, ['Map', 'Soy milk'])
      await member.context().setOffline(false)
      await expectBoth(['Map', 'Soy milk'])
      for (const page of pages) {
        await expect.poll(() => widthOf(page.getByAltText('Photo of Map'))).toBe(480)
        expect(await page.locator('li', { hasText: 'Map' }).innerText()).toContain(alice.handle)
      }
    }
  })

  test('takes a large photo, a double tap, bad text, half a word and a new name', async () => {
    const page = await newDevice(browser, app.url)
    await page.getByLabel('Your handle').fill('nobody.one.test')
    await press(page, 'Sign in')
    await expectAlert(page, 'No account was found for “nobody.one.test”')
    await signIn(page, erin)
    await page.getByLabel('New list').fill('Shed')
    await page.getByRole('button', { name: 'Create' }).dblclick()
    await page.getByLabel('New item').fill('Thing')
    await page.getByRole('button', { name: 'Add' }).dblclick()
    await expectRows(page, ['Thing'])
    await expectStatus(page, 'Synced')
    expect(await Array.fromAsync(erin.pear.cliques())).toHaveLength(1)
    expect(await page.getByRole('alert').count()).toBe(0)

    await page.getByLabel('New item').fill('   ')
    await press(page, 'Add')
    await expectAlert(page, 'Type something first.')
    await page.getByLabel('New item').fill('é'.repeat(1001))
    await press(page, 'Add')
    await expectAlert(page, 'That is too long.')

    const size = await page.getByLabel('Photo').evaluate(async (input) => {
      const canvas = new OffscreenCanvas(3200, 800)
      const noise = new ImageData(3200, 800)
      noise.data.forEach(
        (_, index) => (noise.data[index] = index % 4 === 3 ? 255 : Math.random() * 256),
      )
      canvas.getContext('2d').putImageData(noise, 0, 0)
      const chosen = new DataTransfer()
      chosen.items.add(new File([await canvas.convertToBlob()], 'a.png', { type: 'image/png' }))
      input.files = chosen.files
      input.dispatchEvent(new Event('change', { bubbles: true }))
      return input.files[0].size
    })
    expect(size).toBeGreaterThan(5 * 2 ** 20)
    await expect.poll(() => widthOf(page.getByAltText('Preview'))).toBe(3200)
    await add(page, 'View')
    await expectStatus(page, 'Synced')
    const { records } = await erin.pear.listRecords({ collection })
    expect(records.map(({ value }) => value.photo?.mimeType)).toEqual(['image/jpeg', undefined])
    await press(page, 'Photo of View')
    const large = page.getByRole('dialog').getByRole('img')
    await expect.poll(() => widthOf(large)).toBe(1600)
    expect((await large.boundingBox()).width).toBeGreaterThan(300)
    await page.keyboard.press('Escape')

    await page.getByLabel('Search').fill('thin')
    await expectRows(page, ['Thing'])
    await reword(page, 'Rename this list', 'Garage')
    await page.getByRole('heading', { name: 'Garage' }).waitFor()
    expect(await Array.fromAsync(erin.pear.cliques())).toMatchObject([{ name: 'Garage' }])
  })

  test('shows a refusal in sight, and asks, warns and tells when someone goes', async () => {
    const owner = await startList(carol, 'Choir')
    const member = await join(owner, dave)
    const clique = owner.url().split('#list/')[1]
    for (let index = 0; index < 25; index++)
      await carol.pear.createRecord({
        collection,
        clique,
        record: { text: `Song ${index}`, done: false },
      })
    await expect.poll(() => rowsOf(member)).toHaveLength(25)

    await member.context().setOffline(true)
    await add(member, 'Too late')
    await add(member, 'Also late')
    const leave = member.getByRole('button', { name: 'Leave this list' })
    expect(await answer(leave, 'dismiss')).toContain('You have unsent changes')
    await carol.pear.addMembers(clique, [dave.did], 'reader')
    await member.context().setOffline(false)
    await expectAlert(member, '“Too late” was not saved in “Choir”. You are not allowed')
    await expectStatus(member, '2 not saved')
    await member.getByRole('button', { name: 'Dismiss' }).first().press('Enter')
    await expectStatus(member, '1 not saved')
    // A second Enter must not take the next notice, which has the only copy of its text.
    await member.keyboard.press('Enter')
    expect(await member.evaluate(() => document.activeElement.role)).toBe('alert')
    expect(await member.evaluate(() => scrollY)).toBeGreaterThan(720)
    const { y, height } = await member.getByRole('alert').boundingBox()
    expect(y >= 0 && y + height <= 720).toBe(true)
    await press(member, 'Dismiss')

    const remove = personRow(owner, dave).getByRole('button', { name: 'Remove this person' })
    expect(await answer(remove, 'accept')).toBe(`Remove ${dave.handle} from this list?`)
    await expectAlert(member, 'You are no longer in “Choir”')
  })

  test('keeps an invite through Deny and an outage, on a narrow phone', async () => {
    const owner = await startList(gus, 'Picnic')
    const link = await inviteLink(owner, 'contributor')
    const page = await newDevice(browser, link, { viewport: { width: 320, height: 640 } })
    await page.getByText('You have an invite').waitFor()
    await page.getByLabel('Your handle').fill(hal.handle)
    await page.keyboard.press('Enter')
    await authorize(page, hal, undefined, 'Deny')
    await expectAlert(page, 'You are not signed in')
    expect(page.url()).toBe(link)

    const guest = accounts[LONG_NAME]
    await page.context().route(
      (url) => url.pathname.endsWith('.describeInvite'),
      (route) => route.abort(),
    )
    await signIn(page, guest)
    await expectAlert(page, 'The server that keeps this is not answering.')
    await page.context().unrouteAll()
    await page.getByText('Your role will be: Can add').waitFor()
    await press(page, 'Join')
    await add(page, 'Lemonade')

    await owner.setViewportSize({ width: 320, height: 640 })
    const name = personRow(owner, guest).getByText(guest.handle)
    expect((await name.boundingBox()).height).toBeLessThan(30)
    await expectFits(owner, 'lists-narrow')
    await expectFits(page, 'lists-narrow-member')
  })
})
