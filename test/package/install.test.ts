import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { PearClient } from 'pear-pds/client'
import { startNetwork } from 'pear-pds/testing'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { docBlock, docBlocks } from '../support/docs.js'
import {
  bytesOf,
  deleteAccount,
  filesHolding,
  filesUnder,
  get,
  listed,
  reads,
  textOf,
} from '../support/helpers.js'
import { ROOT, launch } from '../support/process.js'
import { mustRun, pack, provideSqlite } from '../support/projects.js'
import { expectSameAsStock } from '../support/proofs.js'

const home = mkdtempSync(join(tmpdir(), 'pear-package-'))
afterAll(() => rmSync(home, { recursive: true }))

function newProject(name) {
  const folder = join(home, name)
  mkdirSync(folder)
  writeFileSync(join(folder, 'package.json'), '{"private":true,"type":"module"}')
  return folder
}

const entryScript = (imports = '', onCreated = '') => `
  import { PDS } from '@atproto/pds'
  ${imports}
  await PDS.run({
    async onCreated(pds) {
      pds.app.get('/tls-check', (req, res) => res.json({ success: true }))
      ${onCreated}
    },
    onStarted: () => console.log('Serving'),
  })
  process.exit()`

let tarball
const apart = {}
beforeAll(async () => {
  await pack(home, ROOT)
  tarball = filesUnder(home)[0]
  const repository = join(home, 'repository')
  const files = await mustRun(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
  for (const file of files.trim().split('\n')) cpSync(join(ROOT, file), join(repository, file))
  for (const args of [
    'init',
    'add .',
    '-c user.name=test -c user.email=test@pear.test commit -m test',
  ])
    await mustRun(repository, 'git', ...args.split(' '))
  for (const [name, source] of Object.entries({ tarball, git: `git+file://${repository}` })) {
    apart[name] = newProject(`apart-${name}`)
    await mustRun(apart[name], 'npm', 'install', '--allow-git=all', source)
  }
})

test('publint and attw find nothing wrong', async () => {
  expect(await mustRun(ROOT, 'publint', '--strict', tarball)).toContain('All good')
  expect(await mustRun(ROOT, 'attw', tarball, '--profile', 'esm-only')).toContain('pear-pds/client')
})

test.each(['tarball', 'git'])(
  'an app that installs the %s gets neither the PDS nor a native build',
  async (source) => {
    const project = apart[source]
    expect(
      filesUnder(project).filter((file) => /\.node$|binding\.gyp$|@atproto\/pds\//.test(file)),
    ).toEqual([])
    writeFileSync(join(project, 'app.js'), "export * from 'pear-pds/client'")
    const bundle = await mustRun(project, 'esbuild', 'app.js', '--bundle', '--platform=browser')
    expect(bundle).toContain('PearClient')
    expect(bundle).not.toMatch(/kysely|express\//)
  },
)

test('the preload leaves a program without a PDS alone', async () => {
  writeFileSync(join(apart.tarball, 'other.js'), 'console.log("fine")')
  expect(
    await mustRun(apart.tarball, process.execPath, '--import=pear-pds/register', 'other.js'),
  ).toBe('fine\n')
})

describe.each([
  ['pnpm', '0.5.26', 'git'],
  ['npm', 'latest', 'tarball'],
])('beside a PDS from %s, version %s', (manager, version, source) => {
  let project
  const add = (spec) =>
    mustRun(project, manager, 'add', '--ignore-scripts', spec).then(() => provideSqlite(project))
  beforeAll(async () => {
    project = newProject(`pds-${manager}`)
    // Dependencies as of the release, like the image's lockfile. Later ones refuse a loopback PLC.
    if (manager === 'pnpm')
      writeFileSync(join(project, 'pnpm-workspace.yaml'), 'resolutionMode: time-based')
    await add(`@atproto/pds@${version}`)
    writeFileSync(join(project, 'stock.js'), entryScript())
    writeFileSync(
      join(project, 'own.js'),
      entryScript("import { installPear } from 'pear-pds'", 'await installPear(pds)'),
    )
  })

  const pear = (path) => join(apart[source], 'node_modules/pear-pds', path)
  const WAYS = {
    'the preload, from another folder': (env) => [
      ['stock.js'],
      { ...env, NODE_OPTIONS: `--import=${pear('register')}` },
    ],
    async 'the recipe for the official image, outside a container'(env) {
      const here = (text) => text.trim().replaceAll('/pds/', `${home}/`)
      const recipe = docBlocks('install.md', 'sh').find((code) => /docker run[^]*npm /.test(code))
      await mustRun(project, ...here(/npm install.*/.exec(recipe)[0]).split(' '))
      const NODE_OPTIONS = here(docBlock('install.md', 'ini')).replace('NODE_OPTIONS=', '')
      return [['stock.js'], { ...env, NODE_OPTIONS }]
    },
    'pear-pds serve, from another folder'(env) {
      writeFileSync(
        join(project, 'pds.env'),
        Object.entries(env)
          .map((pair) => pair.join('='))
          .join('\n'),
      )
      return [[pear('dist/src/cli/main.js'), 'serve', '--env-file', 'pds.env'], {}]
    },
    async 'installPear in the entry script'(env) {
      await add(tarball)
      return [['own.js'], env]
    },
  }

  test.each(Object.keys(WAYS))('%s adds Pear to a PDS with accounts and posts', async (way) => {
    const network = await startNetwork({
      hosts: { main: { pear: false }, other: { accounts: ['carol'] } },
    })
    onTestFinished(() => network.close())
    const { main } = network.hosts
    const { carol } = network.accounts
    await main.stop()
    // This checkout's PDS may be newer, so the one under test makes its own data.
    rmSync(main.directory, { recursive: true })
    mkdirSync(main.directory)
    const start = (args, env) =>
      launch(process.execPath, args, { cwd: project, env, ready: /Serving/ })

    const stock = await start(['stock.js'], main.env)
    const [alice, bob] = [await main.account('alice'), await main.account('bob')]
    await alice.agent.post({ text: 'from before' })
    expect(await alice.pear.hasPear()).toBe(false)
    await stock.stop()

    const server = await start(...(await WAYS[way](main.env)))
    const client = new PearClient(alice.agent)
    const { data } = await alice.agent.uploadBlob(bytesOf('photo'), { encoding: 'image/png' })
    const { uri } = await client.createRecord({
      collection: 'com.example.note',
      record: { photo: data.blob },
      grantees: [bob.did, carol.did],
    })
    for (const { pear: reader } of [bob, carol])
      expect(await textOf(reader.getBlob(alice.did, data.blob.ref.toString()))).toBe('photo')
    const reply = { collection: 'com.example.reply', rkey: 'a' }
    await carol.pear.putRecord({ ...reply, record: {}, grantees: [bob.did] })
    await expect.poll(() => listed(bob, reply.collection)).toEqual(['a'])
    expect(
      (
        await get(
          { ...alice, agent: { session: { accessJwt: `${alice.agent.session.accessJwt}x` } } },
          'repo.describeRepo',
        )
      ).error,
    ).toBe('InvalidToken')
    expect((await fetch(`${main.url}/pear/console.js`)).status).toBe(200)
    expect((await bob.agent.app.bsky.feed.post.list({ repo: alice.did })).records).toHaveLength(1)
    expect((await fetch(`${main.url}/tls-check`)).status).toBe(way.includes('serve') ? 404 : 200)
    if (way.startsWith('installPear')) await expectSameAsStock(network.plcUrl, bob, 'ES256')
    await deleteAccount(alice)
    expect(await reads(bob, uri)).toBe('RepoNotFound')
    expect(filesHolding(main.directory, 'com.example.note')).toEqual([])
    expect(await server.stop()).toBe(0)
  })
})
