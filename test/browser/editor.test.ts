// The provider under a real editor binding, and its document in the console.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { build } from 'esbuild'
import { afterAll, expect, onTestFinished, test } from 'vitest'
import { hasBrowser, useBrowser } from '../support/browser.js'
import { expectFitsPhone, openConsole } from '../support/console.js'
import { newNote } from '../support/documents.js'
import { bytesOf, useNetwork } from '../support/helpers.js'
import { ROOT } from '../support/process.js'

/** In the page. */
declare const app: typeof import('../support/editor-page.js')

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'] }, stock: { accounts: ['carol'], pear: false } },
})
const { alice, bob, carol } = accounts
const browser = await useBrowser()
const entryPoints = [join(ROOT, 'test/support/editor-page.ts')]
const [script] = (await build({ entryPoints, globalName: 'app', bundle: true, write: false }))
  .outputFiles
const server = createServer((req, res) => {
  if (req.url === '/app.js') res.setHeader('content-type', 'text/javascript').end(script.text)
  else res.end('<!doctype html><meta charset="utf-8"><body><script src="app.js"></script>')
})
await once(server.listen(0, '127.0.0.1'), 'listening')
afterAll(() => server.close().closeAllConnections())

async function openEditor(context, { did, host, agent, handle }, uri, beforeOpening?) {
  const page = await context.newPage()
  const problems = []
  page.on('pageerror', ({ message }) => problems.push(message))
  await page.goto(`http://127.0.0.1:${server.address().port}`)
  await beforeOpening?.()
  const login = { did, url: host.url, token: agent.session.accessJwt, name: handle }
  await page.evaluate((args) => app.open(...args), [login, uri, { plcUrl }])
  const text = () =>
    page.locator('.cm-content').evaluate((editor) => {
      const copy = editor.cloneNode(true)
      for (const caret of copy.querySelectorAll('.cm-ySelectionCaret')) caret.remove()
      return copy.textContent
    })
  async function type(more) {
    await page.locator('.cm-content').focus()
    await page.keyboard.press('Control+End')
    await page.keyboard.type(more)
  }
  return {
    page,
    problems,
    text,
    type,
    carets: () => page.locator('.cm-ySelectionInfo').allTextContents(),
  }
}

test.skipIf(!hasBrowser)(
  'two people type in CodeMirror, with cursors, and offline over a reload',
  async () => {
    const { uri } = await newNote(alice, [carol, 'writer'])
    const contexts = [await browser.newContext(), await browser.newContext()]
    onTestFinished(() => Promise.all(contexts.map((one) => one.close())))
    const [hers, theirs] = [
      await openEditor(contexts[0], alice, uri),
      await openEditor(contexts[1], carol, uri),
    ]
    await hers.type('Pack')
    await expect.poll(theirs.text).toBe('Pack')
    await theirs.type(' the tent')
    await expect.poll(hers.text).toBe('Pack the tent')
    await expect.poll(hers.carets).toEqual([carol.handle])
    await expect.poll(theirs.carets).toEqual([alice.handle])

    const tab = await openEditor(contexts[1], carol, uri, () => contexts[1].setOffline(true))
    await expect.poll(tab.text).toBe('Pack the tent')
    await theirs.type(' and pegs')
    await expect.poll(tab.text).toBe('Pack the tent and pegs')
    for (const { page } of [theirs, tab]) await page.close()
    await expect.poll(hers.carets).toEqual([])
    await hers.page.keyboard.press('Control+Home')
    await hers.page.keyboard.type('Please: ')
    await contexts[1].setOffline(false)
    const later = await openEditor(contexts[1], carol, uri)
    for (const one of [hers, later])
      await expect.poll(one.text).toBe('Please: Pack the tent and pegs')
    expect([hers, theirs, tab, later].flatMap(({ problems }) => problems)).toEqual([])
  },
)

test.skipIf(!hasBrowser)(
  "the console shows a document's editors, and goes back to before a compaction",
  async () => {
    const note = await newNote(alice, [bob, 'writer'])
    await note.append(bob, bytesOf('edit'))
    await note.compact(bob, bytesOf('bad'))
    const ui = await openConsole(browser, hosts.main, alice)
    await ui.visit('records', ...Object.values(note.key))
    await ui.expectText(new RegExp(`It takes 104 bytes[^]*Recent editors\\s+@?${bob.handle}`))
    await expectFitsPhone(ui.page, 'document')
    expect(await ui.answer(true, 'Undo this compaction')).toMatch(/Every edit stays/)
    await expect.poll(() => note.sent(bob)).toEqual(['edit'])
    expect(ui.problems).toEqual([])
  },
)
