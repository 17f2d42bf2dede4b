import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { PearClient } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { docBlock } from '../support/docs.js'
import {
  bearer,
  blobFiles,
  filesUnder,
  newAccount,
  newCollection,
  sleep,
  useNetwork,
} from '../support/helpers.js'
import { arriveAt } from '../support/moving.js'
import { cli, launch } from '../support/process.js'

const { hosts } = await useNetwork({
  hosts: { old: {}, main: { env: { PDS_RATE_LIMITS_ENABLED: 'true' } } },
})
const { old, main } = hosts

function locate(program) {
  const found = [...process.env.PATH.split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, program))
    .find(existsSync)
  if (!found && process.env.CI)
    throw new Error(`CI must run the proxy tests, but there is no ${program}`)
  if (!found) process.stderr.write(`\nSKIPPING THE TESTS OF ${program}: it is not installed.\n\n`)
  return found
}
const [nginx, caddy] = [locate('nginx'), locate('caddy')]

/** Each runs a configuration on loopback, in front of a host, with all logs in its output. */
const PROXIES = {
  nginx(folder, port, config) {
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (name) => `${name}_temp_path ${folder}/${name};`,
    )
    const site = config.replace('443 ssl', `127.0.0.1:${port}`).replaceAll(/ssl_certificate.*/g, '')
    writeFileSync(
      join(folder, 'config'),
      `daemon off; master_process off; pid ${folder}/pid; error_log stderr info; events {}
      http { access_log ${folder}/access.log; ${temporary.join(' ')} ${site} }`,
    )
    return launch(nginx, ['-e', 'stderr', '-c', join(folder, 'config')], { ready: /getrlimit/ })
  },
  caddy(folder, port, config) {
    const site = config
      .replace('*.pds.example.com, pds.example.com {', `http://localhost:${port} {\nbind 127.0.0.1`)
      .replace('\n{\n', '\n{\nadmin off\n')
    writeFileSync(join(folder, 'config'), site)
    return launch(caddy, ['run', '--adapter', 'caddyfile', '--config', join(folder, 'config')], {
      env: { XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder },
      ready: /serving initial/,
    })
  },
}

async function inFrontOf(host, name, config) {
  const port = await freePort()
  const folder = join(dirname(host.directory), `proxy-${port}`)
  mkdirSync(folder)
  const server = await PROXIES[name](
    folder,
    port,
    config.replaceAll('localhost:3000', `127.0.0.1:${host.env.PDS_PORT}`),
  )
  const logs = () =>
    server.output +
    filesUnder(folder)
      .filter((file) => file.endsWith('.log'))
      .map((file) => readFileSync(file))
      .join()
  return { url: `http://localhost:${port}`, logs }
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
        docBlock('proxies.md', language).replace('100m', '2m'),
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
      const waiting = through(user).listChanges({ collection, waitMs: 20_000 })
      await sleep(200)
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
