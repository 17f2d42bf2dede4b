// What the console says of people is compared with what the API then lets them do.
import { readFileSync } from 'node:fs'
import { splitRecordUri } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { expectFitsPhone, openConsole } from '../support/console.js'
import { bytesOf, inMs, newCollection, outcome, reads, useNetwork } from '../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  hosts: { one: { accounts: ['alice', 'bob', 'carol'] }, two: { accounts: ['dan'] } },
})
const { alice, bob, carol, dan } = accounts
const { pear } = alice
const browser = await useBrowser()
const ui = hasBrowser && (await openConsole(browser, hosts.one, alice))
const family = await pear.createClique({ name: 'Family', members: [bob.did, carol.did] })
const HOUR = 3_600_000

async function note(text, grantees = [], collection = newCollection()) {
  const { uri } = await pear.createRecord({ collection, record: { text }, grantees })
  return { uri, collection }
}
const visitRecord = (uri) => ui.visit('records', ...Object.values(splitRecordUri(uri)))
const visitCollection = (collection) => ui.visit('records', alice.did, collection)

async function abilityOf(who, uri) {
  if ((await reads(who, uri)) !== 'ok') return 'none'
  return (await outcome(who.pear.patchRecord(uri, { set: { seen: true } }))) === 'ok'
    ? 'change'
    : 'read'
}

/** On a record's page: the page and the API both give each person this ability. */
async function expectAccess(uri, expected) {
  for (const [name, ability] of Object.entries(expected)) {
    const who = accounts[name]
    const said = async () => {
      const text = await ui.region('Who has access').innerText()
      if (text.includes('…') || !text.includes('The owner')) return 'loading'
      const [line = 'No access'] = text.split(`@${who.handle}\n`)[1]?.trim().split('\n') ?? []
      if (line.startsWith('No access')) return 'none'
      return line.startsWith('Can read, change')
        ? 'change'
        : line.startsWith('Can read')
          ? 'read'
          : line
    }
    await expect.poll(said, { message: name }).toBe(ability)
    expect(await abilityOf(who, uri), name).toBe(ability)
  }
}

describe.skipIf(!hasBrowser)('the console', () => {
  const { page, region, row, press, open, visit, expectText, answer } = ui || {}

  test('shows that a deny on a collection yields to a record, and that Block does not', async () => {
    const { uri, collection } = await note('Holiday plans', [family])
    await pear.addPermission({ collection, grantees: [bob.did], effect: 'deny' })
    await visitCollection(collection)
    await expectText(
      'No access, except to records that are shared singly',
      row('Who has access', bob.handle),
    )
    await visitRecord(uri)
    await expectAccess(uri, { bob: 'read', carol: 'read', dan: 'none' })
    expect(await page.locator('main').innerText()).not.toMatch(/block/i)

    await open(`@${bob.handle}`)
    await expectText(
      /Holiday plans.*\s+Can read\s+The record is shared with Family/,
      region('What they can reach'),
    )
    await expectText(/Family\s+Reader/, region('Their cliques'))
    await expectText(`@${bob.handle} read Holiday plans`, region('Log'))
    await expectFitsPhone(page, 'person')
    await page.getByRole('button', { name: 'Block' }).press('Enter')
    await expectText('Blocked. This account can reach nothing')
    await visitRecord(uri)
    await expectAccess(uri, { bob: 'none', carol: 'read' })

    await open('People')
    await expectText(carol.handle, region('In shares and cliques'))
    await expectFitsPhone(page, 'people')
    const games = await pear.createClique({ name: 'Games', members: [bob.did] })
    await open(`@${bob.handle}`, region('Blocked'))
    await press('Remove them from it', row('Cliques that unblocking gives back', 'Games'))
    await expect.poll(() => row('Cliques that unblocking gives back', 'Games').count()).toBe(0)
    expect(await answer(true, 'Unblock, and give back all their access')).toMatch(
      'get back every share',
    )
    await expectText('Holiday plans', region('What they can reach'))
    expect(await reads(bob, uri)).toBe('ok')
    expect((await pear.getClique(games)).members).toHaveLength(1)
    await pear.deleteClique(games)
  })

  test("shows that a clique's exception beats a person's share, and lifts only that exception", async () => {
    const { uri, collection } = await note('Surprise party')
    const other = await note('Diary', [], collection)
    await pear.addPermission({ collection, grantees: [carol.did] })
    await pear.addPermission({ collection, grantees: [bob.did], effect: 'deny' })
    await pear.addPermission({ uri, grantees: [family], effect: 'deny' })
    await visitRecord(uri)
    await expectAccess(uri, { bob: 'none', carol: 'none' })
    await expectText('The record has an exception for Family', row('Who has access', carol.handle))
    await expectFitsPhone(page, 'overlap')
    await expectText('Undo it on the page of the collection', row('Shares', bob.handle))
    expect(await row('Shares', bob.handle).getByRole('button').count()).toBe(0)

    await row('Shares', 'Family')
      .getByRole('button', { name: 'Remove this exception' })
      .press('Enter')
    await expectAccess(uri, { carol: 'read', bob: 'none' })
    // The button has gone with its row, and the keyboard has kept its place.
    await expect.poll(() => region('Shares').locator(':focus').count()).toBe(1)
    await press('Keep out of this record', row('Who has access', carol.handle))
    await expectAccess(uri, { carol: 'none' })
    expect([await reads(carol, other.uri), await reads(bob, other.uri)]).toEqual([
      'ok',
      'Forbidden',
    ])
  })

  test('shows the role that members really have, and an end only where access ends', async () => {
    const { uri, collection } = await note('Recipes')
    const cooks = await pear.createClique({ name: 'Cooks', members: [bob.did] })
    await pear.addMembers(cooks, [dan.did], 'writer')
    await pear.addPermission({ uri, grantees: [cooks], role: 'writer' })
    await pear.addPermission({ collection, grantees: [carol.did] })
    await pear.addPermission({ uri, grantees: [carol.did], expiresAt: inMs(HOUR) })
    await visitRecord(uri)
    await expectAccess(uri, { bob: 'read', dan: 'change', carol: 'read' })
    expect(await row('Who has access', carol.handle).innerText()).not.toMatch('until')

    await pear.addPermission({ uri, grantees: [carol.did], role: 'writer', expiresAt: inMs(HOUR) })
    await pear.addPermission({ collection, grantees: ['anyone'] })
    await visitRecord(uri)
    await expectAccess(uri, { carol: 'change' })
    await expectText(/until .*; after that: can read/, row('Who has access', carol.handle))
    await expectText(/Anyone else who is signed in\s+Can read/)
    expect(await region('Who has access').innerText()).not.toMatch('Nobody else')
    await press('Undo this share', row('Shares', carol.handle).first())
    await expectAccess(uri, { carol: 'read' })
    await pear.removePermission({ collection, grantees: ['anyone'] })
  })

  test("undoing a collection's share leaves those of its records, and a replacement asks first", async () => {
    const { uri, collection } = await note('Milk', [family])
    const other = await note('Private', [], collection)
    await visitCollection(collection)
    await page.getByLabel('Or a clique').selectOption(family)
    await page.getByLabel('Expires').selectOption('In an hour')
    await press('Share')
    await expectText(/Can read until/, row('Who has access', bob.handle))
    await press('Undo this share', row('Shares', 'all of'))
    await expectText('Nobody else has the whole collection')
    expect([await reads(bob, uri), await reads(bob, other.uri)]).toEqual(['ok', 'Forbidden'])

    await visitRecord(uri)
    await page.getByLabel('Or a clique').selectOption(family)
    await page.getByLabel('Expires').selectOption('In an hour')
    expect(await answer(false, 'Share')).toMatch('replaces 1 earlier')
    expect((await Array.fromAsync(pear.permissions({ uri })))[0].expiresAt).toBeUndefined()
  })

  test("asks before undoing a record's share gives someone more", async () => {
    for (const grantee of [bob.did, family, 'anyone']) {
      const { uri, collection } = await note('Will', [grantee])
      await pear.addPermission({ collection, grantees: [bob.did], role: 'writer' })
      await visitRecord(uri)
      expect(await answer(false, 'Undo this share')).toMatch('change or delete it')
      await expectAccess(uri, { bob: 'read' })
      await answer(true, 'Undo this share')
      await expectAccess(uri, { bob: 'change' })
    }
  })

  test('asks before removing a member gives them more', async () => {
    const clique = await pear.createClique({ name: 'Heirs', members: [bob.did] })
    const { uri, collection } = await note('Deed', [clique])
    await pear.addPermission({ collection, grantees: [bob.did], role: 'writer' })
    await visit('clique', clique)
    expect(await answer(false, 'Remove')).toMatch('change or delete 1 record,')
    expect(await abilityOf(bob, uri)).toBe('read')
    await answer(true, 'Remove')
    await expect.poll(() => abilityOf(bob, uri)).toBe('change')
  })

  test('says that a blocked person still lets others in through cliques that they manage', async () => {
    const own = await bob.pear.createClique({ name: 'Pals', members: [alice.did] })
    const managed = await carol.pear.createClique({ name: 'Choir', members: [alice.did] })
    await carol.pear.addMembers(managed, [bob.did], 'manager')
    const joined = await carol.pear.createClique({ name: 'Gym', members: [alice.did, bob.did] })
    const { uri } = await note('Address', [own, managed, joined])
    await pear.setBlocked(bob.did, true)
    await bob.pear.addMembers(own, [dan.did])
    expect(await reads(dan, uri)).toBe('ok')
    await visit('person', bob.did)
    await expectText('They manage Choir', region('Standing'))
    await expectFitsPhone(page, 'blocked-manager')
    expect(await region('Standing').innerText()).not.toMatch('Gym')
    await open(`Pals (by @${bob.handle})`)
    await press('Undo this share', region('What it opens of yours'))
    await expect.poll(() => reads(dan, uri)).toBe('Forbidden')
    await pear.setBlocked(bob.did, false)
  })

  test('stores no share for someone who is blocked', async () => {
    const { uri } = await note('New number')
    await pear.setBlocked(bob.did, true)
    await visitRecord(uri)
    await page.getByLabel('Share with a handle').fill(bob.handle)
    await press('Share')
    await expectText('is blocked, so nothing was shared')
    await pear.setBlocked(bob.did, false)
    expect(await reads(bob, uri)).toBe('Forbidden')
  })

  test('names a clique that can add records to a collection, even once that is deleted', async () => {
    const { collection } = await note('Rota')
    const clique = await pear.createClique({ name: 'Flat', collections: [collection] })
    await pear.addMembers(clique, [bob.did], 'contributor')
    await visitCollection(collection)
    await expectText('in Flat can add records here', region('Who has access'))
    expect(await answer(true, 'Delete this collection')).toMatch('1 clique can still add records')
    await expectText('There are no records here')
    const record = { text: 'Bins' }
    expect(await outcome(bob.pear.createRecord({ clique, collection, record }))).toBe('ok')
  })

  test('asks before a restore that loses the present value', async () => {
    const { uri, collection } = await note('First')
    await pear.configureCollection({ collection, keepVersions: 2 })
    await pear.putRecord({ uri, record: { text: 'Second' } })
    await pear.configureCollection({ collection, keepVersions: 0 })
    await visitRecord(uri)
    expect(await answer(false, 'Restore')).toMatch('lost for good')
    expect((await pear.getRecord(uri)).value.text).toBe('Second')
    await answer(true, 'Restore')
    await page.getByRole('heading', { name: 'First' }).waitFor()
  })

  test("a clique's page lists what it opens, keeps a manager's role, and asks before it lets anyone in", async () => {
    const clique = await pear.createClique({ name: 'Board' })
    await pear.addMembers(clique, [bob.did], 'manager')
    await pear.addMembers(await pear.createClique({ name: 'Staff' }), [clique])
    await pear.createInvite(clique)
    await note('Minutes', [clique])
    const { uri } = await note('Complaint')
    await pear.addPermission({ uri, grantees: [clique], effect: 'deny' })
    await open('Cliques')
    await expectText('1 open invite link', row('Cliques', 'Board'))
    await open('Board')
    await expectText('Share of Minutes with Board', region('What it opens of yours'))
    await expectText('Its members are also in Staff')
    await page.getByLabel('Add members').fill(bob.handle)
    await press('Add')
    await expectText('was already a member')
    await expectFitsPhone(page, 'clique-opens')
    expect(await answer(false, 'Remove')).toMatch('1 exception')
    await press('Delete this clique')
    await expectText(/cannot be deleted while .* 1 exception/)
    expect(await outcome(pear.deleteClique(clique))).toBe('CliqueInUse')
    await pear.removePermission({ uri, grantees: [clique], effect: 'deny' })
    expect(await answer(false, 'Delete this clique')).toMatch(/2 members.*1 share/)
    expect((await bob.pear.getClique(clique)).role).toBe('manager')
  })

  test("keeps a muted person's clique in sight, and names a clique that was joined meanwhile", async () => {
    await open('Cliques')
    await expectText('Family')
    const clique = await bob.pear.createClique({ name: 'Band', members: [alice.did, carol.did] })
    const { uri } = await note('Set list', [clique])
    await visitRecord(uri)
    await expectText(`shared with Band (by @${bob.handle})`)
    await pear.setMuted(bob.did, true)
    await open('Cliques')
    await open(`Band (by @${bob.handle})`)
    await expectText(carol.handle, region('Members'))
    expect(await reads(carol, uri)).toBe('ok')
    await press('Undo this share')
    await expect.poll(() => reads(carol, uri)).toBe('Forbidden')
  })

  test('tells apart cliques with one name or none, and refuses a blank name', async () => {
    for (const name of ['Twins', 'Twins', ' ']) await pear.createClique({ name })
    await visit('cliques')
    await expectText(/Unnamed clique #/)
    await expect
      .poll(
        async () => new Set(await page.getByRole('link', { name: /^Twins/ }).allInnerTexts()).size,
      )
      .toBe(2)
    await page.getByLabel('Name').fill('  ')
    await press('Create')
    await expectText('Give the clique a name')
  })

  test('finds a share on one record of thirty, and one on an empty collection', async () => {
    const [collection, empty] = [newCollection(), newCollection()]
    await pear.applyWrites(
      Array.from({ length: 30 }, (_, n) => ({
        create: { collection, record: { text: `Page ${n}` }, grantees: n === 17 ? [dan.did] : [] },
      })),
    )
    await pear.addPermission({ collection: empty, grantees: [dan.did] })
    await open('Your data')
    await open(empty)
    await expectText('Can read', row('Who has access', dan.handle))
    await visitCollection(collection)
    await expectText(`Share of Page 17 with @${dan.handle}`, region('Shares'))
    await open('People')
    await page.getByLabel('Find anyone').fill(dan.did)
    await page.keyboard.press('Enter')
    await expectText('Page 17', region('What they can reach'))
    await expectText(`The collection ${empty}\nCan read`, region('What they can reach'))
  })

  test('deletes a record and a collection, and restores or erases what was deleted', async () => {
    const { uri, collection } = await note('Old letter', [bob.did])
    const other = await note('Receipt', [], collection)
    await pear.configureCollection({ collection, keepVersions: 3 })
    await pear.addPermission({ collection, grantees: [carol.did] })
    await visitRecord(uri)
    expect(await answer(true, 'Delete this record')).toMatch('can be restored')
    await expectText('This record is deleted')
    expect(await page.locator('main:focus').count()).toBe(1)
    await open(collection)
    await expectText('Old letter', region('Deleted records'))
    await expectFitsPhone(page, 'deleted')
    await press('Restore', row('Deleted records', 'Old letter'))
    await expectText('Old letter', region('Records'))
    expect([await reads(carol, uri), await reads(bob, uri)]).toEqual(['ok', 'Forbidden'])

    expect(await answer(false, 'Delete this collection')).toMatch(/2 records.*1 share/)
    expect(await reads(alice, other.uri)).toBe('ok')
    await answer(true, 'Delete this collection')
    await answer(true, 'Erase for good', row('Deleted records', 'Receipt'))
    await expect
      .poll(() => Array.fromAsync(pear.deletedRecords({ collection })))
      .toMatchObject([{ uri }])
    expect(await reads(alice, other.uri)).toBe('RecordNotFound')
    expect(await Array.fromAsync(pear.permissions({ collection }))).toEqual([])
  })

  test("returns a member's deleted record to its clique only with the button that says so", async () => {
    const collection = newCollection()
    await pear.configureCollection({ collection, keepVersions: 3 })
    const clique = await pear.createClique({ name: 'Shopping', collections: [collection] })
    await pear.addMembers(clique, [bob.did], 'writer')
    const { uri } = await bob.pear.createRecord({ clique, collection, record: { text: 'Eggs' } })
    await bob.pear.deleteRecord(uri)
    await open('Your data')
    await open(collection)
    await expectText(`Deleted by @${bob.handle}`, row('Deleted records', 'Eggs'))
    await press('Restore and share with Shopping')
    await open('Eggs', region('Records'))
    await expectAccess(uri, { bob: 'change', carol: 'none' })
  })

  test('pages through more people than one answer holds, and leaves none out', async () => {
    const letters = 'abcdefghijkl'
    const dids = [...letters].flatMap((a) =>
      [...letters].map((b) => `did:plc:${(a + b).repeat(12)}`),
    )
    const clique = await pear.createClique({ name: 'Crowd', members: dids.slice(0, 100) })
    await pear.addMembers(clique, dids.slice(100, 110))
    await visitRecord((await note('Notice', [clique])).uri)
    const rows = () => region('Who has access').getByRole('listitem').count()
    for (const shown of [50, 100]) {
      await expect.poll(rows).toBe(shown)
      await press('Show more', region('Who has access'))
    }
    await expect.poll(rows).toBe(111)
    await pear.deleteClique(clique)
  })

  test('reads nested values, saves a PDF, and shows uploaded markup only as text', async () => {
    const markup = '<svg onload="document.title=1"><script>document.title=1</script></svg>'
    const record = {
      trip: { title: 'Alps', stops: [{ town: 'Chur', nights: 2 }] },
      ticket: await pear.uploadBlob(bytesOf('%PDF-1.4 ticket'), 'application/pdf'),
      map: await pear.uploadBlob(bytesOf(markup), 'image/svg+xml'),
      site: await pear.uploadBlob(bytesOf(`${markup} `), 'text/html'),
    }
    await visitRecord((await pear.createRecord({ collection: newCollection(), record })).uri)
    await expectText(/town\s+Chur/)
    const field = (type) => page.locator('dd').filter({ hasText: type })
    const saved = async (type) =>
      (await Promise.all([page.waitForEvent('download'), press('Download', field(type))]))[0]
    const pdf = await saved('application/pdf')
    expect(pdf.suggestedFilename()).toMatch(/\.pdf$/)
    expect(readFileSync(await pdf.path(), 'utf8')).toBe('%PDF-1.4 ticket')
    for (const type of ['image/svg+xml', 'text/html']) {
      await press('Show as text', field(type))
      await expectText(markup, field(type))
      // Opened by its address, the file is saved again, and is never a page of this origin.
      const url = (await saved(type)).url()
      await Promise.all([
        page.waitForEvent('download'),
        page.evaluate((to) => location.assign(to), url),
      ])
    }
    await expectFitsPhone(page, 'nested')
    expect(await page.locator('main svg, main script, main img').count()).toBe(0)
    expect(await page.title()).toBe('Pear')
  })

  test('words the log for a person, and filters it by person and record', async () => {
    const clique = await pear.createClique({ name: 'Hikers' })
    await carol.pear.acceptInvite((await pear.createInvite(clique)).invite)
    const { uri } = await note('Route', [clique, bob.did])
    for (const who of [bob, carol]) await who.pear.getRecord(uri)
    await pear.removePermission({ uri, grantees: [bob.did] })
    await pear.deleteClique(clique)
    await open('Log')
    await expectText(`@${carol.handle} joined Hikers (deleted)`)
    await expectText(`You undid a share of Route with @${bob.handle}`)
    await open('Only this record', row('Log', 'read Route'))
    await expectText('About Route')
    await page.getByLabel('Only this person').fill(carol.handle)
    await page.keyboard.press('Enter')
    await expect
      .poll(() => region('Log').getByRole('listitem').allInnerTexts())
      .toEqual([expect.stringMatching(`^@${carol.handle} read Route`)])
    await expectFitsPhone(page, 'log-filtered')
  })

  test('says that an action failed while offline', async () => {
    const { uri } = await note('Tickets', [bob.did])
    await visitRecord(uri)
    await expectAccess(uri, { bob: 'read' })
    await row('Shares', bob.handle).waitFor()
    await page.context().setOffline(true)
    await press('Undo this share')
    await expectText('The server did not answer. Check your connection')
    await page.context().setOffline(false)
    await expectAccess(uri, { bob: 'read' })
  })

  test("lists the members of another host's clique, and says when that host is down", async () => {
    const clique = await dan.pear.createClique({ name: 'Abroad', members: [alice.did] })
    const { uri } = await note('Postcard', [clique])
    await visitRecord(uri)
    await expectAccess(uri, { dan: 'read' })
    await open(`Abroad (by @${dan.handle})`)
    await expectText(dan.handle, region('Members'))
    await open('Your data')
    await hosts.two.stop()
    await visitRecord(uri)
    await expectText(
      /may be incomplete. The server of .* is not answering/,
      region('Who has access'),
    )
    expect(await region('Who has access').innerText()).not.toMatch('Nobody else')
    await expectFitsPhone(page, 'host-down')
    await visit('person', carol.did)
    await expectText('may be incomplete', region('What they can reach'))
  })

  test('breaks no policy, and contacts no other host', () => {
    expect(ui.problems).toEqual([])
    expect([...ui.ports]).toEqual([new URL(hosts.one.url).port])
  })
})
