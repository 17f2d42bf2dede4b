// Follows docs/guide.md from the packed tarballs, as its reader would.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { oauthClientMetadataSchema } from '@atproto/oauth-client'
import { build } from 'esbuild'
import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { enter, expectStatus, inviteLink, newDevice, press } from '../support/apps.js'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'
import { expectRows } from '../support/lists.js'
import { ROOT, freePorts, launch } from '../support/process.js'
import { mustRun, provideSqlite } from '../support/projects.js'

const home = mkdtempSync(join(tmpdir(), 'pear-guide-'))
afterAll(() => rmSync(home, { recursive: true }))
const { hosts } = await useNetwork()
const browser = await useBrowser()
const guide = readFileSync(join(ROOT, 'docs/guide.md'), 'utf8')
const files = Object.fromEntries(
  [...guide.matchAll(/^`(\S+)`:\n\n```\w+\n([^]*?)```/gm)].map(([, name, code]) => [name, code]),
)
const [install, network, serve, finish, homeHost, publish] = [
  ...guide.matchAll(/```sh\n([^]*?)```/g),
].map(([, lines]) => lines)
const shell = (cwd, command) => mustRun(cwd, 'sh', '-ec', command)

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

async function signIn(url, handle, banner) {
  const page = await newDevice(browser, url)
  await page.getByLabel('Your handle').fill(handle)
  await page.keyboard.press('Enter')
  await authorize(page, { handle, password: new RegExp(`${handle} +(\\S+)`).exec(banner)[1] })
  return page
}

test.skipIf(!hasBrowser)(
  'the guide leads from an empty project to a published app and its home host',
  async () => {
    await shell(home, `npm pack '${ROOT}' '${ROOT}/packages/client'`)
    const [client, server] = ['client', 'pds'].map((name) => join(home, `pear-${name}-0.2.0.tgz`))
    await shell(ROOT, `publint --strict '${client}' && attw '${client}' --profile esm-only`)
    // SQLite is not compiled here, but copied.
    const fromTarballs = (lines) =>
      lines
        .replace('install pear-client', `install '${client}'`)
        .replace(/(install.*) pear-pds/, `$1 --ignore-scripts '${server}'`)
    const app = join(home, 'lists')
    const write = (name, change = (text) => text) =>
      writeFileSync(join(app, name), change(files[name]))
    await shell(home, fromTarballs(install))
    await provideSqlite(app)

    const contents = "export { PearClient, indexedDbStore } from 'pear-client'"
    const options = { bundle: true, minify: true, format: 'esm', write: false }
    const [bundle] = (await build({ stdin: { contents, resolveDir: app }, ...options })).outputFiles
    // So that it does not grow unnoticed. docs/performance.md has the figure.
    expect(gzipSync(bundle.contents, { level: 9 }).length).toBeLessThanOrEqual(66_000)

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
    const dave = await signIn(`http://127.0.0.1:${appPort}`, 'dave.stock.test', dev.output)
    await press(dave, 'Start a list')
    await enter(dave, 'New item', 'Pears')
    await dave.getByText('Pears').waitFor()

    await dave.goto('about:blank')
    await shell(app, finish)
    await dave.goto(`http://127.0.0.1:${appPort}`)
    await dave.getByRole('link', { name: 'Shopping' }).click()
    await expectStatus(dave, 'Synced')
    const alice = await signIn(await inviteLink(dave), 'alice.one.test', dev.output)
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
    const built = (name) => readFileSync(join(app, 'dist', name), 'utf8')
    expect(built('worker.js')).toMatch(/"assets\/index-\S+\.js"/)
    // A PDS takes a published client only from a public DNS name. So its own check is given the file, and nothing is fetched.
    const { clientManager } = hosts.main.pds.ctx.oauthProvider
    const metadata = oauthClientMetadataSchema.parse(JSON.parse(built('client-metadata.json')))
    const check = (given) => clientManager.validateClientMetadata(metadata.client_id, given)
    expect(check(metadata)).toMatchObject({
      client_id: 'https://lists.example.com/client-metadata.json',
      redirect_uris: ['https://lists.example.com/'],
      scope: expect.stringContaining('com.example.list.item'),
    })
    expect(() => check({ ...metadata, redirect_uris: ['http://127.0.0.1/'] })).toThrow(/redirect/i)
  },
)
