// Follows docs/guide.md from the packed client, as its reader would.
import { mkdirSync, mkdtempSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { freePort } from 'pear-pds/testing'
import { afterAll, expect, test } from 'vitest'
import { authorize, hasBrowser, useBrowser } from '../support/browser.js'
import { useNetwork } from '../support/helpers.js'
import { ROOT, launch, run } from '../support/process.js'

const home = mkdtempSync(join(tmpdir(), 'pear-guide-'))
afterAll(() => rmSync(home, { recursive: true }))
const { accounts, hosts, plcUrl } = await useNetwork()
const browser = await useBrowser()
const guide = readFileSync(join(ROOT, 'docs/guide.md'), 'utf8')
const files = Object.fromEntries(
  [...guide.matchAll(/^`(\S+)`:\n\n```tsx?\n([^]*?)```/gm)].map(([, name, code]) => [name, code]),
)

async function shell(cwd, command) {
  const { code, output } = await run('sh', ['-ec', command], { cwd })
  expect(code, output).toBe(0)
}

test("the guide's code is the example's, whose data logic is under 100 lines", () => {
  for (const name of ['data.ts', 'session.ts'])
    expect(files[name]).toBe(readFileSync(join(ROOT, 'examples/lists', name), 'utf8'))
  expect(files['data.ts'].split('\n').length).toBeLessThan(100)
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

test.skipIf(!hasBrowser)('the guide leads from an empty folder to the app', async () => {
  await shell(home, `npm pack '${ROOT}/packages/client'`)
  const tarball = join(home, readdirSync(home)[0])
  await shell(ROOT, `publint --strict '${tarball}' && attw '${tarball}' --profile esm-only`)
  const [app, port] = [join(home, 'app'), await freePort()]
  const [install, start, finish] = [...guide.matchAll(/```sh\n([^]*?)```/g)].map(([, lines]) =>
    lines
      .replace('install pear-client', `install '${tarball}'`)
      .replace(':8000', `:${port}`)
      .replace('http://localhost:2582', plcUrl)
      .replaceAll('http://localhost:2583', hosts.main.url),
  )
  const check =
    'npx tsc --noEmit --strict --skipLibCheck --jsx react-jsx --module preserve --target esnext app.tsx'
  mkdirSync(app)
  await shell(app, install)
  const contents = "export { PearClient, indexedDbStore } from 'pear-client'"
  const options = { bundle: true, minify: true, format: 'esm', write: false }
  const [bundle] = (await build({ stdin: { contents, resolveDir: app }, ...options })).outputFiles
  // So that it does not grow unnoticed. docs/performance.md has the figure, beside its target.
  expect(gzipSync(bundle.contents, { level: 9 }).length).toBeLessThanOrEqual(63_000)
  for (const [name, code] of Object.entries(files)) writeFileSync(join(app, name), code)
  await shell(app, check)
  await launch('sh', ['-ec', start], { cwd: app, ready: /Local:/ })

  const page = await browser.newPage()
  await page.goto(`http://127.0.0.1:${port}`)
  await page.getByLabel('Your handle').fill(accounts.alice.handle)
  await page.keyboard.press('Enter')
  await authorize(page, accounts.alice)
  await page.getByRole('button', { name: 'Start a list' }).click()
  await page.getByLabel('New item').fill('Pears')
  await page.keyboard.press('Enter')
  await page.getByText('Pears').waitFor()

  await shell(app, `${finish}${check}`)
  await page.reload()
  await page.getByRole('link', { name: 'Shopping' }).click()
  await page.getByRole('checkbox', { name: 'Pears' }).click()
  const stored = async () =>
    (await accounts.alice.pear.listRecords({ collection: 'com.example.list.item' })).records
  await expect.poll(stored).toMatchObject([{ value: { text: 'Pears', done: true } }])
})
