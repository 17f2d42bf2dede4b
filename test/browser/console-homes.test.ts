// Stewards on other servers use the console of a host that has homes and no accounts.
import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { expectFitsPhone, openConsole } from '../support/console.js'
import { bytesOf, newCollection, outcome, reads, useNetwork } from '../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  homeHost: 'homes',
  hosts: {
    homes: {},
    stock: { accounts: ['ann', 'ben'], pear: false },
    other: { accounts: ['cat'] },
  },
})
const { ann, ben, cat } = accounts
const collection = newCollection()
const home = await ann.pear.createHome({ name: 'Allotment', collections: [collection] })
const clique = await ann.pear.createClique({
  repo: home,
  name: 'Diggers',
  collections: [collection],
  members: [ben.did, cat.did],
})
const file = await ann.pear.uploadBlob(bytesOf('Beans in May'), 'text/plain', { repo: home })
const { uri } = await ann.pear.createRecord({ clique, collection, record: { text: 'Seeds', file } })
const own = await ann.pear.createRecord({ collection, record: { text: 'Diary' } })
const browser = await useBrowser()
const ui = hasBrowser && (await openConsole(browser, hosts.homes, ann))
const portOf = ({ url }) => new URL(url).port

describe.skipIf(!hasBrowser)('a steward on a stock PDS', () => {
  const { page, region, row, press, open, visit, expectText, answer } = ui || {}
  const rowOf = (name, { did }) =>
    region(name)
      .getByRole('listitem')
      .filter({ has: page.getByTitle(did) })

  test('starts in their own home, and shares from it', async () => {
    await expectText(/Managing Your own home[^]*1 record/)
    await expectText('Stored by each person. Anyone but a steward may use')
    await open(collection)
    await open('Diary')
    await page.getByLabel('Share with a handle').fill(ben.did)
    await press('Share')
    await expectText('Can read', rowOf('Who has access', ben))
    expect(await reads(ben, own.uri)).toBe('ok')
  })

  test("sees who reaches a group's record, and blocks someone in that home alone", async () => {
    await open('Switch')
    await expectText('Allotment')
    await expectFitsPhone(page, 'homes')
    await open('Allotment')
    await open(collection)
    await open('Seeds')
    await press('Show as text')
    await expectText('Beans in May')
    await expectText(/Can do everything\s+A steward/, rowOf('Who has access', ann))
    await expectText(/Can read\s+The record is shared with Diggers/, rowOf('Who has access', ben))
    expect(await reads(ben, uri)).toBe('ok')
    await expectFitsPhone(page, 'home-record')
    await rowOf('Who has access', ben).getByRole('link').first().click()
    await expectText('Seeds', region('What they can reach'))
    await press('Block')
    await expectText(/Blocked\.[^]*A block holds only for this home/)
    expect([await reads(ben, uri), await reads(ben, own.uri)]).toEqual(['Forbidden', 'ok'])
    await answer(true, 'Unblock, and give back all their access')
    await expectText('Seeds', region('What they can reach'))
    await visit('in', home, 'person', ann.did)
    await expectText('cannot be blocked')
    await open('Log')
    await expectText('You unblocked')
  })

  test("manages the home's cliques", async () => {
    await open('Cliques')
    await open('Diggers')
    await expectText('Share of Seeds with Diggers', region('What it opens here'))
    await rowOf('Members', ben).getByLabel('Role').selectOption('writer')
    await expect.poll(() => outcome(ben.pear.patchRecord(uri, { set: { n: 1 } }))).toBe('ok')
    await page.getByLabel('New name').fill('Growers')
    await press('Rename')
    await page.getByRole('heading', { name: 'Growers' }).waitFor()
  })

  test('invites someone with no home, who joins by the link and gets none', async () => {
    const choir = await ann.pear.createClique({ name: 'Choir' })
    await visit('clique', choir)
    await press('Make a link')
    const { hash } = new URL(await page.getByLabel('Your link').inputValue())
    const guest = await openConsole(browser, hosts.homes, ben, hash)
    await guest.press('Join')
    await guest.expectText(ben.handle, guest.region('Members'))
    await guest.open('Homes')
    await guest.expectText('You are a steward of no home here')
    expect(await ann.pear.isMember(choir, ben.did)).toBe(true)
    expect(guest.problems).toEqual([])
    await guest.page.context().close()
    await visit('in', home, '')
  })

  test('exports, deletes and restores the home', async () => {
    await open('This home')
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      press('Download its export'),
    ])
    const exported = readFileSync(await download.path())
    expect([exported.includes('Seeds'), exported.includes('Diary')]).toEqual([true, false])
    await expectFitsPhone(page, 'home')
    expect(await answer(true, 'Delete this home')).toMatch('with 1 record?')
    await expectText('It will be erased on')
    expect(await reads(ben, uri)).toBe('RepoDeactivated')
    await page.reload()
    await press('Restore it, with all its shares')
    await region('Stewards').waitFor()
    expect(await reads(ben, uri)).toBe('ok')
  })

  test('hands the home to someone on another Pear host, who signs in too', async () => {
    await page.getByLabel('New steward').fill(cat.did)
    await answer(true, 'Make a steward')
    await answer(true, 'Step down', row('Stewards', '(you)'))
    await page.getByRole('heading', { name: 'Homes' }).waitFor()
    expect((await cat.pear.getHome(home)).stewards).toEqual([cat.did])
    await visit('in', home, 'people')
    await expectText('That home is not among yours')

    const heir = await openConsole(browser, hosts.homes, cat)
    await heir.expectText('Your private data')
    for (const name of ['Homes', 'Allotment', collection, 'Seeds']) await heir.open(name)
    await heir.press('Undo this share')
    await expect.poll(() => reads(ben, uri)).toBe('Forbidden')
    expect(heir.problems).toEqual([])
  })

  test('may contact only this host and their PDS, and after signing out only this host', async () => {
    expect(ui.problems).toEqual([])
    expect([...ui.ports].sort()).toEqual([hosts.homes, hosts.stock].map(portOf).sort())
    const allowed = async () =>
      /connect-src ([^;]*)/.exec((await page.reload()).headers()['content-security-policy'])[1]
    const plain = `'self' ${hosts.homes.url} ${hosts.homes.url.replace('http', 'ws')}`
    expect(await allowed()).toBe(`${plain} ${hosts.stock.url}`)
    await press('Sign out')
    await page.getByText('See the private data').waitFor()
    expect(await allowed()).toBe(plain)
  })
})
