import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { serveExample } from '../../scripts/serve-example.mjs'
import {
  answer,
  expectFits,
  expectStatus,
  newDevice,
  personRow,
  press,
  signIn,
} from '../support/apps.js'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'
import { add, expectRows } from '../support/lists.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  homeHost: 'homes',
  hosts: {
    homes: {},
    stock: { accounts: ['ann', 'ben', 'cat', 'dan', 'eve', 'fay'], pear: false },
  },
})
const { ann, ben, cat, dan, eve, fay } = accounts
const homeHost = hosts.homes.url
const app = await serveExample('lists', await freePort(), {
  plcUrl,
  handleResolver: homeHost,
  homeHost,
})
afterAll(app.close)
const browser = await useBrowser()

async function signedIn(account, url = app.url) {
  const page = await newDevice(browser, url)
  page.on('dialog', (dialog) => dialog.accept())
  return signIn(page, account)
}

test.skipIf(!hasBrowser)(
  'two people on a stock PDS share a list, edit it offline, find it on a second device and hand it over',
  async () => {
    const founder = await signedIn(ann)
    await founder.getByLabel('It can be handed over').check()
    await founder.getByLabel('New list').fill('Allotment')
    await expectFits(founder, 'lists-new-group')
    await press(founder, 'Create')
    await add(founder, 'Seeds')
    await press(founder, 'Make an invite link')
    const heir = await signedIn(ben, await founder.getByLabel('Invite link').inputValue())
    await press(heir, 'Join')
    await expectRows(heir, ['Seeds'])

    const pages = [founder, heir]
    for (const page of pages) await expectStatus(page, 'Synced')
    for (const page of pages) await page.context().setOffline(true)
    await add(founder, 'Compost')
    await heir.getByRole('checkbox', { name: /Seeds/ }).press('Space')
    for (const page of pages) {
      await expectStatus(page, 'Offline · 1 unsent')
      await page.reload()
      await expectStatus(page, 'Offline · 1 unsent')
    }
    for (const page of pages) await page.context().setOffline(false)
    for (const page of pages) await expectRows(page, ['Compost', 'x Seeds'])

    const second = await signedIn(ben)
    await second.getByRole('link', { name: /Allotment/ }).click()
    await expectRows(second, ['Compost', 'x Seeds'])

    await founder.getByRole('button', { name: 'Hand over' }).waitFor()
    await expectFits(founder, 'lists-hand-over')
    await press(founder, 'Hand over')
    await press(founder, 'Leave this list')
    await founder.getByRole('heading', { name: 'Your lists' }).waitFor()
    await founder.getByRole('link', { name: /Allotment/ }).waitFor({ state: 'detached' })

    await second.getByRole('button', { name: 'Delete this list' }).waitFor()
    await add(second, 'Beans')
    await expectRows(heir, ['Beans', 'Compost', 'x Seeds'])
    await expect
      .poll(() => heir.getByRole('list', { name: 'People' }).locator('li').count())
      .toBe(1)
    expect(await ben.pear.listHomes()).toMatchObject([{ name: 'Allotment', stewards: [ben.did] }])
    expect(await ann.pear.listHomes()).toEqual([])
    const collection = 'com.example.list.item'
    const subjects = [(await ben.pear.listHomes())[0].did]
    expect((await ann.pear.listRecords({ collection, subjects })).records).toEqual([])

    await press(heir, 'Delete this list')
    await expect.poll(() => ben.pear.listHomes()).toMatchObject([{ status: 'deleted' }])
    await heir.getByRole('link', { name: /Allotment/ }).waitFor({ state: 'detached' })
  },
)

test.skipIf(!hasBrowser)("a plain list goes in its maker's own home", async () => {
  const first = await signedIn(cat)
  await first.getByLabel('New list').fill('Presents')
  await press(first, 'Create')
  await add(first, 'Scarf')
  await expectStatus(first, 'Synced')
  const second = await signedIn(cat)
  await second.getByRole('link', { name: /Presents/ }).click()
  await expectRows(second, ['Scarf'])
  expect(await cat.pear.listHomes()).toMatchObject([{ isOwn: true }])
})

async function fillGroup(page, name) {
  await page.getByLabel('It can be handed over').check()
  await page.getByLabel('New list').fill(name)
}

const answerFor = (page, account, name, reply) =>
  answer(personRow(page, account).getByRole('button', { name }), reply)

test.skipIf(!hasBrowser)(
  'a viewer who is handed a list shows as its owner, cannot be removed, and stays a manager after handing it back',
  async () => {
    const founder = await signedIn(dan)
    await fillGroup(founder, 'Choir')
    await press(founder, 'Create')
    await founder.getByLabel('Invite as').selectOption('reader')
    await press(founder, 'Make an invite link')
    const heir = await signedIn(eve, await founder.getByLabel('Invite link').inputValue())
    await press(heir, 'Join')
    await personRow(heir, dan).getByText('Owner').waitFor()
    const list = founder.url().split('#list/')[1]

    expect(await answerFor(founder, eve, 'Remove this person', 'dismiss')).toContain(eve.handle)
    expect(await answerFor(founder, eve, 'Hand over', 'accept')).toContain(
      `to ${eve.handle}? You cannot take it back`,
    )
    await personRow(founder, eve).getByText('Owner').waitFor()
    await expect.poll(() => personRow(founder, eve).getByRole('button').count()).toBe(0)
    await expect(dan.pear.removeMembers(list, [eve.did])).rejects.toMatchObject({ status: 403 })

    await answerFor(heir, dan, 'Hand over', 'accept')
    await personRow(heir, dan).getByText('Owner').waitFor()
    expect(await eve.pear.getClique(list)).toMatchObject({ role: 'manager', isOwner: false })
    await answerFor(founder, eve, 'Remove this person', 'accept')
    await personRow(founder, eve).waitFor({ state: 'detached' })
  },
)

test.skipIf(!hasBrowser)(
  'each list gets one home, after a double click or a lost answer',
  async () => {
    const page = await signedIn(fay)
    const homes = async () => (await fay.pear.listHomes()).map(({ name }) => name).sort()
    async function expectMade(name) {
      await page.getByRole('heading', { name }).waitFor()
      await page.getByRole('link', { name: 'Lists' }).click()
    }
    async function createWithoutAnswer(method, name) {
      await page.context().route(`**/*.${method}*`, async (route) => {
        await route.fetch()
        await route.abort()
      })
      await fillGroup(page, name)
      await press(page, 'Create')
    }

    await fillGroup(page, 'Boat')
    await page.getByRole('button', { name: 'Create' }).dblclick()
    await expectMade('Boat')
    expect(await homes()).toEqual(['Boat'])

    await createWithoutAnswer('createHome', 'Tent')
    await page.getByRole('alert').waitFor()
    await page.context().unrouteAll({ behavior: 'wait' })
    await page.reload()
    expect(await homes()).toEqual(['Boat', 'Tent'])
    await fillGroup(page, 'Camp')
    await press(page, 'Create')
    await expectMade('Camp')
    expect(await homes()).toEqual(['Boat', 'Camp'])

    await createWithoutAnswer('createClique', 'Farm')
    await expectMade('Farm')
    await page.context().unrouteAll({ behavior: 'wait' })
    await page.reload()
    await fillGroup(page, 'Shed')
    await press(page, 'Create')
    await expectMade('Shed')
    expect(await homes()).toEqual(['Boat', 'Camp', 'Farm', 'Shed'])
    await expect.poll(() => page.getByRole('listitem').count()).toBe(4)
  },
)
