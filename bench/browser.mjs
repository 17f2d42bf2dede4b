import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createServer } from 'node:http'
import { delimiter, join } from 'node:path'
import { build } from 'esbuild'
import { chromium } from 'playwright-core'

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable']

function findChromium() {
  const folders = process.env.PATH.split(delimiter)
  const found = [
    process.env.CHROMIUM,
    ...folders.flatMap((folder) => NAMES.map((name) => join(folder, name))),
    '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
    chromium.executablePath(),
  ].find((path) => path && existsSync(path))
  if (!found) throw new Error('No Chromium was found. Install it, or set CHROMIUM to its path.')
  return found
}

/** Resolves to a way to open a page that has the module's exports as `app`. No two pages share storage or connections. */
export async function startBrowser(rig, module) {
  const { outputFiles } = await build({
    entryPoints: [module],
    bundle: true,
    globalName: 'app',
    write: false,
  })
  const browser = await chromium.launch({
    executablePath: findChromium(),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1',
    ],
  })
  const server = createServer(({ url }, res) =>
    url === '/app.js'
      ? res.setHeader('content-type', 'text/javascript').end(outputFiles[0].text)
      : res
          .setHeader('content-type', 'text/html')
          .end('<meta charset="utf-8"><script src="app.js"></script>'),
  )
  rig.afterwards = async () => {
    await browser.close()
    server.close()
  }
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return async () => {
    const page = await browser.newPage()
    await page.goto(`http://127.0.0.1:${server.address().port}/`)
    return page
  }
}
