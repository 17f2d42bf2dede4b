import { once } from 'node:events'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { WebSocket } from 'ws'
import { Capacity } from '../../../src/server/api/socket/capacity.js'
import { Wire } from '../../../src/server/api/socket/wire.js'
import { RateLimits } from '../../../src/server/host/rate-limits.js'
import { get, newAccount, newCollection, post, useNetwork } from '../../support/helpers.js'
import {
  SOCKET,
  caughtUp,
  openSocket,
  ownSession,
  ownSocket,
  socketWith,
  verdictOf,
} from '../../support/socket.js'
import { held } from '../../support/waiting.js'

const { accounts, hosts } = await useNetwork({ hosts: { main: { accounts: ['alice', 'bob'] } } })
const { alice, bob } = accounts
const { main } = hosts
const SOON = { timeout: 5000 }

const message = (kind, fields) => JSON.stringify({ $type: `${SOCKET}#${kind}`, ...fields })
const call = (fields) =>
  message('call', { id: 0, method: 'network.habitat.clique.listCliques', ...fields })
const creation = ({ did }, record = {}, collection = newCollection()) => ({
  input: { repo: did, collection, record },
})

/** A socket, with the host's end of it as `far`. */
async function withFarEnd(open) {
  const listen = vi.spyOn(Wire.prototype, 'listen')
  const socket = await open()
  return Object.assign(socket, { far: listen.mock.contexts.at(-1) })
}

async function restartWith(pear, env = {}) {
  const restart = async (options, variables) => {
    await main.stop()
    main.options.pear = options
    Object.assign(main.env, { PDS_RATE_LIMITS_ENABLED: 'false' }, variables)
    await main.start()
  }
  onTestFinished(() => restart({}, {}))
  await restart(pear, env)
}

describe('calls', () => {
  test('a call may follow its session at once, and answers as HTTP does', async () => {
    const socket = await openSocket(main)
    const { input } = creation(alice, { text: 'hello' })
    socket.send('authenticate', { session: await ownSession(alice) })
    const { output } = await socket.call('repo.createRecord', { input })
    const params = { ...input, rkey: output.uri.split('/').at(-1), record: '' }
    expect((await socket.call('repo.getRecord', { params })).output).toEqual(
      (await get(alice, 'repo.getRecord', params)).json,
    )
    const { status, json } = await get(bob, 'repo.getRecord', params)
    expect(await (await ownSocket(bob)).call('repo.getRecord', { params })).toMatchObject({
      status,
      ...json,
    })
  })

  test.each([
    'permissions.addPermission',
    'repo.exportRepo',
    'server.createSession',
    'server.exchangeTokens',
    'operator.listUsage',
    'internal.pullChanges',
    'repo.getBlob',
    'repo.uploadBlob',
    'repo.unknown',
  ])('%s is not offered', async (method) => {
    const socket = await ownSocket(alice)
    expect({ status: (await socket.call(method)).status, probe: await socket.probe() }).toEqual({
      status: 501,
      probe: 'ok',
    })
  })

  test('feeds that wait hold up no other call', async () => {
    const [socket, collection] = [await ownSocket(alice), newCollection()]
    const feeds = Array.from({ length: 40 }, await caughtUp(socket, { collection }))
    expect(await socket.probe()).toBe('ok')
    await socket.call('repo.createRecord', creation(alice, {}, collection))
    for (const { output } of await Promise.all(feeds)) expect(output.changes).toHaveLength(1)
  })

  test('a cancelled call gets no answer, and its id is free at once', async () => {
    const [socket, collection] = [await ownSocket(alice), newCollection()]
    const wait = await caughtUp(socket, { collection })
    await held(alice, () => wait({ id: 100 }))
    socket.send('cancel', { id: 100 })
    const again = wait({ id: 100 })
    expect(await socket.probe()).toBe('ok')
    socket.send('cancel', { id: 100 })
    await socket.call('repo.createRecord', creation(alice, {}, collection))
    void socket.call('clique.listCliques', { id: 100 })
    expect((await again).output).toHaveProperty('cliques')
  })

  test('an id that is open closes the socket', async () => {
    const socket = await ownSocket(alice)
    const wait = await caughtUp(socket, { collection: newCollection() })
    await held(alice, () => wait({ id: 100 }))
    expect(await socket.verdict('clique.listCliques', { id: 100 })).toBe(4400)
  })

  test.each([
    ['no JSON', 'hello', 4400],
    ['null', 'null', 4400],
    ["the host's own kind", message('result', { id: 1 }), 4400],
    ['a call with no id', call({ id: undefined }), 4400],
    ['a wait that is too long', call({ waitMs: 240_001 }), 4400],
    ['an input that is a list', call({ input: [] }), 4400],
    ['binary', Buffer.from(call()), 4400],
    ['a large query', call({ input: { text: 'x'.repeat(16_000) } }), 4400],
    ['over the greatest size', call().padEnd(1_001_001), 1009],
  ])('a message that is %s closes the socket', async (_, data, code) => {
    const socket = await ownSocket(alice)
    socket.ws.send(data)
    expect(await socket.probe()).toBe(code)
  })

  test('a message holds a body of the largest size', async () => {
    const fields = creation(alice, { text: 'x'.repeat(999_800) })
    expect(await (await ownSocket(alice)).verdict('repo.createRecord', fields)).toBe('ok')
  })
})

describe('before it has a session, a socket', () => {
  test('cannot call', async () => {
    expect(await (await openSocket(main)).probe()).toBe(4401)
  })

  test('has ten seconds', async () => {
    const timers = vi.spyOn(globalThis, 'setTimeout')
    const socket = await openSocket(main)
    // PostgreSQL's pool has timers of the same length.
    timers.mock.calls.findLast(([run, ms]) => ms === 10_000 && /notAuthenticated/.test(run))[0]()
    expect(await socket.authenticate(await ownSession(alice))).toBe(4401)
  })

  test.each([
    ['while it is open', [], 4401],
    ['after it was closed', ['nonsense'], 4400],
  ])('is not read for long %s', async (_, first, code) => {
    const { ws, far, closed } = await withFarEnd(() => openSocket(main))
    ws.pause()
    for (const text of first) ws.send(text)
    await expect.poll(() => far.isOpen).toBe(first.length === 0)
    ws.send('x'.repeat(400_000), { fin: false })
    await expect.poll(() => far.ws.isPaused, SOON).toBe(true)
    expect(far.socket.bytesRead).toBeLessThan(300_000)
    ws.resume()
    expect(await closed).toBe(code)
  })
})

describe('limits', () => {
  test.each([
    ['messages', (socket) => socket.send('cancel', { id: 0 })],
    ['pongs', (socket) => socket.ws.pong()],
  ])('a flood of %s closes the socket, and is read no further', async (_, send) => {
    const socket = await withFarEnd(() => ownSocket(alice))
    for (let i = 0; i < 8000; i++) send(socket)
    expect(await socket.probe()).toBe(4429)
    expect(socket.far.ws.isPaused).toBe(true)
  })

  test('an account has 32 sockets, and gets a place back', async () => {
    const session = await ownSession(await newAccount(main))
    const first = await withFarEnd(() => socketWith(main, session))
    for (let i = 1; i < 32; i++) await socketWith(main, session)
    expect(await first.authenticate(session)).toBe('ok')
    expect(await (await openSocket(main)).authenticate(session)).toBe(4429)
    await ownSocket(bob)
    first.ws.close()
    await once(first.far.ws, 'close')
    await socketWith(main, session)
  })

  test('an account has 1,000 open calls, and gets them back with their socket', async () => {
    const user = await newAccount(main)
    const [full, other] = [await ownSocket(user), await ownSocket(user)]
    const wait = await caughtUp(full, { collection: newCollection() })
    for (let i = 0; i < 1000; i++) void wait()
    expect(await full.call('clique.listCliques')).toMatchObject({
      status: 429,
      retryAfterSeconds: 10,
    })
    expect({
      sameAccount: await other.probe(),
      otherAccount: await (await ownSocket(bob)).probe(),
    }).toEqual({ sameAccount: 'RateLimitExceeded', otherAccount: 'ok' })
    full.ws.terminate()
    await expect.poll(() => other.probe()).toBe('ok')
  })

  test.each([
    ['sockets for an address', 1000, (capacity) => capacity.takeSocket('127.0.0.2')],
    ['calls for an address', 10_000, (capacity, n) => capacity.takeCall(`${n}`, '127.0.0.2')],
    ['calls in all', 15_000, (capacity, n) => capacity.takeCall(`${n}`)],
  ])('there is a limit on %s', (_, most, take) => {
    const capacity = new Capacity(3000)
    const [free] = Array.from({ length: most }, (_, n) => take(capacity, n))
    expect(() => take(capacity, most)).toThrow(`At most ${most}`)
    free()
    take(capacity, most)
  })

  test('there is a limit on the bytes that an account leaves unread', () => {
    const capacity = new Capacity(1)
    const free = capacity.takeUnsent('a', 50_000_000)
    expect(() => capacity.takeUnsent('a', 1)).toThrow('At most 50000000 unread bytes')
    capacity.takeUnsent('b', 1)
    free()
    capacity.takeUnsent('a', 1)
  })

  test.each([0, 2])('a process holds no more than maxSockets, at %d', async (maxSockets) => {
    await restartWith({ maxSockets })
    const open = []
    while (open.length < maxSockets) open.push(await openSocket(main))
    await expect(openSocket(main)).rejects.toThrow('429')
    for (const { ws } of open) {
      ws.terminate()
      await vi.waitFor(() => openSocket(main), SOON)
    }
  })
})

describe('with rate limits on', () => {
  const limited = (options = {}) => restartWith(options, { PDS_RATE_LIMITS_ENABLED: 'true' })
  const from = (address) => ({ headers: { 'x-forwarded-for': address } })

  /** Repeats the last call that was counted, since real ones would take minutes. */
  async function spend(spy, times) {
    expect(spy).toHaveBeenCalled()
    const [limits, args] = [spy.mock.contexts.at(-1), spy.mock.lastCall]
    const name = spy.getMockName()
    spy.mockRestore()
    for (let i = 0; i < times; i++) await limits[name](...args)
  }

  test('an upgrade counts for the address that the proxy names', async () => {
    await limited()
    const counted = vi.spyOn(RateLimits.prototype, 'countRequest')
    const taken = vi.spyOn(Capacity.prototype, 'takeSocket')
    await openSocket(main, from('127.0.0.2'))
    expect(taken).toHaveBeenCalledWith('127.0.0.2')
    await spend(counted, 2999)
    await expect(openSocket(main, from('127.0.0.2'))).rejects.toThrow('429')
    await openSocket(main, from('127.0.0.3'))
  })

  test("an account's calls have a budget", async () => {
    await limited()
    const counted = vi.spyOn(RateLimits.prototype, 'countSocketCall')
    const socket = await ownSocket(alice)
    await socket.probe()
    await spend(counted, 29_999)
    expect(await socket.call('clique.listCliques')).toMatchObject({
      status: 429,
      retryAfterSeconds: expect.any(Number),
    })
    expect(await (await ownSocket(bob)).probe()).toBe('ok')
  })

  test('writes on the socket and over HTTP spend the same points', async () => {
    await limited({ writePoints: 50 })
    const socket = await ownSocket(alice)
    for (let i = 0; i < 16; i++)
      expect(await socket.verdict('repo.createRecord', creation(alice))).toBe('ok')
    const { status, retryAfterSeconds } = await socket.call('repo.createRecord', creation(alice))
    expect(status).toBe(429)
    expect(retryAfterSeconds).toBeGreaterThan(3000)
    expect((await post(alice, 'repo.createRecord', creation(alice).input)).status).toBe(429)
    expect(await socket.probe()).toBe('ok')
  })

  test('a push that is larger than the budget is taken in part', async () => {
    await limited({ writePoints: 50 })
    const [socket, collection] = [await ownSocket(alice), newCollection()]
    const writes = Array.from({ length: 40 }, (_, index) => ({
      n: index + 1,
      action: 'create',
      collection,
      rkey: `k${index}`,
      record: {},
    }))
    const push = () =>
      socket.call('sync.pushWrites', { input: { repo: alice.did, client: 'a', writes } })
    expect((await push()).output).toMatchObject({ through: 16, refused: [] })
    expect((await push()).status).toBe(429)
  })
})

describe('a reader that does not read', () => {
  const RECORD_BYTES = 400_000

  /** It has asked for 60 MB. */
  async function stalledSocket() {
    const key = { repo: alice.did, collection: newCollection(), rkey: 'a' }
    await alice.pear.putRecord({ ...key, record: { text: 'x'.repeat(RECORD_BYTES) } })
    const socket = await withFarEnd(() => ownSocket(alice))
    socket.ws.pause()
    const answers = Array.from({ length: 150 }, () =>
      socket.verdict('repo.getRecord', { params: key }),
    )
    await expect.poll(() => socket.far.ws.bufferedAmount).toBeGreaterThan(7 * RECORD_BYTES)
    return { socket, answers }
  }

  test('costs the host a few answers, holds up nobody, and loses nothing', async () => {
    const { socket, answers } = await stalledSocket()
    for (const other of [await ownSocket(alice), await ownSocket(bob)])
      for (let i = 0; i < 20; i++) expect(await other.probe()).toBe('ok')
    expect(socket.far.ws.bufferedAmount).toBeLessThan(9 * RECORD_BYTES)
    socket.ws.resume()
    expect(new Set(await Promise.all(answers))).toEqual(new Set(['ok']))
  })

  test('is not read either, until it catches up', async () => {
    const { socket } = await stalledSocket()
    const fields = creation(alice, { text: 'x'.repeat(RECORD_BYTES) })
    const writes = Array.from({ length: 20 }, () => socket.verdict('repo.createRecord', fields))
    await expect.poll(() => socket.far.ws.isPaused, SOON).toBe(true)
    socket.ws.resume()
    expect(new Set(await Promise.all(writes))).toEqual(new Set(['ok']))
  })

  test('is dropped, whatever it sends', async () => {
    useFakeBeats()
    const { socket } = await stalledSocket()
    for (let beats = 0; beats < 6 && socket.far.ws.readyState === WebSocket.OPEN; beats++) {
      socket.ws.pong()
      await once(socket.far.ws, 'pong')
      vi.advanceTimersByTime(20_000)
    }
    expect(socket.far.ws.readyState).toBe(WebSocket.CLOSING)
  })
})

function useFakeBeats() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => vi.useRealTimers())
}

test.each([
  ['answers pings stays', true, Array(5).fill('ok')],
  ['is silent is dropped', false, ['ok', 'ok', 'ok', 1006, 1006]],
])('a peer that %s, with a heartbeat every 20 seconds', async (_, autoPong, expected) => {
  useFakeBeats()
  const socket = await withFarEnd(() => ownSocket(alice, { autoPong }))
  const heard = []
  while (heard.length < 5) {
    const beat = Promise.all([socket.nextOf('heartbeat'), autoPong && once(socket.far.ws, 'pong')])
    vi.advanceTimersByTime(20_000)
    heard.push(verdictOf((await beat)[0]))
  }
  expect(heard).toEqual(expected)
})

describe('beside the PDS', () => {
  function upgradeTo(path) {
    const ws = new WebSocket(main.url.replace('http', 'ws') + path).on('error', () => {})
    onTestFinished(() => ws.terminate())
    return ws
  }

  test('the firehose still works, and the PDS gets all other upgrades', async () => {
    const socket = await ownSocket(alice)
    await once(upgradeTo('/xrpc/com.atproto.sync.subscribeRepos?cursor=0'), 'message')
    for (const path of ['/other', `/xrpc/${SOCKET}s`])
      await expect(once(upgradeTo(path), 'open')).rejects.toThrow('socket hang up')
    expect(await socket.probe()).toBe('ok')
  })

  test('while Pear is not running, upgrades and marker tokens get 503', async () => {
    vi.spyOn(console, 'error').mockImplementation(() => {})
    await restartWith({ quotaBytes: -1 })
    await expect(openSocket(main)).rejects.toThrow('503')
    const params = { aud: main.did, lxm: 'com.example.note.privateRead' }
    expect((await get(alice, 'com.atproto.server.getServiceAuth', params)).status).toBe(503)
    await once(upgradeTo('/xrpc/com.atproto.sync.subscribeRepos?cursor=0'), 'message')
  })

  test('a shutdown closes sockets with 1001, and waits for none', async () => {
    const session = await ownSession(alice)
    const sockets = [await openSocket(main), await socketWith(main, session)]
    await held(alice, await caughtUp(sockets[1], { collection: newCollection() }))
    ;(await socketWith(main, session)).ws.pause()
    const start = performance.now()
    await main.stop()
    const ms = performance.now() - start
    await main.start()
    expect(await Promise.all(sockets.map(({ closed }) => closed))).toEqual([1001, 1001])
    expect(ms).toBeLessThan(4000)
    await socketWith(main, session)
  })
})
