import { readFileSync } from 'node:fs'
import { cliqueOwner } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { afterAll, describe, expect, test } from 'vitest'
import { demoPhoto } from '../../scripts/demo-data.mjs'
import { serveExample } from '../../scripts/serve-example.mjs'
import {
  PHONE,
  answer,
  enter,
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
import { hasBrowser, useBrowser } from '../support/browser.js'
import { storedIn } from '../support/browser-storage.js'
import { noteAt, updateWith } from '../support/documents.js'
import { useNetwork } from '../support/helpers.js'
import { keyboardOf } from '../support/keyboard.js'

/** The accounts whose bookmarks the operator refuses, and how often it has. */
const refusals = new Map()
const hooks = {
  beforeWrite({ owner, collection }) {
    if (!collection.endsWith('bookmark') || !refusals.has(owner)) return undefined
    refusals.set(owner, refusals.get(owner) + 1)
    return 'No bookmarks'
  },
}
const { accounts, hosts, plcUrl } = await useNetwork({
  homeHost: 'one',
  hosts: {
    one: { accounts: ['alice', 'erin', 'gus', 'hal', 'ida', 'kim'], pear: { hooks } },
    two: { accounts: ['carol'] },
    stock: { accounts: ['dave', 'fay', 'jon', 'lee'], pear: false },
  },
})
const { alice, carol, dave, erin, fay, gus, hal, ida, jon, kim, lee } = accounts
const app = await serveExample('trips', await freePort(), { plcUrl, homeHost: hosts.one.url })
afterAll(app.close)
const browser = await useBrowser()
const DESKTOP = { width: 1100, height: 680 }

const tab = (page, name) => page.getByRole('navigation').getByRole('link', { name })
const go = (page, name) => tab(page, name).click()
const eventually = (read) => expect.poll(read, { timeout: 30_000 })
const textsIn = (page, role, name) =>
  page.getByRole(role, { name }).locator('.text').allInnerTexts()
const debtsOn = async (page) =>
  (await page.getByRole('list', { name: 'Debts' }).locator('li').allInnerTexts())
    .map((text) =>
      text
        .replace(/\.\w+\.test|Settle/g, '')
        .replace(/\s+/g, ' ')
        .trim(),
    )
    .sort()
/** Without the others' cursors, which are drawn among the letters. */
const noteOn = (page) =>
  page.getByRole('textbox', { name: 'Note', exact: true }).evaluate((editor) => {
    const copy = editor.cloneNode(true)
    for (const caret of copy.querySelectorAll('.cm-ySelectionCaret')) caret.remove()
    return copy.textContent
  })

async function startTrip(account, name, options?) {
  const page = await signIn(await newDevice(browser, app.url, options), account)
  await page.getByLabel('New trip').fill(name)
  await page.keyboard.press('Enter')
  await page.getByRole('heading', { name }).waitFor()
  return page
}

async function join(inviter, account, role?, options?) {
  await go(inviter, 'People')
  const page = await newDevice(browser, await inviteLink(inviter, role), options)
  await press(await signIn(page, account), 'Join')
  await tab(page, 'Plan').waitFor()
  return page
}

async function spend(page, title, amount, receipt?, people = 3) {
  await go(page, 'Costs')
  await press(page, 'Add an expense')
  await eventually(() => page.getByRole('checkbox').count()).toBe(people)
  await page.getByLabel('What for').fill(title)
  await page.getByLabel('Amount').fill(amount)
  if (receipt)
    await page
      .getByLabel('Receipt', { exact: true })
      .setInputFiles({ name: 'a.png', mimeType: 'image/png', buffer: receipt })
  await expectFits(page, `trips-new-expense-${title}`)
  await press(page, 'Save')
  await page.getByRole('dialog').waitFor({ state: 'detached' })
}

async function typeInNote(page, key, text) {
  await page.getByRole('textbox', { name: 'Note', exact: true }).press(key)
  await page.keyboard.type(text)
}

test('the data logic of trips is under 200 lines', () => {
  const files = ['schema', 'data', 'money', 'order'].map((name) => `examples/trips/${name}.ts`)
  const code = files.map((file) => readFileSync(file, 'utf8')).join('')
  expect(code.split('\n').length).toBeLessThan(200)
})

describe.skipIf(!hasBrowser)('the trips app', () => {
  test('people on two Pear hosts and a stock one plan a trip, offline too', async () => {
    const founder = await startTrip(dave, 'Lisbon in May')
    for (const stop of ['Sintra', 'Alfama walk', 'Belém']) await enter(founder, 'New stop', stop)
    const onOne = await join(founder, alice, 'writer', { viewport: DESKTOP })
    const onTwo = await join(founder, carol, 'writer', { colorScheme: 'dark' })
    const pages = [founder, onOne, onTwo]
    for (const page of pages)
      await eventually(() =>
        page.getByRole('group', { name: 'Here now' }).getByRole('img').count(),
      ).toBe(2)
    await expectFits(founder, 'trips-people')

    await go(onOne, 'Notes')
    await enter(onOne, 'New note', 'Packing')
    await typeInNote(onOne, 'End', 'Sun cream')
    for (const page of pages) {
      await go(page, 'Notes')
      await eventually(() => noteOn(page)).toBe('Sun cream')
    }
    await typeInNote(founder, 'End', ', hats')
    await eventually(() => onTwo.locator('.cm-ySelectionInfo').allTextContents()).toContain(
      dave.handle,
    )
    await eventually(() => noteOn(onTwo)).toBe('Sun cream, hats')
    await expectFits(onTwo, 'trips-notes-dark')
    await spend(onOne, 'Flat', '300', demoPhoto())
    await go(onTwo, 'Costs')
    await onTwo.getByAltText('Receipt for Flat').waitFor()
    await founder.getByRole('img', { name: '1 unread' }).waitFor()

    for (const page of pages) await expectStatus(page, 'Synced')
    for (const page of pages) await page.context().setOffline(true)
    for (const page of pages) await page.reload()
    await onTwo.getByAltText('Receipt for Flat').waitFor()
    await spend(onTwo, 'Dinner', '60,00', demoPhoto())
    await go(onTwo, 'Notes')
    await eventually(() => noteOn(onTwo)).toBe('Sun cream, hats')
    await typeInNote(onTwo, 'Home', 'Passports. ')
    await eventually(() => noteOn(founder)).toBe('Sun cream, hats')
    await typeInNote(founder, 'End', ', a map')
    await go(founder, 'Chat')
    await enter(founder, 'Message', 'Who books the train?')
    await go(onOne, 'Plan')
    // The focus follows the stop, so the same key moves it again.
    await onOne.getByRole('button', { name: 'Move Sintra down' }).press('Enter')
    await eventually(() => textsIn(onOne, 'list', 'Stops')).toEqual([
      'Alfama walk',
      'Sintra',
      'Belém',
    ])
    await onOne.keyboard.press('Enter')
    const order = ['Alfama walk', 'Belém', 'Sintra']
    await eventually(() => textsIn(onOne, 'list', 'Stops')).toEqual(order)
    await go(founder, 'Plan')
    for (const page of pages) {
      await page.reload()
      await eventually(() => page.getByRole('status').innerText()).toMatch(/^Offline · \d+ unsent/)
    }
    await expectFits(founder, 'trips-plan-offline')

    for (const page of pages) await page.context().setOffline(false)
    for (const page of pages) await expectStatus(page, 'Synced')
    // He has read of the flat, on his first device.
    const second = await signIn(
      await newDevice(browser, app.url, { viewport: DESKTOP, colorScheme: 'dark' }),
      dave,
    )
    await second.getByRole('img', { name: '1 unread' }).waitFor()
    await expectFits(second, 'trips-home-desktop-dark')
    await second.getByRole('link', { name: /Lisbon/ }).click()
    await onOne.getByRole('img', { name: '2 unread' }).waitFor()
    for (const [index, page] of [...pages, second].entries()) {
      await go(page, 'Plan')
      await eventually(() => textsIn(page, 'list', 'Stops')).toEqual(order)
      await expectFits(page, `trips-plan-${index}`)
      await go(page, 'Costs')
      await eventually(() => debtsOn(page)).toEqual([
        'carol owes alice 60.00',
        'dave owes alice 120.00',
      ])
      await page.getByAltText('Receipt for Dinner').waitFor()
      await expectFits(page, `trips-costs-${index}`)
      await go(page, 'Notes')
      await eventually(() => noteOn(page)).toBe('Passports. Sun cream, hats, a map')
      await go(page, 'Chat')
      await eventually(async () => (await textsIn(page, 'log', 'Messages')).sort()).toEqual([
        'New expense: Dinner, 60.00',
        'New expense: Flat, 300.00',
        'Who books the train?',
      ])
      await page.getByRole('img', { name: /unread/ }).waitFor({ state: 'detached' })
      await expectFits(page, `trips-chat-${index}`)
    }
    await go(onTwo, 'Costs')
    await answer(onTwo.locator('li', { hasText: /carol\S* owes/ }).getByRole('button'), 'accept')
    await go(onOne, 'Costs')
    await eventually(() => debtsOn(onOne)).toEqual(['dave owes alice 120.00'])

    for (const page of pages) await go(page, 'People')
    await answer(personRow(founder, carol).getByRole('button', { name: 'Hand over' }), 'accept')
    await answer(founder.getByRole('button', { name: 'Leave this trip' }), 'accept')
    await founder.getByText('Start one').waitFor()
    await expectAlert(second, 'You are no longer in “Lisbon in May”')
    await answer(onTwo.getByRole('button', { name: 'Delete this trip' }), 'accept')
    await expectAlert(onOne, 'You are no longer in “Lisbon in May”')
    expect(await carol.pear.listHomes()).toMatchObject([{ status: 'deleted' }])
  })

  test('a long chat opens, and a role holds against what was done offline', async () => {
    const owner = await startTrip(erin, 'Alps', { viewport: PHONE })
    await enter(owner, 'New stop', 'Hut')
    const clique = owner.url().split('#plan/')[1]
    for (let start = 0; start < 3000; start += 200) {
      const writes = Array.from({ length: 200 }, (_, index) => ({
        create: {
          collection: 'com.example.trip.message',
          clique,
          record: { text: `Message ${start + index}` },
        },
      }))
      await erin.pear.applyWrites(writes, { repo: cliqueOwner(clique) })
    }
    const member = await join(owner, fay)
    await member.getByRole('img', { name: '3000 unread' }).waitFor()
    await go(member, 'Chat')
    await eventually(async () => (await textsIn(member, 'log', 'Messages')).at(-1)).toBe(
      'Message 2999',
    )
    await press(member, 'Show earlier messages')
    await eventually(() => textsIn(member, 'log', 'Messages')).toHaveLength(200)
    await member.getByRole('img', { name: /unread/ }).waitFor({ state: 'detached' })

    await go(member, 'Plan')
    await member.context().setOffline(true)
    await reword(member, 'Edit Hut', 'Hotel')
    await erin.pear.addMembers(clique, [fay.did], 'reader')
    await member.context().setOffline(false)
    await expectAlert(
      member,
      '“Hotel” was not saved in “Alps”. You are not allowed to do that here.',
    )
    await eventually(() => textsIn(member, 'list', 'Stops')).toEqual(['Hut'])
    await member.getByLabel('New stop').waitFor({ state: 'detached' })
    await expectFits(member, 'trips-refused')
  })

  test('when two people act at once, nothing counts twice or is lost in silence', async () => {
    const owner = await startTrip(gus, 'Oslo')
    refusals.set(hal.did, 0)
    await go(owner, 'Notes')
    await enter(owner, 'New note', 'Ideas')
    await typeInNote(owner, 'End', 'Sauna')
    await expectStatus(owner, 'Synced')
    const member = await join(owner, hal)
    await spend(owner, 'Ferry', '100', undefined, 2)
    await go(member, 'Chat')
    await eventually(() => refusals.get(hal.did)).toBe(1)

    await go(member, 'Costs')
    await press(member, 'Edit Ferry')
    await press(owner, 'Edit Ferry')
    await owner.getByLabel('Amount').fill('300')
    await press(owner, 'Save')
    await member.getByText('300.00').waitFor({ state: 'attached' })
    await press(member, 'Save')
    await expectAlert(member, 'Someone has just changed it to “Ferry”, 300.00')
    await member.keyboard.press('Escape')

    await member.context().setOffline(true)
    for (const page of [owner, member])
      await answer(page.getByRole('button', { name: 'Settle' }), 'accept')
    // This device has never shown the note.
    await go(member, 'Notes')
    await eventually(() => noteOn(member)).toBe('Sauna')
    await typeInNote(member, 'End', ' and a swim')
    await go(owner, 'Notes')
    await answer(owner.getByRole('button', { name: 'Delete this note' }), 'accept')
    await expectStatus(owner, 'Synced')
    await member.context().setOffline(false)
    await expectAlert(
      member,
      '“Paid back”, 150.00 was not saved in “Oslo”. Someone has already noted “Paid back”, 150.00.',
    )
    await eventually(() => member.getByLabel('What you typed').inputValue()).toBe(' and a swim')
    await go(member, 'Costs')
    await member.getByText('Everyone is even').waitFor()
    await expectFits(member, 'trips-at-once')
    await expectStatus(member, '2 not saved')
    expect(refusals.get(hal.did)).toBe(1)
  })

  test('a deleted payment, a demotion and a deleted trip leave nobody misled', async () => {
    const owner = await startTrip(ida, 'Rome')
    const member = await join(owner, jon)
    const clique = member.url().split('#plan/')[1]
    const settle = (page) => answer(page.getByRole('button', { name: 'Settle' }), 'accept')
    await spend(owner, 'Bus', '20', undefined, 2)
    await go(member, 'Costs')
    await settle(member)
    await owner.getByText('Everyone is even').waitFor()
    await spend(owner, 'Tram', '40', undefined, 2)
    await eventually(() => debtsOn(member)).toEqual(['jon owes ida 20.00'])
    await member.context().setOffline(true)
    await member.reload()
    await settle(member)
    await press(owner, 'Edit Paid back')
    await answer(owner.getByRole('button', { name: 'Delete this expense' }), 'accept')
    await eventually(() => debtsOn(owner)).toEqual(['jon owes ida 30.00'])
    await settle(owner)
    await owner.getByText('Everyone is even').waitFor()
    await expectStatus(owner, 'Synced')
    await member.context().setOffline(false)
    await expectAlert(member, 'Someone has already noted “Paid back”, 30.00.')
    await member.getByText('Everyone is even').waitFor()
    await press(member, 'Dismiss')
    await expectStatus(member, 'Synced')

    await member.context().setOffline(true)
    await member.reload()
    await spend(member, 'A long lunch in the shade by the river', '10', demoPhoto(), 2)
    await ida.pear.addMembers(clique, [jon.did], 'reader')
    await member.context().setOffline(false)
    await expectStatus(member, '1 not saved')
    // The device must have seen each role before it next goes offline.
    const add = member.getByRole('button', { name: 'Add an expense' })
    await add.waitFor({ state: 'detached' })
    await ida.pear.addMembers(clique, [jon.did], 'writer')
    await add.waitFor()
    await press(member, 'Try again')
    await owner.getByAltText('Receipt for A long lunch').waitFor()
    await expectFits(member, 'trips-payments')

    // Both delete one expense, and the second has nothing to be told.
    await member.context().setOffline(true)
    await member.reload()
    for (const page of [member, owner]) {
      await press(page, 'Edit Tram')
      await answer(page.getByRole('button', { name: 'Delete this expense' }), 'accept')
      await page.getByRole('dialog').waitFor({ state: 'detached' })
    }
    await expectStatus(owner, 'Synced')
    await member.context().setOffline(false)
    await expectStatus(member, 'Synced')

    await go(member, 'Plan')
    await enter(member, 'New stop', 'Forum')
    await eventually(() => textsIn(member, 'list', 'Stops')).toEqual(['Forum'])
    await expectStatus(member, 'Synced')
    await member.context().setOffline(true)
    await member.reload()
    await enter(member, 'New stop', 'A long walk along the old road, out to the aqueducts')
    await expectFits(member, 'trips-long-stop')
    await ida.pear.deleteHome(cliqueOwner(clique))
    await member.context().setOffline(false)
    await expectStatus(member, 'A group was deleted · 1 unsent')
  })

  test('a whole trip is planned by keyboard, and the focus is never lost', async () => {
    const founder = await signIn(await newDevice(browser, app.url, { viewport: DESKTOP }), lee)
    const keys = keyboardOf(founder)
    const stops = () => textsIn(founder, 'list', 'Stops')
    await keys.fill('New trip', 'Oslo\n')
    await founder.getByRole('heading', { name: 'Oslo' }).waitFor()
    await keys.press('Rename this trip')
    await keys.fill('Text', 'Bergen\n')
    await founder.getByRole('heading', { name: 'Bergen' }).waitFor()

    for (const stop of ['Fjord', 'Market', 'Rain']) {
      await keys.fill('New stop', `${stop}\n`)
      await eventually(stops).toContain(stop)
    }
    await keys.press('Move Market up')
    await keys.press('Edit Fjord')
    await keys.fill('Text', 'Fjord cruise\n')
    await keys.press('Remove Rain')
    await eventually(stops).toEqual(['Market', 'Fjord cruise'])

    await keys.follow('People')
    await keys.press('Make an invite link')
    await keys.reach(founder.getByLabel('Invite link'))
    const link = await founder.getByLabel('Invite link').inputValue()
    expect(link).toContain(`${app.url}#join/`)
    const friend = await signIn(await newDevice(browser, link), kim)
    // Playwright intercepts the dialog only a while after the first listener, and a key can come sooner.
    friend.on('filechooser', () => {})
    const friendsKeys = keyboardOf(friend)
    await friendsKeys.press('Join')
    await friendsKeys.follow('Costs')
    await friendsKeys.press('Add an expense')
    await eventually(() => friend.getByRole('checkbox').count()).toBe(2)
    await friendsKeys.fill('What for', 'Tickets')
    await friendsKeys.fill('Amount', '40')
    await friendsKeys.reach(friend.getByRole('checkbox', { name: kim.handle }))
    await friend.keyboard.press('Space')
    await friendsKeys.reach(friend.getByLabel('Receipt', { exact: true }))
    const [chooser] = await Promise.all([
      friend.waitForEvent('filechooser'),
      friend.keyboard.press('Space'),
    ])
    await chooser.setFiles({ name: 'a.png', mimeType: 'image/png', buffer: demoPhoto() })
    await friendsKeys.press('Save')

    await keys.follow('Costs')
    await eventually(() => debtsOn(founder)).toEqual(['lee owes kim 40.00'])
    await keys.press('Receipt for Tickets')
    await founder.keyboard.press('Escape')
    await keys.press('Settle')
    await founder.getByText('Everyone is even').waitFor()
    await keys.press('Edit Tickets')
    await keys.press('Delete this expense')
    await eventually(() => debtsOn(founder)).toEqual(['kim owes lee 40.00'])

    await keys.follow('Chat')
    await keys.fill('Message', 'Bring boots\n')
    await friendsKeys.follow('Chat')
    await friendsKeys.reach(friend.getByRole('log'))
    await friend.getByText('Bring boots').waitFor()

    await keys.follow('Notes')
    await keys.fill('New note', 'Packing\n')
    await keys.fill('Note', 'Boots')
    await friendsKeys.follow('Notes')
    await eventually(() => noteOn(friend)).toBe('Boots')
    // Tab leaves the editor.
    await keys.press('Delete this note')
    await friend.getByText('A note is a page').waitFor()

    await keys.follow('People')
    await keys.reach(personRow(founder, kim).getByLabel('Role'))
    await friendsKeys.follow('People')
    for (const key of ['ArrowDown', 'Home']) await founder.keyboard.press(key)
    expect(await personRow(friend, kim).innerText()).toContain('Can edit')
    await keys.press('Change role')
    await eventually(() => personRow(friend, kim).innerText()).toContain('Can view')
    await keys.press('Hand over')
    await keys.press('Leave this trip')
    await founder.getByText('Start one').waitFor()
    await keys.press('Sign out')
    await keys.reach(founder.getByLabel('Your handle'))
    await friendsKeys.press('Delete this trip')
    await friend.getByText('Start one').waitFor()
    await friendsKeys.reach(friend.getByLabel('New trip'))
  })

  test('the field stays in sight as stops are added, and a double press skips no warning', async () => {
    const page = await startTrip(lee, 'Paris')
    const other = await page.context().newPage()
    await other.goto(page.url())
    const isInSight = () =>
      page.getByLabel('New stop').evaluate((field) => {
        const { x, y } = field.getBoundingClientRect()
        return document.elementFromPoint(x + 20, y + 20) === field
      })
    for (let i = 0; i < 12; i++) await enter(page, 'New stop', `Stop ${i}`)
    await eventually(() => textsIn(page, 'list', 'Stops')).toHaveLength(12)
    await eventually(isInSight).toBe(true)

    await press(page, 'Edit Stop 0')
    await page.getByLabel('Text', { exact: true }).fill('Mine')
    await reword(other, 'Edit Stop 0', 'Theirs')
    await eventually(() => page.locator('ol .text').first().textContent()).toBe('Theirs')
    await page.getByRole('button', { name: 'Save' }).dblclick()
    await expectAlert(page, 'Someone has just changed it to “Theirs”')
    expect(await page.locator('ol .text').first().textContent()).toBe('Theirs')
  })

  test('when a host loses a part of a note, the text can still be copied', async () => {
    const page = await startTrip(kim, 'Porto')
    await go(page, 'Notes')
    await enter(page, 'New note', 'Packing')
    await page.getByRole('button', { name: 'Packing' }).waitFor()
    await expectStatus(page, 'Synced')
    const clique = new URL(page.url()).hash.split('notes/')[1]
    const collection = 'com.example.trip.note'
    const notes = async () =>
      (await kim.pear.listRecords({ collection, subjects: [cliqueOwner(clique)] })).records
    await eventually(notes).toHaveLength(1)
    const note = noteAt((await notes())[0].uri)
    await note.append(kim, updateWith('Boots'))
    await eventually(() => noteOn(page)).toBe('Boots')
    await eventually(async () => (await storedIn(page)).join()).toContain('Boots')
    await go(page, 'Plan')
    // The app is closed meanwhile, so that it is the next visit that finds out.
    const url = page.url()
    await page.goto('about:blank')
    expect((await note.compact(kim, updateWith('Old'))).status).toBe(200)
    await page.goto(url)
    await expectAlert(page, '“Packing” has gone back')
    await go(page, 'Notes')
    await eventually(() => noteOn(page)).toBe('Old')
    expect(await page.getByLabel('What you last saw').inputValue()).toBe('Boots')
    await expectFits(page, 'trips-note-rescued')
    await press(page, 'Dismiss')
    await page.getByRole('alert').waitFor({ state: 'detached' })
  })

  test('a stop is dragged to another place with the mouse', async () => {
    const page = await startTrip(kim, 'Rome', { viewport: DESKTOP })
    for (const stop of ['Forum', 'Pantheon', 'Trevi']) await enter(page, 'New stop', stop)
    expect(await textsIn(page, 'list', 'Stops')).toEqual(['Forum', 'Pantheon', 'Trevi'])
    await page.getByText('Forum').dragTo(page.getByText('Trevi'))
    await eventually(() => textsIn(page, 'list', 'Stops')).toEqual(['Pantheon', 'Trevi', 'Forum'])
    await page.getByText('Trevi').dragTo(page.getByText('Pantheon'))
    await eventually(() => textsIn(page, 'list', 'Stops')).toEqual(['Trevi', 'Pantheon', 'Forum'])
  })
})
