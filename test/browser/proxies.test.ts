import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:http2'
import { dirname, join } from 'node:path'
import { json } from 'node:stream/consumers'
import { PearClient } from 'pear-pds/client'
import { freePort, startNetwork } from 'pear-pds/testing'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { makeCertificate } from '../support/certificate.mjs'
import { docBlock } from '../support/docs.js'
import {
  bearer,
  blobFiles,
  filesUnder,
  http,
  newAccount,
  newCollection,
  useNetwork,
} from '../support/helpers.js'
import { arriveAt } from '../support/moving.js'
import { cli } from '../support/process.js'
import { caddy, inFrontOf, nginx, trustedCertificate } from '../support/web-servers.js'
import { follow } from '../support/replicas.js'
import { SOCKET, caughtUp, socketWith, visitorSession } from '../support/socket.js'
import { held } from '../support/waiting.js'

const { hosts } = await useNetwork({
  hosts: { old: {}, main: { env: { PDS_RATE_LIMITS_ENABLED: 'true' } } },
})
const { old, main } = hosts

/** A PDS on `localhost` says that it is at http://, so this points the account's DID at the proxy's address. */
async function publishAddress({ did, host, agent }) {
  const { plcClient, plcRotationKey } = host.pds.ctx
  await plcClient.updatePds(did, plcRotationKey, host.url)
  agent.sessionManager.pdsUrl = undefined
}

async function withVideo() {
  const owner = await newAccount(old)
  const collection = newCollection()
  const blob = await owner.pear.uploadBlob(randomBytes(5_000_000), 'video/mp4')
  await owner.pear.createRecord({ collection, record: { blob } })
  const run = (...args) =>
    cli([...args, '--account', owner.did], {
      PDS_PASSWORD: owner.password,
      NEW_PDS_PASSWORD: owner.password,
    })
  return { owner, collection, cid: blob.ref.$link, run, moved: await arriveAt(main, owner) }
}

describe.each([
  ['nginx', 'nginx', nginx],
  ['caddy', 'caddyfile', caddy],
])("the docs' set-up for %s", (name, language, program) => {
  test.skipIf(!program)(
    'carries a move, a waiting feed and the firehose, and logs no blob link',
    async () => {
      // The limit on other bodies is scaled down, to show that an import has none.
      const proxy = await inFrontOf(
        main,
        name,
        docBlock('install.md', language).replace('100m', '2m'),
      )
      const { run, moved, cid } = await withVideo()
      expect(await run('migrate', '--from', old.url, '--to', proxy.url)).toMatchObject({ code: 0 })

      const user = await newAccount(main)
      const through = (who) =>
        new PearClient({
          did: who.did,
          fetchHandler: (path, init) =>
            fetch(proxy.url + path, { ...init, headers: { ...init.headers, ...bearer(who) } }),
        })
      const collection = newCollection()
      const { answer: waiting } = await held(user, () =>
        through(user).listChanges({ collection, waitMs: 20_000 }),
      )
      await user.pear.createRecord({ collection, record: {} })
      expect((await waiting).changes).toHaveLength(1)
      const firehose = new WebSocket(
        `${proxy.url.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=0`,
      )
      await new Promise((resolve, reject) =>
        Object.assign(firehose, { onmessage: resolve, onerror: reject }),
      )
      firehose.close()

      const { pathname } = new URL((await through(moved).getBlobUrl(moved.did, cid)).url)
      expect((await (await fetch(proxy.url + pathname)).bytes()).length).toBe(5_000_000)
      await main.stop()
      onTestFinished(() => main.start())
      expect((await fetch(proxy.url + pathname)).status).toBe(502)
      await fetch(`${proxy.url}/last`)
      await expect.poll(proxy.logs).toContain('/last')
      expect(proxy.logs()).not.toContain(pathname.split('/').at(-1))
    },
  )

  async function behindProxy(scheme = 'ws') {
    const network = await startNetwork({
      hosts: {
        behind: { listenPort: await freePort(), env: { PDS_RATE_LIMITS_ENABLED: 'true' } },
        stock: { pear: false, accounts: ['dave'] },
      },
    })
    onTestFinished(() => network.close())
    const { behind: host } = network.hosts
    const { dave: member } = network.accounts
    const tls = scheme === 'wss' ? trustedCertificate(host.directory) : undefined
    const proxy = await inFrontOf(host, name, docBlock('install.md', language), tls)
    host.url = proxy.url
    const [owner, collection] = [await newAccount(host), newCollection()]
    if (tls) await publishAddress(owner)
    await owner.pear.addPermission({ collection, grantees: [member.did], role: 'writer' })
    return { host, proxy, owner, member, collection, plcUrl: network.plcUrl }
  }

  test.skipIf(!program)('carries the socket and its close code, and logs no session', async () => {
    const { host, proxy, owner, member, collection } = await behindProxy()
    const session = await visitorSession(member, host, `${collection}.privateWrite`)
    const socket = await socketWith(host, session)
    const waiting = (await caughtUp(socket, { collection, subjects: owner.did }))()
    const input = { repo: owner.did, collection, record: { text: 'x'.repeat(900_000) } }
    expect(await socket.verdict('repo.createRecord', { input })).toBe('ok')
    expect((await waiting).output.changes).toMatchObject([{ value: input.record }])
    await http(host, `Bearer ${session}`, 'clique.listCliques')
    await host.stop()
    expect(await socket.closed).toBe(1001)
    await expect.poll(proxy.logs).toContain(SOCKET)
    expect(proxy.logs()).not.toContain(session)
  })

  test.skipIf(!program).each(['ws', 'wss'])(
    "carries the client's sockets over %s://, also after a restart",
    async (scheme) => {
      const { host, owner, member, collection, plcUrl } = await behindProxy(scheme)
      const opened = new Set()
      async function onSocket({ agent }, addressFor = (url) => url) {
        const heard = []
        class Recording extends WebSocket {
          constructor(url) {
            super(addressFor(url))
            opened.add(this.url)
            this.addEventListener('message', ({ data }) => heard.push(data))
          }
        }
        const pear = new PearClient(agent, { plcUrl, sharers: [owner.did], WebSocket: Recording })
        const replica = await follow({ pear }, collection)
        return (text) =>
          heard.join().includes(text) && replica.list().some(({ value }) => value.text === text)
      }
      // The member finds the scheme in the DID document. The owner asks their PDS, which says http://.
      const withScheme = (url) => url.replace(/^ws:/, `${scheme}:`)
      const readers = [await onSocket(owner, withScheme), await onSocket(member)]
      // A replica may catch up by plain requests while its socket is being opened again.
      async function isLive() {
        const text = randomBytes(8).toString('hex')
        await owner.pear.createRecord({ collection, record: { text } })
        await vi.waitFor(() => expect(readers.map((has) => has(text))).toEqual([true, true]), 2000)
      }
      await vi.waitFor(isLive, 30_000)
      await host.stop()
      await host.start()
      await vi.waitFor(isLive, 60_000)
      expect([...opened]).toEqual([`${scheme}://localhost:${host.env.PDS_PORT}/xrpc/${SOCKET}`])
    },
  )
})

describe.skipIf(!nginx)("over HTTP/2, the docs' set-up for nginx", () => {
  async function oneConnection(user) {
    const tls = makeCertificate(dirname(main.directory))
    const config = docBlock('install.md', 'nginx').replace('100m', '2m')
    const proxy = await inFrontOf(main, 'nginx', config, tls)
    const session = connect(proxy.url, { ca: readFileSync(tls.certificate) })
    onTestFinished(() => session.destroy())
    await once(session, 'connect')
    return async (path, body?, type = 'application/json') => {
      const stream = session.request({
        ':path': `/xrpc/network.habitat.${path}`,
        ...(body && { ':method': 'POST', 'content-type': type }),
        ...bearer(user),
      })
      const [headers] = await once(stream.end(body), 'response')
      return { status: headers[':status'], json: await json(stream) }
    }
  }

  test('carries a write beside ten waiting feeds, on one connection', async () => {
    const user = await newAccount(main)
    const call = await oneConnection(user)
    const collection = newCollection()
    const feeds = Array.from({ length: 10 }, () =>
      call(`sync.listChanges?collection=${collection}&waitMs=20000`),
    )
    await call('repo.createRecord', JSON.stringify({ repo: user.did, collection, record: {} }))
    const counts = (await Promise.all(feeds)).map((answer) => answer.json.changes.length)
    expect(counts).toEqual(Array(10).fill(1))
  })

  test('carries an import of unstated length, past the limit on other bodies', async () => {
    const { owner, moved } = await withVideo()
    const car = await (await owner.pear.exportRepo()).bytes()
    const call = await oneConnection(moved)
    expect(await call('repo.importRepo', car, 'application/vnd.ipld.car')).toMatchObject({
      status: 200,
    })
  })
})

test.skipIf(!nginx)(
  "behind nginx's defaults, a move and a broken export fail and say why",
  async () => {
    const defaults = 'server { listen 443 ssl; location / { proxy_pass http://localhost:3000; } }'
    const [from, to] = [
      await inFrontOf(old, 'nginx', defaults),
      await inFrontOf(main, 'nginx', defaults),
    ]
    const { owner, run } = await withVideo()
    const failure = (text) => ({ code: 1, output: expect.stringContaining(text) })
    expect(await run('migrate', '--from', old.url, '--to', to.url)).toMatchObject(
      failure(`${to.url}: a reverse proxy refuses a body of this size`),
    )

    writeFileSync(blobFiles(owner)[0], 'rot', { flag: 'r+' })
    const file = join(old.directory, 'half.car')
    expect(await run('export', file, '--service', from.url)).toMatchObject(failure('broke off'))
    expect(filesUnder(old.directory).filter((path) => path.startsWith(file))).toEqual([])
    // So does any other client, such as the console.
    const download = await fetch(`${from.url}/xrpc/network.habitat.repo.exportRepo`, {
      headers: bearer(owner),
    })
    await expect(download.bytes()).rejects.toThrow('terminated')
  },
)
