import { once } from 'node:events'
import { cpSync, existsSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { PDS, envToCfg, envToSecrets } from '@atproto/pds'
import { createServiceJwt } from '@atproto/xrpc-server'
import { installPear } from 'pear-pds'
import { freePort } from 'pear-pds/testing'
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import {
  bytesOf,
  filesHolding,
  get,
  http,
  isPostgres,
  newCollection,
  outcome,
  post,
  useNetwork,
} from '../../support/helpers.js'
import { startImpostor } from '../../support/impostor.js'
import { ROOT, launch, run, serve } from '../../support/process.js'
import { audienceFor, exchange, markerToken, ownSession, socketWith } from '../../support/socket.js'

const forwarded = []
const appView = createServer((req, res) => {
  forwarded.push(req.url)
  res.setHeader('content-type', 'application/json').end('{"limits":{}}')
})
await once(appView.listen(await freePort(), '127.0.0.1'), 'listening')
afterAll(() => appView.close().closeAllConnections())

const env = {
  PDS_BSKY_APP_VIEW_URL: `http://localhost:${appView.address().port}`,
  PDS_BSKY_APP_VIEW_DID: 'did:web:appview.test',
}
const { accounts, hosts } = await useNetwork({
  hosts: {
    main: { env, accounts: ['alice', 'bob'] },
    stock: { env, pear: false, accounts: ['carol'] },
  },
})
const { alice, bob, carol } = accounts
const { main } = hosts
const SECRET = 'my-own-little-secret'
const write = { repo: alice.did, collection: 'com.example.note', record: { text: SECRET } }

async function restart(pear) {
  await main.stop()
  main.options.pear = pear
  await main.start()
}

test('the public repo and the firehose carry public records, and no private ones', async () => {
  const frames = []
  const firehose = new WebSocket(
    `${main.url.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=0`,
  )
  firehose.onmessage = ({ data }) => frames.push(data)
  onTestFinished(() => firehose.close())
  await alice.pear.createRecord({
    ...write,
    record: { text: SECRET, blob: await alice.pear.uploadBlob(bytesOf(SECRET)) },
    grantees: [bob.did],
  })
  await alice.agent.com.atproto.repo.createRecord({ ...write, record: { text: 'for everyone' } })
  await expect.poll(() => new Blob(frames).text()).toContain('for everyone')
  const repo = await http(main, undefined, 'com.atproto.sync.getRepo', {
    params: { did: alice.did },
  })
  const list = await get(alice, 'com.atproto.repo.listRecords', {
    repo: alice.did,
    collection: write.collection,
  })
  for (const text of [
    await new Blob(frames).text(),
    repo.bytes.toString(),
    list.bytes.toString(),
  ]) {
    expect(text).toContain('for everyone')
    expect(text).not.toContain(SECRET)
  }
  expect(
    filesHolding(main.directory, SECRET).filter((file) => !/pear\.sqlite|blobs/.test(file)),
  ).toEqual([])
})

test('nothing in the namespace reaches the AppView, and everything else still does', async () => {
  const headers = { 'atproto-proxy': 'did:web:appview.test#bsky_appview' }
  expect((await http(main, alice, 'repo.createRecord', { body: write, headers })).status).toBe(200)
  for (const method of [
    'Network.Habitat.repo.createRecord',
    'network.habitat.repo.createrecord',
    'network.habitat.docs.new',
  ]) {
    expect((await post(alice, method, write)).error).toBe('MethodNotImplemented')
  }
  expect((await get(alice, 'repo.createRecord')).status).toBe(400)
  expect(forwarded).toEqual([])
  await get(alice, 'app.example.feed.get')
  expect(forwarded.splice(0)).toHaveLength(1)
})

test('the client sends nothing to a host without Pear, nor to one that has lost it', async () => {
  expect(await outcome(carol.pear.createRecord({ ...write, repo: carol.did }))).toBe(
    'HostWithoutPear',
  )
  expect(await outcome(carol.pear.uploadBlob(bytesOf(SECRET)))).toBe('HostWithoutPear')
  expect(await alice.pear.hasPear()).toBe(true)
  await restart(false)
  onTestFinished(() => restart({}))
  expect(await outcome(alice.pear.createRecord(write))).toBe('InvalidRequest')
  expect(forwarded).toEqual([])
})

test('a browser may send the headers of OAuth and proxying, and read the answers', async () => {
  const url = `${main.url}/xrpc/network.habitat.repo.describeRepo`
  const asked = 'authorization,dpop,atproto-proxy'
  const preflight = await fetch(url, {
    method: 'OPTIONS',
    headers: {
      origin: 'https://app.example',
      'access-control-request-method': 'GET',
      'access-control-request-headers': asked,
    },
  })
  expect(preflight.headers.get('access-control-allow-headers')).toBe(asked)
  const { status, headers } = await fetch(url, { headers: { authorization: 'DPoP nonsense' } })
  expect({ status, exposed: headers.get('access-control-expose-headers') }).toEqual({
    status: 401,
    exposed: 'DPoP-Nonce, WWW-Authenticate',
  })
})

test.each([
  [
    'a store that cannot open',
    { databaseUrl: '', dbLocation: main.directory },
    /Cannot open the store/,
  ],
  ['a bad setting', { quotaBytes: -1 }, /quotaBytes must be/],
])('with %s, the PDS stays up and the namespace answers 503', async (_, options, cause) => {
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {})
  await restart(options)
  onTestFinished(() => restart({}))
  expect(logged).toHaveBeenCalledWith(expect.stringMatching(cause))
  expect((await post(alice, 'repo.createRecord', write)).status).toBe(503)
  expect((await get(alice, 'com.atproto.server.getSession')).status).toBe(200)
  expect(forwarded).toEqual([])
})

test.each([
  [/ctx\.authVerifier\.moderator/, (pds) => delete pds.ctx.authVerifier.moderator],
  [/blobstore\.getStoredPath/, (pds) => (pds.ctx.blobstore = () => ({}))],
  [
    /corsMiddleware/,
    (pds) => (pds.app._router.stack.find(({ name }) => name === 'corsMiddleware').name = 'renamed'),
  ],
])('a PDS that lacks %s stays up, and the namespace answers 503', async (cause, remove) => {
  vi.spyOn(console, 'error').mockImplementation(() => {})
  const dataDirectory = join(main.directory, newCollection())
  mkdirSync(dataDirectory)
  const settings = {
    port: await freePort(),
    devMode: true,
    dataDirectory,
    blobstoreDiskLocation: dataDirectory,
    didPlcUrl: main.env.PDS_DID_PLC_URL,
    jwtSecret: 'secret',
    adminPassword: 'secret',
    plcRotationKeyK256PrivateKeyHex: '11'.repeat(32),
  }
  await using pds = await PDS.create(envToCfg(settings), envToSecrets(settings))
  remove(pds)
  expect((await installPear(pds)).failure.message).toMatch(cause)
  await pds.start()
  const host = { url: `http://localhost:${settings.port}` }
  expect((await http(host, undefined, 'repo.createRecord', { body: write })).status).toBe(503)
  expect((await http(host, undefined, 'com.atproto.server.describeServer')).status).toBe(200)
})

test.skipIf(isPostgres)(
  "a busy store's log is copied on a thread that runs no preload",
  async () => {
    const [preload, trace] = ['preload.cjs', 'preloaded'].map((name) => join(main.directory, name))
    writeFileSync(preload, `require('node:fs').writeFileSync(${JSON.stringify(trace)}, '')`)
    vi.stubEnv('NODE_OPTIONS', `--require=${preload}`)
    onTestFinished(() => vi.unstubAllEnvs())
    await restart({})
    const size = () => statSync(join(main.directory, 'pear.sqlite')).size
    const before = size()
    const create = { collection: newCollection(), record: {}, grantees: [bob.did] }
    for (let i = 0; i < 10; i++) await alice.pear.applyWrites(Array(200).fill({ create }))
    await expect.poll(size).toBeGreaterThan(before + 500_000)
    expect(existsSync(trace)).toBe(false)
  },
)

describe('a preload that cannot attach', () => {
  const withPds = (folder) => symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  // Stands in for a later release. The installed package stays as it is.
  function withImportOnlyPds(folder) {
    const standIn = join(folder, 'node_modules/@atproto/pds')
    mkdirSync(standIn, { recursive: true })
    const manifest = { type: 'module', exports: { import: './index.js' } }
    writeFileSync(join(standIn, 'package.json'), JSON.stringify(manifest))
    const real = join(ROOT, 'node_modules/@atproto/pds/dist/index.js')
    writeFileSync(join(standIn, 'index.js'), `export * from '${real}'`)
  }

  test.each([
    ['Pear has lost its dependencies', withPds, /Cannot find package/],
    ['the PDS cannot be located', withImportOnlyPds, /exports.*@atproto\/pds/],
  ])('leaves the PDS up and the namespace shut when %s', async (_, providePds, cause) => {
    const [app, pear] = ['app', 'pear'].map((name) =>
      join(main.directory, '..', newCollection(), name),
    )
    mkdirSync(app, { recursive: true })
    providePds(app)
    for (const name of ['dist', 'register', 'package.json'])
      cpSync(join(ROOT, name), join(pear, name), { recursive: true })
    writeFileSync(
      join(app, 'index.mjs'),
      `import { PDS } from '@atproto/pds'
      await PDS.run({ onStarted: () => console.log('Serving') })`,
    )
    await main.stop()
    onTestFinished(() => main.start())
    const server = await launch(process.execPath, [join(app, 'index.mjs')], {
      env: { ...main.env, NODE_OPTIONS: `--import=${join(pear, 'register')}` },
      ready: /Serving/,
    })
    expect((await post(alice, 'repo.createRecord', write)).error).toBe('PearUnavailable')
    expect((await get(alice, 'com.atproto.server.getSession')).status).toBe(200)
    expect(server.output).toMatch(cause)
    expect(forwarded).toEqual([])
  })
})

describe('a preload whose entry script has no PDS beside it', () => {
  const program = `const { PDS } = await import('${join(ROOT, 'node_modules/@atproto/pds/dist/index.js')}')
    await PDS.run({ onStarted: () => console.log('Serving') })`

  test.each([
    ['runs Pear, in a folder that has one', ROOT, undefined, /^Serving\n$/],
    [
      'refuses the namespace elsewhere, and says so',
      main.directory,
      'PearUnavailable',
      /did not find/,
    ],
  ])('%s', async (_, cwd, error, output) => {
    await main.stop()
    onTestFinished(() => main.start())
    const server = await launch(process.execPath, ['--input-type=module', '-e', program], {
      cwd,
      env: { ...main.env, NODE_OPTIONS: `--import=${join(ROOT, 'register')}` },
      ready: /Serving/,
    })
    expect((await post(alice, 'repo.createRecord', write)).error).toBe(error)
    const params = { aud: bob.did, lxm: 'network.habitat.repo.getRecord' }
    expect((await get(alice, 'com.atproto.server.getServiceAuth', params)).error).toBe(error)
    expect((await get(alice, 'com.atproto.server.getSession')).status).toBe(200)
    await expect.poll(() => server.output).toMatch(output)
    expect(forwarded).toEqual([])
  })
})

test('Pear sets no flag and changes no global, even for a large transfer', async () => {
  const program = `
    import { Server } from 'node:http'
    import { cachedDataVersionTag } from 'node:v8'
    const flags = cachedDataVersionTag()
    await Promise.all([import('@atproto/pds'), import('@atproto/api'), import('@did-plc/server')])
    const state = () => [cachedDataVersionTag(), Error.stackTraceLimit, Server.prototype.emit.name, process.eventNames(), Object.keys(globalThis)].join()
    const before = state()
    const { startNetwork } = await import('pear-pds/testing')
    const network = await startNetwork({ hosts: { main: { accounts: ['alice'] } } })
    const { pear } = network.accounts.alice
    await pear.createRecord({ collection: 'com.example.note', record: { blob: await pear.uploadBlob(new Uint8Array(5e6)) } })
    await pear.importRepo(await (await pear.exportRepo()).bytes())
    console.log(JSON.stringify([before, state(), flags === cachedDataVersionTag()]))
    await network.close()`
  const { stdout } = await run(process.execPath, ['--input-type=module', '-e', program], {
    cwd: ROOT,
  })
  const [before, after, hasSameFlags] = JSON.parse(stdout)
  expect({ globals: after, hasSameFlags }).toEqual({ globals: before, hasSameFlags: true })
})

test('the logs hold no direct session, marker token or message', async () => {
  await main.stop()
  onTestFinished(() => main.start())
  const server = await serve(main, { LOG_ENABLED: 'true', LOG_LEVEL: 'trace' })
  const { json: description } = await get(alice, 'server.describeServer')
  const { did, keypair } = await startImpostor(description)
  const lxm = 'com.example.note.privateRead'
  const token = await createServiceJwt({ iss: did, aud: audienceFor(main), lxm, keypair })
  const minted = await markerToken(alice, main, lxm)
  const sessions = [(await exchange(main, [token])).json.session, await ownSession(alice)]
  expect((await exchange(main, [token, minted])).status).toBe(403)
  for (const session of sessions) {
    await http(main, `Bearer ${session}`, 'clique.listCliques')
    const socket = await socketWith(main, session)
    await socket.call('repo.createRecord', { input: { ...write, record: { [SECRET]: 1.5 } } })
    expect(await socket.authenticate(`${session}${SECRET}`)).toBe(4401)
  }
  expect(await server.stop()).toBe(0)
  expect(server.output).toMatch(/exchangeTokens[^]*listCliques/)
  for (const secret of [SECRET, token, minted, ...sessions])
    expect(server.output).not.toContain(secret.slice(-30))
})

test('the logs hold no record content, token or link', async () => {
  await main.stop()
  onTestFinished(() => main.start())
  const server = await serve(main, {
    LOG_ENABLED: 'true',
    LOG_LEVEL: 'trace',
    NODE_ENV: 'development',
  })
  const blob = await alice.pear.uploadBlob(bytesOf(SECRET))
  await alice.pear.createRecord({ ...write, record: { text: SECRET, blob } })
  const bad = [
    { ...write, collection: 'app.bsky.feed.post', record: { text: SECRET, createdAt: SECRET } },
    { ...write, record: { [SECRET]: 1.5 } },
    { ...write, record: { $type: SECRET } },
    `{"record":${SECRET}`,
  ]
  for (const body of bad) expect((await post(alice, 'repo.createRecord', body)).status).toBe(400)
  const { url } = await alice.pear.getBlobUrl(alice.did, blob.ref.$link)
  expect(await (await fetch(url)).text()).toBe(SECRET)
  await expect.poll(() => server.output).toContain('/pear/blob')
  expect(await server.stop()).toBe(0)
  expect(server.output).toMatch(
    /Pear is running[^]*network\.habitat\.repo\.createRecord[^]*\/pear\/blob/,
  )
  for (const secret of [SECRET, url.split('/').at(-1), alice.agent.session.accessJwt])
    expect(server.output).not.toContain(secret)
})
