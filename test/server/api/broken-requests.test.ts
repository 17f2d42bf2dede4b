import { once } from 'node:events'
import { existsSync, readdirSync, readlinkSync } from 'node:fs'
import { connect } from 'node:net'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import { lexicons } from 'pear-pds/client'
import { expect, onTestFinished, test } from 'vitest'
import {
  admin,
  bearer,
  blobFiles,
  bytesOf,
  get,
  http,
  newCollection,
  seeded,
  sleep,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { exportOf } from '../../support/moving.js'
import { serve } from '../../support/process.js'
import { runSql } from '../../support/store.js'

const { accounts, hosts } = await useNetwork()
const { alice, bob } = accounts
const { main } = hosts
const CASES = Number(process.env.CASES ?? 25)
const ENCODERS = { gzip: gzipSync, deflate: deflateSync, br: brotliCompressSync }

/** Writes a request as it is given. Resolves to the status, or to undefined if `hangUp` says how to leave. */
async function sendRaw(line, headers, body, hangUp?) {
  const socket = connect(new URL(main.url).port, '127.0.0.1').on('error', () => {})
  await once(socket, 'connect')
  const head = Object.entries({ host: 'localhost', ...headers }).map(
    (pair) => `${pair.join(': ')}\r\n`,
  )
  socket.write(Buffer.concat([Buffer.from(`${line} HTTP/1.1\r\n${head.join('')}\r\n`), body]))
  if (hangUp) {
    if (hangUp.afterMs) await sleep(hangUp.afterMs)
    return void socket[hangUp.how]()
  }
  const [answer] = await once(socket, 'data', { signal: AbortSignal.timeout(10_000) })
  socket.destroy()
  return Number(answer.toString().split(' ')[1])
}

/** Each breaks a good body. `stop` means that the sender leaves partway. */
function breakages(random) {
  const [name, encode] = random.pick(Object.entries(ENCODERS))
  const sized = (body, headers) => ({
    body,
    headers: { 'content-length': body.length, ...headers },
  })
  const encoded = (body, as = name) => sized(body, { 'content-encoding': as })
  const chunked = { 'transfer-encoding': 'chunked' }
  const chunk = (body) =>
    Buffer.concat([Buffer.from(`${body.length.toString(16)}\r\n`), body, Buffer.from('\r\n')])
  const part = (body) => body.subarray(0, 1 + random.int(body.length - 1))
  return [
    (body) => encoded(gzipSync(body).subarray(0, -8), 'gzip'),
    (body) => encoded(part(encode(body).subarray(0, -2))),
    (body) => encoded(gzipSync(body).reverse(), 'gzip'),
    (body) => encoded(gzipSync(part(gzipSync(body))), 'gzip, gzip'),
    (body) => encoded(body, random.pick(['zip', 'gzip, gzip, gzip, gzip', '__proto__'])),
    () => encoded(BOMB, 'gzip'),
    (body) => ({
      body,
      headers: { 'content-length': random.pick(['-1', 'many', '1e3', '9'.repeat(30)]) },
    }),
    (body) => ({
      body: Buffer.concat([chunk(part(body)), Buffer.from('nonsense\r\n')]),
      headers: chunked,
    }),
    (body) => ({ ...sized(body), body: part(body), stop: true }),
    (body) => ({ body: chunk(part(body)), headers: chunked, stop: true }),
    (body) => ({ ...encoded(encode(body)), body: part(encode(body)), stop: true }),
  ]
}
const BOMB = gzipSync(Buffer.alloc(30_000_000, 0xff))

function openScratchFiles() {
  const target = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`)
    } catch {
      return ''
    }
  }
  const open = existsSync('/proc/self/fd') ? readdirSync('/proc/self/fd').map(target) : []
  return open.filter((path) => path.startsWith(main.directory) && /spool|blobs/.test(path))
}

test('no broken body, encoding, length or hang-up harms the host or leaves anything', async () => {
  const unhandled = []
  const note = (error) => unhandled.push(error)
  process.on('uncaughtException', note).on('unhandledRejection', note)
  onTestFinished(() => void process.off('uncaughtException', note).off('unhandledRejection', note))
  const random = seeded(Number(process.env.SEED ?? 1))
  const collection = newCollection()
  const bytes = Buffer.from(Array.from({ length: 400_000 }, () => random.int(256)))
  const blob = await alice.pear.uploadBlob(bytes)
  const cid = blob.ref.$link
  await alice.pear.putRecord({ collection, rkey: 'a', record: { blob } })
  const json = Buffer.from(JSON.stringify({ repo: alice.did, collection, record: {} }))
  const bodies = {
    uploadBlob: [bytes.subarray(1), bytesOf('a few bytes')].map(Buffer.from),
    importRepo: [await exportOf(alice)],
  }
  const query = new URLSearchParams({
    repo: alice.did,
    did: alice.did,
    collection,
    rkey: 'a',
    cid,
    waitMs: 50,
  })
  const routes = [
    ...lexicons
      .filter(({ defs }) => defs.main)
      .map(({ id, defs }) => [defs.main.type === 'query' ? 'GET' : 'POST', `/xrpc/${id}?${query}`]),
    ['POST', '/xrpc/network.habitat.unknown.method'],
    [
      'GET',
      `/xrpc/com.atproto.server.getServiceAuth?aud=${bob.did}&lxm=network.habitat.repo.getRecord`,
    ],
    ['GET', new URL((await alice.pear.getBlobUrl(alice.did, cid)).url).pathname],
    ['GET', '/pear/console.js'],
    ['GET', `/pear/identity?id=${alice.did}`],
  ]
  const before = (await alice.pear.describeRepo()).usage

  for (const [verb, path] of routes) {
    const streamed = bodies[/\.(\w+)\?/.exec(path)?.[1]]
    for (let i = 0; i < (streamed ? 4 * CASES : CASES); i++) {
      const { body, headers, stop } = random.pick(breakages(random))(
        random.pick(streamed ?? [json]),
      )
      const who = bearer(path.includes('operator') ? admin(main) : alice)
      const type = { 'content-type': streamed ? 'application/vnd.ipld.car' : 'application/json' }
      const hangUp = stop && {
        how: random.pick(['destroy', 'resetAndDestroy', 'end']),
        afterMs: random.pick([0, 0, 2, 10]),
      }
      const status = await sendRaw(`${verb} ${path}`, { ...who, ...type, ...headers }, body, hangUp)
      if (stop) continue
      // A query's body is not read, so only its framing can be refused.
      const expected = path.includes('unknown')
        ? /^(400|501)$/
        : verb === 'GET'
          ? /^(200|4..)$/
          : /^4..$/
      expect(String(status), `${verb} ${path.split('?')[0]} ${JSON.stringify(headers)}`).toMatch(
        expected,
      )
    }
    expect(unhandled, path).toEqual([])
  }

  await expect.poll(() => runSql(main, 'select * from loose_object')).toEqual([])
  await expect.poll(openScratchFiles).toEqual([])
  expect([blobFiles(alice).length, (await alice.pear.describeRepo()).usage]).toEqual([1, before])
  // No place for a transfer has stayed taken.
  await Promise.all([exportOf(alice), exportOf(alice)])
  expect(unhandled).toEqual([])
})

test.each(Object.entries(ENCODERS))('a whole %s body is decoded', async (name, encode) => {
  const headers = { 'content-encoding': name }
  const { json } = await http(main, bob, 'repo.uploadBlob', {
    body: encode('text'),
    type: 'text/plain',
    headers,
  })
  expect(await textOf(bob.pear.getBlob(bob.did, json.cid))).toBe('text')
  expect(
    (await http(main, bob, 'clique.createClique', { body: encode('{}'), headers })).status,
  ).toBe(200)
})

test('a host in a small heap outlives a cut gzip body, and files that claim much', async () => {
  await main.stop()
  const server = await serve(main, { NODE_OPTIONS: '--max-old-space-size=256' })
  const send = async (method, body) =>
    (await http(main, bob, method, { body, type: 'a/b', headers: { 'content-encoding': 'gzip' } }))
      .status
  expect(await send('repo.uploadBlob', gzipSync('hello').subarray(0, -8))).toBe(400)
  const emptyMaps = Buffer.concat([
    Buffer.from('80808002' + '9a003ffffb', 'hex'),
    Buffer.alloc(4_194_299, 0xa0),
  ])
  for (const file of [BOMB, gzipSync(emptyMaps)])
    expect(await send('repo.importRepo', file)).toBe(400)
  expect((await get(bob, 'com.atproto.server.getSession')).status).toBe(200)
  expect(await server.stop()).toBe(0)
})
