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
import { mangled } from '../../support/random.js'
import { SOCKET, ownSession, ownSocket, socketWith } from '../../support/socket.js'
import { runSql } from '../../support/store.js'

const { accounts, hosts } = await useNetwork()
const { alice, bob } = accounts
const { main } = hosts
const CASES = Number(process.env.CASES ?? 25)
const ENCODERS = { gzip: gzipSync, deflate: deflateSync, br: remembering(brotliCompressSync) }

/** Brotli is slow on a large body, and the cases share a few bodies. */
function remembering(encode) {
  const known = new Map()
  return (body) => known.get(body) ?? known.set(body, encode(body)).get(body)
}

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

/** Those that would end the host's process, until the test is over. */
function unhandledErrors() {
  const unhandled = []
  const note = (error) => unhandled.push(error)
  process.on('uncaughtException', note).on('unhandledRejection', note)
  onTestFinished(() => void process.off('uncaughtException', note).off('unhandledRejection', note))
  return unhandled
}

test('no broken body, encoding, length or hang-up harms the host or leaves anything', async () => {
  const unhandled = unhandledErrors()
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
  expect({
    blobFiles: blobFiles(alice).length,
    usage: (await alice.pear.describeRepo()).usage,
  }).toEqual({ blobFiles: 1, usage: before })
  // No place for a transfer has stayed taken.
  await Promise.all([exportOf(alice), exportOf(alice)])
  expect(unhandled).toEqual([])
})

/** A client's frame, with a mask of zeros. `first` is the byte with its flags and opcode. */
function frame(first, payload = '') {
  const bytes = Buffer.from(payload)
  const length = bytes.length < 126 ? [bytes.length] : [126, bytes.length >> 8, bytes.length & 255]
  return Buffer.concat([Buffer.from([first, 0x80 | length.shift(), ...length, 0, 0, 0, 0]), bytes])
}

/** A socket with a session, and the connection under it. */
async function socketAndConnection(session) {
  let connection
  const createConnection = () => (connection = connect(new URL(main.url).port, '127.0.0.1'))
  return [await socketWith(main, session, { createConnection }), connection]
}

test.each([
  ['no mask', Buffer.from([0x81, 2, 0x7b, 0x7d]), 1002],
  ['a reserved bit', frame(0xc1, '{}'), 1002],
  ['an unknown opcode', frame(0x83), 1002],
  ['nothing to continue', frame(0x80, '{}'), 1002],
  ['a ping in pieces', frame(0x09), 1002],
  ['a long ping', frame(0x89, 'x'.repeat(126)), 1002],
  ['an unknown close code', frame(0x88, [0, 1]), 1002],
  ['bad UTF-8', frame(0x81, [0x22, 0xff, 0x22]), 1007],
  ['a huge length', Buffer.from('81ff000fffffffffffff00000000', 'hex'), 1009],
  ['deep nesting', frame(0x81, '['.repeat(30_000) + ']'.repeat(30_000)), 4400],
])('a frame with %s closes its socket, and no other', async (_, bytes, code) => {
  const unhandled = unhandledErrors()
  const other = await ownSocket(alice)
  const [socket, connection] = await socketAndConnection(await ownSession(alice))
  connection.write(bytes)
  expect({ closeCode: await socket.closed, otherSocket: await other.probe(), unhandled }).toEqual({
    closeCode: code,
    otherSocket: 'ok',
    unhandled: [],
  })
})

test('each mangled message gets an answer or a clear close, and no frame harms the host', async () => {
  await main.stop()
  onTestFinished(() => main.start())
  const server = await serve(main, { NODE_OPTIONS: '--max-old-space-size=256' })
  const random = seeded(Number(process.env.SEED ?? 1))
  const key = { repo: bob.did, collection: newCollection(), rkey: 'a' }
  const calls = [
    ['repo.putRecord', { input: { ...key, record: { list: [1, { a: null }] } } }],
    ['repo.patchRecord', { input: { ...key, patch: { set: { a: 1 } } } }],
    ['repo.getRecord', { query: String(new URLSearchParams(key)) }],
    ['sync.listChanges', { query: `collection=${key.collection}&except=${alice.did}`, waitMs: 0 }],
    [
      'sync.pushWrites',
      { input: { ...key, client: 'a', writes: [{ ...key, n: 1, action: 'put', record: {} }] } },
    ],
  ].map(([name, fields]) => ({
    $type: `${SOCKET}#call`,
    id: 0,
    method: `network.habitat.${name}`,
    ...fields,
  }))
  const ODD = [
    null,
    true,
    -1,
    1.5,
    2 ** 53,
    '',
    '\ud800',
    '%',
    [],
    [[]],
    {},
    { $link: 1 },
    { $bytes: 1 },
  ]
  function withOddValue(value) {
    if (typeof value !== 'object' || value === null || random.chance(0.1)) return random.pick(ODD)
    const name = random.pick(Object.keys(value))
    return Object.assign(structuredClone(value), { [name]: withOddValue(value[name]) })
  }
  const bytesOfJson = (value) => Buffer.from(JSON.stringify(value))
  const hangUp = (connection) => connection[random.pick(['destroy', 'resetAndDestroy', 'end'])]()

  for (let i = 0; i < 12 * CASES; i++) {
    const [socket, connection] = await socketAndConnection(await ownSession(bob))
    const call = random.pick(calls)
    if (i % 4 === 0) {
      // It may now be half a frame, to which there is no answer.
      connection.write(mangled(frame(0x81, bytesOfJson(call)), random))
      hangUp(connection)
      continue
    }
    const bytes = i % 2 ? bytesOfJson(withOddValue(call)) : mangled(bytesOfJson(call), random)
    socket.ws.send(bytes, { binary: false })
    const { closed, status = 200 } = await socket.next(({ id }) => id !== undefined)
    expect(String(closed ?? status), bytes.toString()).toMatch(/^(1007|4400|200|4..|501)$/)
    socket.ws.terminate()
  }
  expect(await (await ownSocket(bob)).probe()).toBe('ok')
  expect(await server.stop()).toBe(0)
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
