import { describe, expect, test } from 'vitest'
import {
  cursorsText,
  fromFormat1,
  isSavedWrite,
  parseCursors,
} from '../../src/client/engine/format.js'
import { healthOf } from '../../src/client/engine/health.js'
import { Queue } from '../../src/client/engine/queue.js'
import { replay } from '../../src/client/engine/replay.js'
import { answer, awaitingFeed, enqueue, markSent } from '../../src/client/engine/writes.js'
import { PearError } from '../../src/client/errors.js'

const [ME, OTHER] = ['did:web:me.test', 'did:web:other.test']
const uri = `habitat://${ME}/com.example.note/a`
const record = (count) => ({ uri, cid: `cid ${count}`, value: { count } })
const draft = () => ({
  state: 'draft',
  key: 'key',
  client: 'client',
  feed: 'feed',
  intent: { action: 'patch', uri, patch: { increment: { count: 1 } } },
  blobs: new Map(),
})
const queued = () => enqueue(draft(), 5)
const sent = () => markSent(queued(), 1000, record(0))
const applied = () => answer(sent(), { through: 5, refused: [] })

test.each([
  { name: 'beyond the answer', verdict: { through: 4, refused: [] }, next: { state: 'sent' } },
  { name: 'within it', verdict: { through: 5, refused: [] }, next: { state: 'applied' } },
  {
    name: "beside another's refusal",
    verdict: { through: 9, refused: [{ n: 6, error: 'Forbidden', message: '' }] },
    next: { state: 'applied' },
  },
  {
    name: 'that is refused',
    verdict: { through: 9, refused: [{ n: 5, error: 'Forbidden', message: 'No' }] },
    next: { state: 'rejected', refusal: { status: 403, error: 'Forbidden', message: 'No' } },
  },
])('a write $name becomes $next.state', ({ verdict, next }) => {
  expect(answer(sent(), verdict)).toMatchObject({ key: 'key', client: 'client', n: 5, ...next })
})

test('a write that is sent again keeps its first time and base', () => {
  expect(markSent(sent(), 2000, record(1))).toMatchObject({ sentAt: 1000, base: record(0) })
})

test.each([
  { name: 'a draft shows on top of the feed', chain: [draft()], count: 8 },
  { name: 'so does a queued write', chain: [queued()], count: 8 },
  { name: 'a sent one shows on top of its base', chain: [sent()], count: 1 },
  { name: 'and so do all that follow it', chain: [applied(), queued(), draft()], count: 3 },
])('$name', ({ chain, count }) => {
  expect(replay(chain, record(7), ME)).toMatchObject({ value: { count }, pending: true, cid: '' })
})

test.each([
  { name: 'an acknowledged write', chain: [applied(), queued()], count: 1 },
  { name: 'none while another is on its way', chain: [applied(), sent()], count: 0 },
])('the feed can take over $name', ({ chain, count }) => {
  expect(awaitingFeed(chain)).toHaveLength(count)
})

describe('the stored format', () => {
  test.each([
    { name: 'a queued write', value: queued(), isRead: true },
    { name: 'a sent one', value: sent(), isRead: true },
    { name: 'a draft', value: { ...draft(), n: 1 }, isRead: false },
    { name: 'one with no number', value: { ...queued(), n: '5' }, isRead: false },
    {
      name: 'a patch with no patch',
      value: { ...queued(), intent: { action: 'patch', uri } },
      isRead: false,
    },
    {
      name: 'an unknown action',
      value: { ...queued(), intent: { action: 'move', uri } },
      isRead: false,
    },
    { name: 'text', value: 'write', isRead: false },
  ])('$name is read: $isRead', ({ value, isRead }) => {
    expect(isSavedWrite(value)).toBe(isRead)
  })

  test('each state of format 1 has its own, under the same name and number', () => {
    const write = (n, more = {}) => ({ n, action: 'delete', uri, ...more })
    const rows = new Map<string, unknown>([
      ['client', { id: 'old', last: 4 }],
      ['w1', write(1, { sentAt: 9, outcome: 'applied' })],
      ['w2', write(2, { sentAt: 9, outcome: 'refused' })],
      ['r2', write(2, { sentAt: 9, refusal: [403, 'Forbidden', 'No'] })],
      ['w3', write(3, { sentAt: 9, base: record(0) })],
      ['w4', write(4)],
    ])
    const writes = fromFormat1('feed', rows)
    expect(writes).toMatchObject([
      { client: 'old', n: 1, state: 'applied' },
      { client: 'old', n: 2, state: 'rejected', refusal: { error: 'Forbidden' } },
      { client: 'old', n: 3, state: 'sent', base: record(0) },
      { client: 'old', n: 4, state: 'queued', intent: { action: 'delete', uri } },
    ])
    expect(writes.every(isSavedWrite)).toBe(true)
  })

  test.each([
    { text: 'sealed', cursors: { '': 'sealed' } },
    { text: `{"${OTHER}":"a"}`, cursors: { [OTHER]: 'a' } },
    { text: `{"":"a","${OTHER}":""}`, cursors: { '': 'a', [OTHER]: '' } },
  ])('the cursor $text is read and written the same', ({ text, cursors }) => {
    expect(parseCursors(text)).toEqual(cursors)
    expect(cursorsText(cursors)).toBe(text)
  })
})

const failing = (owner, status, name) => ({
  owner,
  error: new PearError(status, name, ''),
  retryAt: 9,
})

test.each([
  { name: 'nothing fails', sending: [], health: { status: 'live' } },
  {
    name: "an owner's host is down",
    sending: [failing(OTHER, 502, 'UpstreamFailure')],
    health: { status: 'live', unreachable: [OTHER] },
  },
  {
    name: "the user's own host takes no writes",
    sending: [failing(ME, 503, 'StoreUnavailable')],
    health: { status: 'offline', unreachable: [], retryAt: 9 },
  },
  {
    name: 'a budget is spent',
    sending: [failing(OTHER, 429, 'RateLimitExceeded')],
    health: { status: 'offline', unreachable: [], retryAt: 9 },
  },
  {
    name: 'a push gets no answer at all',
    sending: [{ owner: OTHER, error: new TypeError('fetch failed') }],
    health: { status: 'offline' },
  },
  {
    name: 'a scope is missing, beside an outage',
    sending: [failing(ME, 503, 'StoreUnavailable'), failing(OTHER, 403, 'InsufficientScope')],
    health: { status: 'error', error: { error: 'InsufficientScope' } },
  },
])('the status is $health.status when $name', ({ sending, health }) => {
  expect(healthOf(ME, { isCaughtUp: true, unreachable: [] }, sending)).toMatchObject(health)
})

test('a write that is readdressed is no longer queued for its old owner', () => {
  const queue = new Queue()
  const write = enqueue(draft(), 1)
  const moved = uri.replace(ME, OTHER)
  queue.set(write.key, write)
  const touched = queue.set(write.key, { ...write, intent: { ...write.intent, uri: moved } })
  expect({ touched, owners: queue.owners(), uris: queue.uris(), pending: queue.pending() }).toEqual(
    {
      touched: [uri, moved],
      owners: [OTHER],
      uris: [moved],
      pending: 1,
    },
  )
})
