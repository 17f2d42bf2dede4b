import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { NOTES, addDemoData } from '../../scripts/demo-data.mjs'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { expectFitsPhone as expectFits } from '../support/console.js'
import { listed, newAccount, reads, useNetwork } from '../support/helpers.js'
import { Traveller } from '../support/moving.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'bob', 'erin'], pear: { quotaBytes: 50_000 } },
    two: { accounts: ['carol'], pear: { console: false } },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, carol, erin } = accounts
await addDemoData(accounts)
const browser = await useBrowser()

test('the console has a strict policy, and can be turned off', async () => {
  const policy = (await fetch(`${hosts.one.url}/pear`)).headers.get('content-security-policy')
  expect(policy).toMatch(/^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/)
  expect((await fetch(`${hosts.two.url}/pear/`)).status).toBe(404)
})

test('the cookie for signing in elsewhere adds at most two origins to the policy, and nothing else', async () => {
  const policyWith = async (value) => {
    const headers = { cookie: `other=1; pear-console-servers=${value}` }
    const response = await fetch(`${hosts.one.url.replace('localhost', '127.0.0.1')}/pear/`, {
      headers,
    })
    return response.headers.get('content-security-policy')
  }
  const plain = await policyWith('')
  for (const bad of [
    '*',
    'http:',
    'http://localhost:1/path',
    "http://localhost:1 'unsafe-inline'",
    'http://localhost:*',
  ])
    expect(await policyWith(bad), bad).toBe(plain)
  expect(await policyWith('http://localhost:1|http://localhost:2|http://localhost:3')).toBe(
    plain.replace('; base-uri', ' http://localhost:1 http://localhost:2; base-uri'),
  )
})

describe.skipIf(!hasBrowser)('in a browser', () => {
  const problems = []
  const ports = new Set()
  let page

  const expectFitsPhone = (name) => expectFits(page, name)
  async function signIn(account) {
    page = await (await browser.newContext()).newPage()
    page.on('dialog', (dialog) => dialog.accept())
    await page.goto(`${hosts.one.url}/pear`)
    await page.getByText('See the private data').waitFor()
    await expectText(/all of your private data.*cannot post/)
    await expectFitsPhone('welcome')
    await page.keyboard.press('Tab')
    await page.keyboard.press('Enter')
    await authorize(page, account)
    page.on('pageerror', (error) => problems.push(error.message))
    page.on(
      'console',
      (message) => /Content Security|Trusted/.test(message.text()) && problems.push(message.text()),
    )
    page.on(
      'request',
      (request) => request.url().startsWith('http') && ports.add(new URL(request.url()).port),
    )
    await page.getByRole('heading', { name: 'Storage' }).waitFor()
  }
  const open = (name) => page.getByRole('link', { name }).first().click()
  const press = (name, row?) =>
    (row ? page.getByRole('listitem').filter({ hasText: row }) : page)
      .getByRole('button', { name, exact: true })
      .click()
  const expectText = (text) => expect.poll(() => page.locator('main').innerText()).toMatch(text)
  const expectPicture = () =>
    expect
      .poll(() =>
        page
          .locator('img')
          .first()
          .evaluate((img) => img.naturalWidth),
      )
      .toBe(480)

  test('a new account sees empty states, and a failure can be retried', async () => {
    await signIn(erin)
    await expectText('Nothing yet')
    await expectFitsPhone('empty')
    await page.route('**/*listShares*', (route) => route.abort(), { times: 1 })
    await open('Shared')
    await expectText('That did not load: The server did not answer. Check your connection')
    await expectFitsPhone('error')
    await press('Try again')
    await expectText('Nobody shares anything')
    await press('Sign out')
    await expectText('See the private data')
  })

  test('browses records, shares with an expiry, explains and revokes', async () => {
    await signIn(alice)
    await expectText(/2 records[^]*of 50 kB used/)
    await expectFitsPhone('data')
    await open(NOTES)
    await expectPicture()
    await expectText('Nobody else has the whole collection')
    await expectFitsPhone('collection')
    await open('The view from the cabin')
    await expectPicture()
    const [{ uri }] = (await alice.pear.listRecords({ collection: NOTES, subjects: [alice.did] }))
      .records

    await page.getByLabel('Share with a handle').fill('nobody.one.test')
    await page.keyboard.press('Enter')
    await expectText('names no account')
    await page.getByLabel('Share with a handle').fill(`@${erin.handle}`)
    await page.getByLabel('Expires').selectOption('In a week')
    await press('Share')
    await expectText(/@erin\.one\.test\s+Can read until .*; after that: no access/)
    expect(await reads(erin, uri)).toBe('ok')
    await expectText(/@carol.two.test\s+Can read\s+The record is shared with Family/)
    await expectFitsPhone('record')
    await press('Undo this share', erin.handle)
    await expect.poll(() => reads(erin, uri)).toBe('Forbidden')
  })

  test('creates, edits and deletes a clique', async () => {
    await open('Cliques')
    await expectText(/Family\s+4 members/)
    await expectFitsPhone('cliques')
    await page.getByLabel('Name').fill('Book club')
    await page.getByLabel('Members').fill(`${bob.handle}, ${carol.handle}`)
    await press('Create')
    await page.getByLabel('Add members').fill(erin.handle)
    await press('Add')
    await expectText(erin.handle)
    await expectFitsPhone('clique')
    await press('Remove', bob.handle)
    const joined = async (who) =>
      (await Array.fromAsync(who.pear.cliques())).map(({ name }) => name)
    await expect.poll(() => joined(bob)).toEqual(['Family'])
    expect(await joined(erin)).toEqual(['Book club'])
    await press('Delete this clique')
    await expectText('New clique')
    expect(await joined(erin)).toEqual([])
  })

  test('shares a collection with a role, and says who wrote and stored what', async () => {
    await open('Your data')
    await open(NOTES)
    await page.getByLabel('Share with a handle').fill(carol.handle)
    await page.getByLabel('Role').selectOption('writer')
    await press('Share')
    await expectText(/@carol.two.test\s+Can read, add, change and delete/)
    const [, other] = (await alice.pear.listRecords({ collection: NOTES, subjects: [alice.did] }))
      .records
    await carol.pear.patchRecord(other.uri, { set: { liked: true } })
    await press('Undo this share', carol.handle)
    await expect.poll(() => reads(carol, other.uri)).toBe('Forbidden')

    await open('Birthday present ideas')
    await expectText('Created by @alice.one.test, last changed by @carol.two.test')
    // Versions are off, so the history cannot know who wrote it.
    await expectText(/History[^]*@carol.two.test saved this version/)
    await open('Your data')
    await expectText(/Stored by others[^]*@carol/)
  })

  test('searches, shows who changed what, and restores, a deleted record too', async () => {
    await open('Your data')
    await open(NOTES)
    await page.getByLabel('Versions to keep').fill('5')
    await press('Save')
    await expectText('Up to 5 earlier versions')
    const { uri } = await alice.pear.createRecord({
      collection: NOTES,
      record: { text: 'Crème brûlée', serves: 4 },
    })
    await alice.pear.patchRecord(uri, { set: { serves: 6 } })
    await page.getByLabel('Search').pressSequentially('CREM')
    await page
      .getByRole('region', { name: 'Records', exact: true })
      .getByText('cabin')
      .waitFor({ state: 'detached' })
    await open('Crème brûlée')
    await expectText('Created by')
    await page.goBack()
    await expect.poll(() => page.getByLabel('Search').inputValue()).toBe('CREM')
    await expect
      .poll(() => page.getByRole('region', { name: 'Records', exact: true }).innerText())
      .toMatch(/^(?![^]*cabin)[^]*Crème/)
    await open('Crème brûlée')
    await expectText(/saved this version.*\s+serves\s+4 6/)
    await expectFitsPhone('history')
    await alice.pear.deleteRecord(uri)
    await page.reload()
    await expectText('deleted it')
    await page.getByRole('button', { name: 'Restore' }).last().click()
    await expectText('Created by')
    expect((await alice.pear.getRecord(uri)).value.serves).toBe(4)
    await alice.pear.deleteRecord(uri)
  })

  test('renames, invites by a link that survives the sign-in, sets a role, and lets a member leave', async () => {
    const clique = await alice.pear.createClique({ name: 'Choir' })
    await open('Cliques')
    await page.reload()
    await open('Choir')
    await page.getByLabel('New name').fill('Singers')
    await press('Rename')
    await page.getByRole('heading', { name: 'Singers' }).waitFor()
    await page.getByLabel('Invite as').selectOption('contributor')
    await page.getByLabel('For').selectOption('Up to 10')
    await press('Make a link')
    await page.context().grantPermissions(['clipboard-read', 'clipboard-write'])
    await press('Copy')
    await expectText('Copied')
    const link = await page.evaluate(() => navigator.clipboard.readText())

    const owners = page
    page = await (await browser.newContext()).newPage()
    page.on('dialog', (dialog) => dialog.accept())
    await page.goto(link)
    await expectText('You are invited')
    await press('Sign in')
    await authorize(page, erin)
    await expectText('Join Singers, which belongs to @alice.one.test, as a contributor?')
    await expectFitsPhone('join')
    await press('Join')
    await expectText(/@erin.one.test\s+Contributor/)
    await owners.getByLabel('Role').selectOption('writer')
    await expectText(/@erin.one.test\s+Writer/)

    const members = page
    page = owners
    await expectText('used 1 of 10')
    await expectFitsPhone('invites')
    await press('Revoke')
    await expectText('None is open')
    await members.getByRole('button', { name: 'Leave this clique' }).click()
    await expect.poll(() => alice.pear.isMember(clique, erin.did)).toBe(false)
    await members.context().close()
  })

  test('shows what is shared as text, and mutes a sharer', async () => {
    const text = '<img src=x onerror=alert(1)><b>bold</b>'
    await carol.pear.createRecord({ collection: NOTES, record: { text }, grantees: [alice.did] })
    await expect.poll(() => Array.fromAsync(alice.pear.shares())).toHaveLength(2)
    await open('Shared')
    await press('Mute', bob.handle)
    await expectText('muted')
    expect(await listed(alice, NOTES)).toHaveLength(4)
    await expectFitsPhone('shared')
    await page.getByRole('listitem').filter({ hasText: carol.handle }).getByRole('link').click()
    await open(text)
    await expectText(/text\s+<img src=x/)
    expect(await page.locator('main b, main img').count()).toBe(0)
  })

  test('shows the access log, and downloads the export', async () => {
    await open('Log')
    await expectText('@erin.one.test read The view from the cabin')
    await expectFitsPhone('log')
    await open('Your data')
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      press('Download the export'),
    ])
    expect(readFileSync(await download.path()).includes('The view from the cabin')).toBe(true)
  })

  test('its token cannot write a public record', async () => {
    const { scope } = await hosts.one.pds.ctx.accountManager.db.db
      .selectFrom('token')
      .select('scope')
      .where('did', '=', alice.did)
      .executeTakeFirstOrThrow()
    expect(scope).toBe('atproto rpc:network.habitat.all.privateShare?aud=*')
    // The page's own session sends the call, in place of one that it makes by itself.
    await page.evaluate(
      (body) => {
        const Original = Request
        globalThis.Request = class extends Original {
          constructor(url, init) {
            const isSwapped = String(url).includes('listShares')
            if (isSwapped) init.headers.set('content-type', 'application/json')
            super(
              isSwapped ? new URL('/xrpc/com.atproto.repo.createRecord', url) : url,
              isSwapped ? { ...init, method: 'POST', body } : init,
            )
          }
        }
        location.hash = '#/shared'
      },
      JSON.stringify({ repo: alice.did, collection: NOTES, record: {} }),
    )
    await expectText(/Missing required scope "repo:com.example.note/)
  })

  test('someone who has moved away downloads what they left, with their password', async () => {
    const gone = await newAccount(hosts.one)
    const { handle, password } = gone
    await gone.pear.createRecord({ collection: NOTES, record: { text: 'Left behind' } })
    await new Traveller(gone).moveTo(hosts.stock, async () => {})
    page = await (await browser.newContext()).newPage()
    await page.goto(`${hosts.one.url}/pear`)
    await page.getByText('Moved to another server').click()
    await page.getByLabel('Email, DID').fill(`@${handle}`)
    await page.getByLabel('Password').fill('wrong')
    await press('Download my export')
    await expectText('Invalid identifier or password')
    await expectFitsPhone('moved')
    await page.getByLabel('Password').fill(password)
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      press('Download my export'),
    ])
    expect(readFileSync(await download.path()).includes('Left behind')).toBe(true)
  })

  test('breaks no policy, and contacts no other host', () => {
    expect(problems).toEqual([])
    expect([...ports]).toEqual([new URL(hosts.one.url).port])
  })
})
