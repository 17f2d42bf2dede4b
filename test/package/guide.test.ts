// Follows docs/guide.md from the packed tarballs, as its reader would.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { enter, expectStatus, inviteLink, newDevice, press, signIn } from '../support/apps.js'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { startHttpsNetwork } from '../support/https-network.js'
import { expectRows } from '../support/lists.js'
import { ROOT, freePorts, launch } from '../support/process.js'
import { mustRun, pack, provideSqlite } from '../support/projects.js'
import { nginx } from '../support/web-servers.js'

const home = mkdtempSync(join(tmpdir(), 'pear-guide-'))
afterAll(() => rmSync(home, { recursive: true }))
const browser = await useBrowser()
const guide = readFileSync(join(ROOT, 'docs/guide.md'), 'utf8')
const files = Object.fromEntries(
  [...guide.matchAll(/^`(\S+)`:\n\n```\w+\n([^]*?)```/gm)].map(([, name, code]) => [name, code]),
)
const [install, network, serve, finish, homeHost, publish] = [
  ...guide.matchAll(/```sh\n([^]*?)```/g),
].map(([, lines]) => lines)
const app = join(home, 'lists')
const write = (name, change = (text) => text) => writeFileSync(join(app, name), change(files[name]))
// With the test runner's NODE_ENV, Vite would not build for production.
const shell = (cwd, command) => mustRun(cwd, 'sh', '-ec', `unset NODE_ENV\n${command}`)

test("the guide's schema is the example's, whose data logic is under 100 lines", () => {
  const example = (name) => readFileSync(join(ROOT, 'examples/lists', name), 'utf8')
  expect(files['src/schema.ts']).toBe(example('schema.ts'))
  expect(example('data.ts').split('\n').length).toBeLessThan(100)
})

// In an app, another package's copy of a library would hide that this one does not declare it.
test('pear-client declares the packages that it imports, in the versions that pear-pds has', async () => {
  const folder = join(ROOT, 'packages/client')
  const manifestIn = (path) => JSON.parse(readFileSync(join(path, 'package.json')))
  const { exports, dependencies, peerDependencies } = manifestIn(folder)
  const { metafile } = await build({
    entryPoints: Object.values(exports).flatMap((entry) => entry.default ?? []),
    absWorkingDir: folder,
    outdir: home,
    packages: 'external',
    bundle: true,
    format: 'esm',
    metafile: true,
    write: false,
  })
  const imported = Object.values(metafile.outputs)
    .flatMap(({ imports }) => imports)
    .map(({ path }) => /^(@[^/]+\/)?[^/]+/.exec(path)[0])
  expect(new Set(imported)).toEqual(new Set(Object.keys({ ...dependencies, ...peerDependencies })))
  expect(manifestIn(ROOT).dependencies).toMatchObject(dependencies)
})

async function signInLocally(url, handle, banner) {
  const page = await newDevice(browser, url)
  await page.getByLabel('Your handle').fill(handle)
  await page.keyboard.press('Enter')
  await authorize(page, { handle, password: new RegExp(`${handle} +(\\S+)`).exec(banner)[1] })
  return page
}

test.skipIf(!hasBrowser)(
  'the guide leads from an empty project to a published app and its home host',
  async () => {
    await pack(home, ROOT, join(ROOT, 'packages/client'))
    const [client, server] = ['client', 'pds'].map((name) => join(home, `pear-${name}-0.2.0.tgz`))
    await shell(ROOT, `publint --strict '${client}' && attw '${client}' --profile esm-only`)
    // SQLite is not compiled here, but copied.
    const fromTarballs = (lines) =>
      lines
        .replace('install pear-client', `install '${client}'`)
        .replace(/(install.*) pear-pds/, `$1 --ignore-scripts '${server}'`)
    await shell(home, fromTarballs(install))
    await provideSqlite(app)

    const contents = "export { PearClient, indexedDbStore } from 'pear-client'"
    const options = { bundle: true, minify: true, format: 'esm', write: false }
    const [bundle] = (await build({ stdin: { contents, resolveDir: app }, ...options })).outputFiles
    // So that it does not grow unnoticed. docs/performance.md has the figure.
    expect(gzipSync(bundle.contents, { level: 9 }).length).toBeLessThanOrEqual(69_000)

    const [port, appPort] = [await freePorts(4), await freePort()]
    const dev = await launch('sh', ['-ec', `${network.trim()} --port ${port}`], {
      cwd: app,
      ready: /Console/,
    })
    write('.env.development', (text) => text.replace('2582', port).replace('2583', port + 1))
    write('src/schema.ts')
    write('src/main.tsx')
    await shell(app, 'npx tsc -b')
    await launch('sh', ['-ec', `${serve.trim()} --port ${appPort}`], {
      cwd: app,
      ready: /Local/,
      env: { NODE_ENV: 'development' },
    })
    const dave = await signInLocally(`http://127.0.0.1:${appPort}`, 'dave.stock.test', dev.output)
    await press(dave, 'Start a list')
    await enter(dave, 'New item', 'Pears')
    await dave.getByText('Pears').waitFor()

    await dave.goto('about:blank')
    await shell(app, finish)
    await dave.goto(`http://127.0.0.1:${appPort}`)
    await dave.getByRole('link', { name: 'Shopping' }).click()
    await expectStatus(dave, 'Synced')
    const alice = await signInLocally(await inviteLink(dave), 'alice.one.test', dev.output)
    await press(alice, 'Join')
    await alice.getByRole('checkbox', { name: 'Pears' }).click()
    await expectRows(dave, ['x Pears'])

    const [folder, hostPort] = [join(home, 'server'), await freePort()]
    const [installHost, init, serveHost] = fromTarballs(homeHost).split('\n')
    mkdirSync(folder)
    await shell(folder, installHost)
    await provideSqlite(folder)
    await shell(
      folder,
      init.replace(
        'homes.example.com',
        `localhost --port ${hostPort} --plc http://localhost:${port}`,
      ),
    )
    await launch('sh', ['-ec', serveHost], { cwd: folder, ready: /Serving/ })
    const described = await fetch(
      `http://localhost:${hostPort}/xrpc/network.habitat.server.describeServer`,
    )
    expect(await described.json()).toMatchObject({ homes: 'on' })

    write('vite.config.ts')
    write('.env.production')
    await shell(app, publish)
    const metadata = JSON.parse(readFileSync(join(app, 'dist/client-metadata.json')))
    expect(metadata.client_id).toBe('https://lists.example.com/client-metadata.json')
  },
)

// It goes on with the project that the test above has made.
test.skipIf(!hasBrowser || !nginx)(
  'published over HTTPS, the app signs people in by its client metadata, and they share a list',
  async () => {
    const https = await startHttpsNetwork(home, join(app, 'dist'))
    const { accounts } = https
    write('.env.production', (text) =>
      text
        .replace('https://lists.example.com', https.app.url)
        .replace('https://homes.example.com', https.home.url)
        .concat(`VITE_PLC_URL=${https.plc.url}\n`),
    )
    await shell(app, publish)

    const dave = await newDevice(https.browser, https.app.url)
    const asked = []
    dave.on('request', (request) => asked.push(request.url()))
    dave.on('websocket', (socket) => asked.push(socket.url()))
    await dave.getByLabel('Your handle').fill(accounts.dave.handle)
    await dave.keyboard.press('Enter')
    await authorize(dave, accounts.dave, async (page) => {
      const clientId = new URL(page.url()).searchParams.get('client_id')
      expect(clientId).toBe(`${https.app.url}/client-metadata.json`)
      expect(https.app.requests()).toContain('GET /client-metadata.json')
    })
    await dave.getByLabel('New list').fill('Shopping')
    await dave.keyboard.press('Enter')
    await enter(dave, 'New item', 'Pears')
    await expectStatus(dave, 'Synced')

    const alice = await newDevice(https.browser, await inviteLink(dave))
    await press(await signIn(alice, accounts.alice), 'Join')
    await alice.getByRole('checkbox', { name: 'Pears' }).click()
    await expectRows(dave, ['x Pears'])

    await dave.evaluate(() => navigator.serviceWorker.ready.then(() => {}))
    await dave.context().setOffline(true)
    await dave.reload()
    await enter(dave, 'New item', 'Plums')
    await dave.context().setOffline(false)
    await expectRows(alice, ['Plums', 'x Pears'])

    await dave.getByRole('link', { name: 'Lists' }).click()
    await press(dave, 'Sign out')
    await dave.getByLabel('Your handle').waitFor()
    await expect.poll(https.stock.requests).toMatch(/POST \/oauth\/revoke \S+ 200/)
    expect(new Set(asked.map((url) => /^\w+:\/\/[^:/]+/.exec(url)?.[0]))).toEqual(
      new Set(['https://localhost.', 'wss://localhost.']),
    )
  },
)
