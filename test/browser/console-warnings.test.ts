// What the console says before an action is compared with what the API allows before and after it.
import { splitRecordUri } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { expectFitsPhone, openConsole } from '../support/console.js'
import { bytesOf, newCollection, outcome, reads, useNetwork } from '../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  hosts: { one: { accounts: ['alice', 'bob', 'carol'] }, two: { accounts: ['dan'] } },
})
const { alice, bob, carol, dan } = accounts
const { pear } = alice
const browser = await useBrowser()
const ui = hasBrowser && (await openConsole(browser, hosts.one, alice))

/** A record with these readers, in a collection with these writers. */
async function note(grantees, writers = []) {
  const collection = newCollection()
  const { uri } = await pear.createRecord({ collection, record: { text: 'Deed' }, grantees })
  for (const { did } of writers)
    await pear.addPermission({ collection, grantees: [did], role: 'writer' })
  return { uri, collection }
}
const visitRecord = (uri) => ui.visit('records', ...Object.values(splitRecordUri(uri)))
const changes = async (who, uri) =>
  (await outcome(who.pear.patchRecord(uri, { set: { seen: true } }))) === 'ok'

describe.skipIf(!hasBrowser)('the console', () => {
  const { page, region, row, press, open, visit, expectText, answer } = ui || {}

  /** The question names Bob and not Carol. A no changes nothing, and a yes raises only Bob. */
  async function expectRaisesBob(uri, button, within = page) {
    const question = await answer(false, button, within)
    expect(question).toMatch(`@${bob.handle} may then be able to change or delete 1 record,`)
    expect(question).not.toMatch(carol.handle)
    expect([await reads(carol, uri), await changes(bob, uri)]).toEqual(['ok', false])
    await answer(true, button, within)
    await expect.poll(() => changes(bob, uri)).toBe(true)
    expect(await changes(carol, uri)).toBe(false)
  }

  test.each(['itself', 'an outer clique'])(
    'asks before deleting a clique raises a role that is held down by %s',
    async (holder) => {
      const clique = await pear.createClique({ name: 'Heirs', members: [bob.did, carol.did] })
      const grantee = holder === 'itself' ? clique : await pear.createClique({ members: [clique] })
      const { uri } = await note([grantee], [bob])
      await visit('clique', clique)
      await expectRaisesBob(uri, 'Delete this clique')
      await page.waitForURL(/cliques$/)
    },
  )

  test('asks before un-nesting a clique raises a role', async () => {
    const inner = await pear.createClique({ name: 'Cousins', members: [bob.did, carol.did] })
    const outer = await pear.createClique({ name: 'Kin', members: [inner] })
    const { uri } = await note([outer], [bob])
    await visit('clique', outer)
    await expectRaisesBob(uri, 'Remove', row('Members', 'Cousins'))
  })

  test("asks before a manager's removal raises a role in the manager's own data", async () => {
    const clique = await carol.pear.createClique({ name: 'Choir', members: [bob.did] })
    await carol.pear.addMembers(clique, [alice.did], 'manager')
    const { uri } = await note([clique], [bob])
    await visit('clique', clique)
    await expectRaisesBob(uri, 'Remove', row('Members', bob.handle))
  })

  test.each([
    ['this host', carol],
    ['another host', dan],
  ])('asks before leaving a clique on %s, and then shows its share as closed', async (_, owner) => {
    const members = [alice.did, bob.did, carol.did]
    const clique = await owner.pear.createClique({ name: 'Band', members })
    const { uri } = await note([clique], [bob])
    await visitRecord(uri)
    await expectText('with Band', region('Shares'))
    expect(await region('Shares').innerText()).not.toMatch('Opens nothing')
    await visit('clique', clique)
    await expectRaisesBob(uri, 'Leave this clique')
    await page.waitForURL(/cliques$/)

    await visitRecord(uri)
    await expectText(
      new RegExp(`a clique that you are not in \\(by @${owner.handle}\\)\\s+Opens nothing now`),
      region('Shares'),
    )
    expect(await reads(carol, uri)).toBe('Forbidden')
    await expectFitsPhone(page, 'left-clique')
    await owner.pear.addMembers(clique, [alice.did])
    await expect.poll(() => reads(carol, uri)).toBe('ok')
    await visitRecord(uri)
    await expectText('with Band', region('Shares'))
    expect(await region('Shares').innerText()).not.toMatch('Opens nothing')
  })

  test('warns of no gain where the rule gives none', async () => {
    const clique = await pear.createClique({ name: 'Guests', members: [bob.did] })
    const { uri, collection } = await note([clique], [carol])
    await pear.addPermission({ collection, grantees: [bob.did] })
    await visit('clique', clique)
    expect(await answer(true, 'Delete this clique')).not.toMatch('change or delete')
    await page.waitForURL(/cliques$/)
    expect([await reads(bob, uri), await changes(bob, uri)]).toEqual(['ok', false])
  })

  test("asks before undoing a share lets an author change a record through anyone's role", async () => {
    const collection = newCollection()
    await pear.addPermission({ collection, grantees: ['anyone'], role: 'contributor' })
    const { uri } = await bob.pear.createRecord({ repo: alice.did, collection, record: {} })
    await pear.addPermission({ uri, grantees: [bob.did] })
    await visitRecord(uri)
    expect(await changes(bob, uri)).toBe(false)
    expect(await answer(true, 'Undo this share')).toMatch(`@${bob.handle} may be able to change`)
    await expect.poll(() => changes(bob, uri)).toBe(true)
  })

  test.each(['a person', 'a clique', 'anyone'])(
    "asks before a record's share with %s lowers a writer of the collection",
    async (kind) => {
      const clique = await pear.createClique({ members: [bob.did, carol.did] })
      const { uri } = await note([], [bob])
      await visitRecord(uri)
      await expectText(bob.handle, region('Who has access'))
      if (kind === 'a person') await page.getByLabel('Share with a handle').fill(bob.handle)
      else await page.getByLabel('Or a clique').selectOption(kind === 'anyone' ? kind : clique)
      expect(await answer(false, 'Share')).toMatch(
        new RegExp(`^@${bob.handle} may no longer be able to change or delete this record`),
      )
      expect(await changes(bob, uri)).toBe(true)
      await answer(true, 'Share')
      await expect.poll(() => changes(bob, uri)).toBe(false)
      expect(await reads(bob, uri)).toBe('ok')
    },
  )

  test('says that keeping someone out leaves a file open through another record', async () => {
    const collection = newCollection()
    const file = await pear.uploadBlob(bytesOf('scan'), 'text/plain')
    const create = () =>
      pear.createRecord({ collection, record: { pages: [{ file }] }, grantees: [bob.did] })
    const [first, second] = [await create(), await create()]
    const opens = () => outcome(bob.pear.getBlob(alice.did, file.ref.$link))
    for (const [{ uri }, result] of [
      [first, 'ok'],
      [second, 'Forbidden'],
    ]) {
      await visitRecord(uri)
      await expectText('can still open a file', region('Who has access'))
      expect(await answer(true, 'Keep out of this record')).toMatch('also in another record')
      await expectText('No access', row('Who has access', bob.handle))
      expect([await reads(bob, uri), await opens()]).toEqual(['Forbidden', result])
    }
    await expectFitsPhone(page, 'kept-out-file')
    await visitRecord((await note([bob.did])).uri)
    await page.getByRole('heading', { name: 'Deed' }).waitFor()
    expect(await region('Who has access').innerText()).not.toMatch('open a file')
  })

  test('blocks while listReach has not answered', async () => {
    const { uri } = await note([bob.did])
    await page.route(/listReach/, () => {})
    onTestFinished(async () => {
      await page.unroute(/listReach/)
      await pear.setBlocked(bob.did, false)
    })
    await Promise.all([page.waitForRequest(/listReach/), visit('person', bob.did)])
    await press('Block')
    await expectText('Blocked. This account can reach nothing')
    expect(await reads(bob, uri)).toBe('Forbidden')
  })

  test('lets a blocked member give up their place, which unblocking does not give back', async () => {
    const clique = await bob.pear.createClique({ name: 'Pals', members: [alice.did] })
    const collection = newCollection()
    const theirs = await bob.pear.createRecord({ collection, record: {}, grantees: [clique] })
    const { uri } = await note([clique])
    await bob.pear.setBlocked(alice.did, true)
    await visitRecord(uri)
    await open(`a clique that you are not in (by @${bob.handle})`)
    await press('Give up any place in it')
    await expectText('Sent.')
    expect(await page.locator('main').innerText()).not.toMatch(/block/i)
    await expectFitsPhone(page, 'outside-clique')
    await bob.pear.setBlocked(alice.did, false)
    expect([await reads(alice, theirs.uri), await reads(bob, uri)]).toEqual([
      'Forbidden',
      'Forbidden',
    ])
    expect(ui.problems).toEqual([])
  })
})
