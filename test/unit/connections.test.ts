// A host's link and its held requests, on fake timers and a fake WebSocket.
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { HeldRequests } from '../../src/client/routes/held-requests.js'
import { HostLink } from '../../src/client/routes/host-link.js'

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())
const after = (ms = 0) => vi.advanceTimersByTimeAsync(ms)

function linkTo({ accepts = true } = {}) {
  const sockets = []
  class WebSocket extends EventTarget {
    sessions = []
    constructor(url) {
      super()
      sockets.push(Object.assign(this, { url, at: Date.now() }))
      queueMicrotask(() => this.dispatchEvent(new Event(accepts ? 'open' : 'error')))
    }
    send(text) {
      const { session } = JSON.parse(text)
      if (session && this.sessions.push(session)) this.say('ready')
    }
    say(kind) {
      const data = JSON.stringify({ $type: `network.habitat.sync.socket#${kind}` })
      this.dispatchEvent(new MessageEvent('message', { data }))
    }
    close() {
      this.isClosed = true
    }
  }
  let count = 0
  const issue = async () => ({ session: `session ${++count}`, expiresInMs: 300_000 })
  const link = new HostLink(
    'https://localhost',
    { generation: () => 0, issue },
    { WebSocket },
    () => {},
  )
  onTestFinished(() => link.close())
  const hold = async () => (await link.socket()).call(['sync.listChanges', {}], {}, 3_600_000)
  return { link, sockets, hold }
}

describe('a socket', () => {
  test('gets a new session before the last one ends, and none is in its URL', async () => {
    const { sockets, hold } = linkTo()
    hold().catch(() => {})
    for (let beat = 0; beat < 14; beat++) {
      await after(20_000)
      sockets[0].say('heartbeat')
    }
    expect(sockets).toMatchObject([
      {
        url: 'wss://localhost/xrpc/network.habitat.sync.socket',
        sessions: ['session 1', 'session 2'],
      },
    ])
  })

  test('that misses two heartbeats fails its calls', async () => {
    const { hold } = linkTo()
    const failed = vi.fn()
    hold().catch(failed)
    await after(49_000)
    expect(failed).not.toHaveBeenCalled()
    await after(2000)
    expect(failed.mock.calls[0][0].message).toMatch(/gone silent/)
  })

  test('closes when nothing uses it', async () => {
    const { link, sockets } = linkTo()
    await link.socket()
    await after(5000)
    expect(sockets[0].isClosed).toBe(true)
  })

  test('that cannot open is tried ever less often, and not in step with other clients', async () => {
    const links = [linkTo({ accepts: false }), linkTo({ accepts: false })]
    for (let ms = 0; ms < 300_000; ms += 100) {
      for (const { link } of links) expect(await link.socket()).toBeUndefined()
      await after(100)
    }
    const [times, others] = links.map(({ sockets }) => sockets.map(({ at }) => at))
    expect(times.length).toBeLessThan(18)
    expect(times.at(-1) - times.at(-2)).toBeGreaterThanOrEqual(30_000)
    expect(times).not.toEqual(others)
  })
})

test('with no socket, six feeds hold one request at a time, and each has a turn within seconds', async () => {
  const held = new HeldRequests()
  const stop = new AbortController()
  const turns = Array.from({ length: 6 }, () => 0)
  let [open, most] = [0, 0]
  const follow = async (feed) => {
    while (!stop.signal.aborted) {
      await held
        .hold(stop.signal, async (waitMs, signal) => {
          turns[feed]++
          most = Math.max(most, ++open)
          await new Promise((resolve, reject) => {
            setTimeout(resolve, waitMs)
            signal.addEventListener('abort', reject)
          }).finally(() => open--)
        })
        .catch(() => {})
    }
  }
  for (const feed of turns.keys()) void follow(feed)
  await after(30_000)
  stop.abort()
  expect(most).toBe(1)
  expect(Math.min(...turns)).toBeGreaterThanOrEqual(4)
  expect(Math.max(...turns)).toBeLessThanOrEqual(6)
})
