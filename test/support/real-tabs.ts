// Playwright tells every page that it has the focus. These tabs are driven by plain CDP, so they lose it as a person's do.
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { WebSocket } from 'ws'
import { launch } from './process.js'

const LISTENING = /DevTools listening on (\S+)\n/
const ARGS = [
  '--headless',
  '--no-sandbox',
  '--disable-gpu',
  '--disable-dev-shm-usage',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--remote-debugging-port=0',
]

/** Starts another of the Chromium that `browser` is, until the test ends. That one needs `--enable-automation`. */
export async function startRealTabs(browser) {
  const session = await browser.newBrowserCDPSession()
  const [program] = (await session.send('Browser.getBrowserCommandLine')).arguments
  const profile = mkdtempSync(join(tmpdir(), 'pear-tabs-'))
  onTestFinished(() => rmSync(profile, { recursive: true, force: true, maxRetries: 5 }))
  const { output } = await launch(program, [...ARGS, `--user-data-dir=${profile}`, 'about:blank'], {
    ready: LISTENING,
  })
  const socket = new WebSocket(LISTENING.exec(output)[1])
  onTestFinished(() => socket.terminate())
  await once(socket, 'open')

  const calls = new Map()
  socket.on('message', (data) => {
    const { id, ...answer } = JSON.parse(data)
    calls.get(id)?.(answer)
  })
  async function send(method, params, sessionId?) {
    const id = calls.size + 1
    socket.send(JSON.stringify({ id, method, params, sessionId }))
    const { result, error } = await new Promise((resolve) => calls.set(id, resolve))
    if (error) throw new Error(`${method}: ${error.message}`)
    return result
  }

  async function newTab(url) {
    const { targetId } = await send('Target.createTarget', { url })
    const { sessionId } = await send('Target.attachToTarget', { targetId, flatten: true })
    return {
      activate: () => send('Target.activateTarget', { targetId }),
      freeze: () => send('Page.setWebLifecycleState', { state: 'frozen' }, sessionId),
      resume: () => send('Page.setWebLifecycleState', { state: 'active' }, sessionId),
      /** As a Playwright page's. */
      async evaluate(run, argument?) {
        const expression = `(${run})(${JSON.stringify(argument)})`
        const { result, exceptionDetails } = await send(
          'Runtime.evaluate',
          { expression, awaitPromise: true, returnByValue: true },
          sessionId,
        )
        if (exceptionDetails) throw new Error(result.description)
        return result.value
      },
    }
  }
  return { newTab }
}
