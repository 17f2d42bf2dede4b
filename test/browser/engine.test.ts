// What only a real browser shows of the engine: its tabs, its storage, its connections and React.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { build } from 'esbuild'
import { createElement } from 'react'
import { renderToString } from 'react-dom/server'
import { afterAll, describe, expect, onTestFinished, test } from 'vitest'
import { SOCKET_PATH } from '../../src/protocol/direct.js'
import { storedIn } from '../support/browser-storage.js'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { Summary } from '../support/engine-page.js'
import { newCollection, useNetwork } from '../support/helpers.js'
import { ROOT } from '../support/process.js'
import { startRealTabs } from '../support/real-tabs.js'

/** In the page. */
declare const app: typeof import('../support/engine-page.js')

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'] }, stock: { accounts: ['carol'], pear: false } },
})
const { alice, bob, carol } = accounts
const browser = await useBrowser('--enable-automation')

const [script] = (
  await build({
    entryPoints: [join(ROOT, 'test/support/engine-page.tsx')],
    jsx: 'automatic',
    globalName: 'app',
    bundle: true,
    write: false,
  })
).outputFiles
const server = createServer((req, res) => {
  if (req.url === '/app.js') res.setHeader('content-type', 'text/javascript').end(script.text)
  else
    res.end(
      '<!doctype html><meta charset="utf-8"><div id="root"></div><script src="app.js"></script>',
    )
})
await once(server.listen(0, '127.0.0.1'), 'listening')
afterAll(() => server.close().closeAllConnections())
const origin = `http://127.0.0.1:${server.address().port}`
const socketUrl = hosts.main.url.replace('http', 'ws') + SOCKET_PATH

const eventually = (page, read) => expect.poll(() => page.evaluate(read), { interval: 20 })
const textsAt = async (owner, collection) =>
  (await owner.pear.listRecords({ collection })).records.map(({ value }) => value.text)

async function newPage(context?) {
  if (!context) {
    context = await browser.newContext()
    onTestFinished(() => context.close())
  }
  const page = await context.newPage()
  await page.goto(origin)
  return page
}

async function signIn(page, { did, host, agent }, collections, options = {}) {
  const login = { did, url: host.url, token: agent.session.accessJwt }
  await page.evaluate((args) => app.open(...args), [login, collections, { plcUrl, ...options }])
  await eventually(page, () => app.pear.status).toBe('live')
  return page
}

describe.skipIf(!hasBrowser)('tabs', () => {
  test('after each of 24 switches the tab in sight leads alone, and hears of a change', async () => {
    const collection = newCollection()
    const { newTab } = await startRealTabs(browser)
    const tabs = []
    for (let count = 0; count < 3; count++) {
      const tab = await newTab(origin)
      await eventually(tab, () => typeof app).toBe('object')
      tabs.push(await signIn(tab, alice, [collection]))
    }
    const lookAt = (tab) =>
      tab.evaluate(async () => {
        // Holding a lock is the only way for a page to learn its own id.
        const { held } = await navigator.locks.request('id', () => navigator.locks.query())
        const own = held.find(({ name }) => name === 'id').clientId
        const leaders = held.filter(
          ({ name, mode }) => name.startsWith('pear') && mode === 'exclusive',
        )
        return { isHidden: document.hidden, leads: leaders.map(({ clientId }) => clientId === own) }
      })
    const lookAtAll = () => Promise.all(tabs.map(lookAt))

    for (let turn = 0; turn < 24; turn++) {
      // Round and round, and then back and forth.
      const shown = tabs[turn % (turn < 12 ? 3 : 2)]
      await shown.evaluate(() => app.events.splice(0))
      await shown.activate()
      await eventually(shown, () => app.events).toEqual(
        expect.arrayContaining(['focus', 'visible']),
      )
      const wanted = tabs.map((tab) => ({ isHidden: tab !== shown, leads: [tab === shown] }))
      await expect.poll(lookAtAll, { interval: 20 }).toEqual(wanted)

      const text = `turn ${turn}`
      await bob.pear.createRecord({ collection, record: { text }, grantees: [alice.did] })
      for (const tab of tabs) await eventually(tab, () => app.texts()).toContain(text)
      expect(await lookAtAll()).toEqual(wanted)
    }
  })

  test('a tab with two collections shows no half of a transaction, while tabs with one take the lead', async () => {
    const both = [newCollection(), newCollection()]
    const create = (collection) => ({ create: { collection, record: {}, grantees: [alice.did] } })
    const pay = () => bob.pear.applyWrites(both.map(create))
    await pay()
    const { newTab } = await startRealTabs(browser)
    const tabs = []
    async function addTab(collections) {
      const tab = await newTab(origin)
      await eventually(tab, () => typeof app).toBe('object')
      tabs.push(await signIn(tab, alice, collections))
      return tab
    }
    const wide = await addTab(both)
    await wide.evaluate(() => {
      globalThis.seen = []
      for (const replica of app.replicas)
        replica.subscribe(() => globalThis.seen.push(app.replicas.map(({ list }) => list().length)))
    })

    for (const collection of both) await Promise.all([addTab([collection]), pay()])
    for (let turn = 0; turn < 12; turn++) await Promise.all([tabs[turn % 3].activate(), pay()])
    await eventually(wide, () => globalThis.seen.at(-1)).toEqual([15, 15])
    expect(await wide.evaluate(() => globalThis.seen.filter(([a, b]) => a !== b))).toEqual([])
  })

  test('a hidden tab takes over when the browser freezes the leader', async () => {
    const collection = newCollection()
    const { newTab } = await startRealTabs(browser)
    const tabs = []
    for (let count = 0; count < 2; count++) {
      const tab = await newTab(origin)
      await eventually(tab, () => typeof app).toBe('object')
      tabs.push(await signIn(tab, alice, [collection]))
    }
    const [follower, leader] = tabs
    await newTab('about:blank')
    await eventually(leader, () => document.hidden).toBe(true)
    await leader.freeze()
    await bob.pear.createRecord({ collection, record: { text: 'news' }, grantees: [alice.did] })
    await expect.poll(() => follower.evaluate(() => app.texts())).toEqual(['news'])
  })

  test('a tab that is frozen as it writes blocks no other, and loses nothing', async () => {
    const collection = newCollection()
    const { newTab } = await startRealTabs(browser)
    const tabs = []
    for (let count = 0; count < 2; count++) {
      const tab = await newTab(origin)
      await eventually(tab, () => typeof app).toBe('object')
      tabs.push(await signIn(tab, alice, [collection]))
    }
    const [busy, inSight] = tabs
    const write = (text) => {
      globalThis.isSaved = false
      const writes = Array.from({ length: 5 }, (_, n) => () => app.items.create({ text: text + n }))
      void writes
        .reduce((last, next) => last.then(next), Promise.resolve())
        .then(() => (globalThis.isSaved = true))
    }
    for (let round = 0; round < 6; round++) {
      await busy.evaluate(write, `busy ${round} `)
      await busy.freeze()
      await inSight.evaluate(write, `in sight ${round} `)
      await eventually(inSight, () => globalThis.isSaved).toBe(true)
      await busy.resume()
      await eventually(busy, () => globalThis.isSaved).toBe(true)
    }
    await inSight.evaluate(() => app.pear.sync())
    const { records } = await alice.pear.listRecords({ collection, limit: 100 })
    expect([records.length, new Set(records.map(({ value }) => value.text)).size]).toEqual([60, 60])
  })

  test('a sign-out does not wait for a frozen tab, which empties when it resumes', async () => {
    const collection = newCollection()
    await bob.pear.createRecord({ collection, record: { text: 'news' }, grantees: [alice.did] })
    const { newTab } = await startRealTabs(browser)
    const tabs = []
    for (let count = 0; count < 2; count++) {
      const tab = await newTab(origin)
      await eventually(tab, () => typeof app).toBe('object')
      tabs.push(await signIn(tab, alice, [collection]))
    }
    const [frozen, inSight] = tabs
    await eventually(frozen, () => document.hidden).toBe(true)
    await frozen.freeze()
    await inSight.evaluate(() => void app.pear.clear().then(() => (globalThis.isCleared = true)))
    await eventually(inSight, () => globalThis.isCleared).toBe(true)
    await signIn(inSight, bob, [collection])
    await frozen.resume()
    await expect.poll(() => frozen.evaluate(() => app.texts())).toEqual([])
  })

  test("a sign-out empties the other tab, whose own then spares the next person's writes", async () => {
    const collection = newCollection()
    const clique = await bob.pear.createClique({ name: 'Secret club', members: [alice.did] })
    await alice.pear.createRecord({ collection, record: { text: 'secret, sent' } })
    const first = await signIn(await newPage(), alice, [collection])
    const context = first.context()
    const other = await signIn(await newPage(context), alice, [collection])
    const tracesOfAlice = async () =>
      (await storedIn(first)).filter((line) => line.includes(alice.did) || /secret/i.test(line))
    await other.evaluate(
      () => void (globalThis.cliques = app.pear.followCliques()).subscribe(() => {}),
    )
    await eventually(other, () => cliques.current).toMatchObject([{ clique }])
    await context.setOffline(true)
    await other.evaluate(() => app.items.create({ text: 'secret, unsent' }))
    await eventually(first, () => app.texts()).toEqual(['secret, unsent', 'secret, sent'])
    expect((await tracesOfAlice()).join()).toMatch(/Secret club.*secret, unsent/)

    await first.evaluate(() => app.pear.clear())
    await eventually(other, () => [
      app.pear.status,
      app.pear.pending,
      app.texts(),
      cliques.current,
    ]).toEqual(['stopped', 0, [], undefined])
    await expect.poll(tracesOfAlice).toEqual([])

    await context.setOffline(false)
    await signIn(first, bob, [collection])
    await context.setOffline(true)
    await first.evaluate(() => app.items.create({ text: 'from bob' }))
    await other.evaluate(() => app.pear.clear())
    expect(await first.evaluate(() => app.pear.pending)).toBe(1)
    expect(await other.evaluate(() => app.texts())).toEqual([])

    // So that only the store has the write.
    await first.goto('about:blank')
    await context.setOffline(false)
    await first.goto(origin)
    await signIn(first, bob, [collection])
    await expect.poll(() => textsAt(bob, collection)).toEqual(['from bob'])
    expect(await textsAt(alice, collection)).toEqual(['secret, sent'])
    expect(await tracesOfAlice()).toEqual([])
  })
})

describe.skipIf(!hasBrowser)('React', () => {
  async function openWithMilk() {
    const collection = newCollection()
    const { uri } = await alice.pear.createRecord({ collection, record: { text: 'milk' } })
    return { collection, uri, page: await signIn(await newPage(), alice, [collection]) }
  }

  test('an input that patches its record keeps the caret where it is', async () => {
    const { collection, uri, page } = await openWithMilk()
    await page.evaluate((one) => app.showInput(one), uri)
    const input = page.locator('input')
    await input.press('Home')
    await page.keyboard.type('oa')
    // The host's answers must not move it either.
    await page.evaluate(() => app.pear.sync())
    await page.keyboard.type('t ')
    expect(await input.inputValue()).toBe('oat milk')
    await page.evaluate(() => app.pear.sync())
    expect(await textsAt(alice, collection)).toEqual(['oat milk'])
  })

  test("a server's HTML hydrates after the replica has loaded", async () => {
    const { collection, uri, page } = await openWithMilk()
    const replica = alice.pear.replica(collection)
    const html = renderToString(createElement(Summary, { client: alice.pear, replica, uri }))
    replica.stop()
    expect(html).toBe('<p>loading, 0, none</p>')

    await page.evaluate((args) => app.hydrate(...args), [html, uri])
    await expect.poll(() => page.locator('p').innerText()).toBe('live, 1, milk')
    await eventually(page, () => app.hydration).toEqual({ isDone: true, errors: [] })
  })
})

test.skipIf(!hasBrowser)(
  'with the storage quota full, a write still reaches the host',
  async () => {
    const collection = newCollection()
    const page = await newPage()
    const cdp = await page.context().newCDPSession(page)
    // Before the database opens, since Chromium remembers for a while how much room it had.
    await cdp.send('Storage.overrideQuotaForOrigin', { origin, quotaSize: 100_000 })
    await signIn(page, alice, [collection])

    // Random, so that it does not compress.
    const padding = randomBytes(150_000).toString('base64')
    await page.evaluate((value) => app.items.create(value), { text: 'no room', padding })
    await expect.poll(() => textsAt(alice, collection)).toEqual(['no room'])
    await eventually(page, () => [
      app.pear.status,
      app.pear.error?.name,
      app.pear.pending,
      app.texts(),
    ]).toEqual(['error', 'QuotaExceededError', 0, ['no room']])

    await cdp.send('Storage.overrideQuotaForOrigin', { origin })
    await page.evaluate(() => app.pear.sync())
    await eventually(page, () => app.pear.status).toBe('live')
    expect(await textsAt(alice, collection)).toEqual(['no room'])
  },
)

describe.skipIf(!hasBrowser).each([
  ["the owner's host", bob],
  ['a stock PDS', carol],
])('eight replicas on HTTP/1.1, of a member on %s', (_, member) => {
  test.each([
    ['hold one socket and no request', {}, [socketUrl], 0],
    ['hold one request if they may have no socket', { WebSocket: false }, [], 1],
  ])('%s', async (_title, options, sockets, held) => {
    const collections = Array.from({ length: 8 }, newCollection)
    const clique = await alice.pear.createClique({ collections })
    await alice.pear.addMembers(clique, [member.did], 'writer')
    const page = await newPage()
    await signIn(page, member, collections, { ...options, sharers: [alice.did] })

    await page.evaluate((one) => app.replicas[7].create({ text: 'up' }, { clique: one }), clique)
    await eventually(page, () => app.pear.pending).toBe(0)
    expect(await textsAt(alice, collections[7])).toEqual(['up'])
    for (const collection of collections)
      await alice.pear.createRecord({ collection, clique, record: { text: 'down' } })
    await eventually(page, () => app.replicas.every((one) => app.texts(one).includes('down'))).toBe(
      true,
    )

    expect(await page.evaluate(() => app.mostHeld)).toBe(held)
    expect(await page.evaluate(() => app.sockets.map(({ url }) => url))).toEqual(sockets)
    await eventually(page, () => app.requests.size).toBe(held)
  })
})
