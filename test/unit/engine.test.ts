// The engine against a host that is a few lines of this file, on fake timers.
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { Engine } from '../../src/client/engine/engine.js'
import { Feed } from '../../src/client/engine/feed.js'
import { writeRow } from '../../src/client/engine/format.js'
import { PearError } from '../../src/client/errors.js'
import { memoryStore } from '../../src/client/stores/memory.js'

const [ME, OWNER] = ['did:web:me.test', 'did:web:owner.test']
const [NOTES, TASKS] = ['com.example.note', 'com.example.task']
const feedOf = (collection) => `${ME} ${collection} *`
const uriOf = (collection, rkey) => `habitat://${OWNER}/${collection}/${rkey}`

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())
const after = (ms = 0) => vi.advanceTimersByTimeAsync(ms)

function start(store = memoryStore()) {
  const host = {
    log: [],
    pushes: [],
    last: new Map(),
    /** Throws, for a push that fails. */
    onPush: (_push) => {},
    runsPear: async () => 'no',
    owners: async () => [OWNER],
    blobLimit: async () => 100,
    assertRoute: async () => {},
    async push(_, push) {
      host.pushes.push(push.writes.map(({ rkey }) => rkey))
      host.onPush(push)
      for (const { n, collection, rkey, record } of push.writes) {
        if (n <= (host.last.get(push.client) ?? 0)) continue
        host.last.set(push.client, n)
        host.log.push({
          action: 'put',
          did: OWNER,
          uri: uriOf(collection, rkey),
          cid: 'cid',
          value: record,
        })
      }
      return { through: host.last.get(push.client), refused: [] }
    },
    async listChanges({ signal }, { collection, cursor = 0 }, isHeld) {
      if (isHeld)
        return new Promise((resolve) => signal.addEventListener('abort', () => resolve(undefined)))
      const changes = host.log.slice(cursor).filter(({ uri }) => uri.includes(collection))
      return { changes, cursor: `${host.log.length}`, hasMore: false }
    },
  }
  const engine = new Engine({
    did: ME,
    store,
    remote: host,
    addOwner: async () => {},
    onCleared() {},
    onUpdate() {},
  })
  onTestFinished(() => engine.stop())
  for (const collection of [NOTES, TASKS])
    void engine.watch({ feed: feedOf(collection), limit: 500, onUpdate() {}, announce() {} })
  const create = (rkey, collection = NOTES, value = {}) =>
    engine.write([
      {
        feed: feedOf(collection),
        asked: { action: 'create', uri: uriOf(collection, rkey), value },
        validate() {},
      },
    ])
  const states = () => engine.state.queue.all().map(({ state }) => state)
  return { host, engine, store, create, states, health: () => engine.healthOf(feedOf(NOTES)) }
}

const failWith = (status, name, retryAfterSeconds?) => () => {
  throw new PearError(status, name, name, retryAfterSeconds)
}

const noNetwork = () => {
  throw new TypeError('fetch failed')
}

test('a write is a draft, is queued, sent and applied, and goes once the feed has it', async () => {
  const { engine, create, states } = start()
  await after()
  const seen = new Set()
  await engine.watch({
    feed: feedOf(NOTES),
    limit: 500,
    onUpdate() {},
    announce: () => seen.add(states()[0]),
  })
  seen.clear()
  void create('a')
  await after()
  expect([...seen]).toEqual(['draft', 'queued', 'sent', 'applied', undefined])
  expect(engine.find(feedOf(NOTES), uriOf(NOTES, 'a'))).toMatchObject({ cid: 'cid' })
})

test('a write does not wait for the feed while a later one to its record has no answer', async () => {
  const { engine, host, states } = start()
  await after()
  // As two tabs leave it, when each has gone on alone while the store was full.
  const intent = { action: 'put', uri: uriOf(NOTES, 'a'), value: {} }
  const rows = ['applied', 'queued', 'sent'].map((state, n) =>
    writeRow({
      state,
      key: state,
      client: state,
      n: n + 1,
      feed: feedOf(NOTES),
      intent,
      sentAt: 1,
    }),
  )
  await engine.state.changeQueue(() => rows)
  await after()
  expect({ pushes: host.pushes, states: states() }).toEqual({ pushes: [['a'], ['a']], states: [] })
})

test("one owner's writes to several collections go in one push, in order", async () => {
  const { host, create } = start()
  await after()
  void Promise.all([create('a'), create('b', TASKS), create('c')])
  await after()
  expect(host.pushes).toEqual([['a', 'b', 'c']])
})

test.each([
  [502, 'UpstreamFailure'],
  [400, 'HostWithoutPear'],
  [400, 'RepoTakendown'],
  [400, 'RepoDeactivated'],
  [401, 'BadJwtAudience'],
  [403, 'Forbidden'],
  [413, 'Unknown'],
])('a push that fails with %i %s is tried again, with backoff, for days', async (status, name) => {
  const { host, create, states } = start()
  host.onPush = failWith(status, name)
  void create('a')
  await after(60_000)
  expect(host.pushes.length).toBeGreaterThan(8)
  expect(host.pushes.length).toBeLessThan(20)
  vi.setSystemTime(Date.now() + 30 * 86_400_000)
  await after(10_000)
  expect(states()).toEqual(['sent'])
  host.onPush = () => {}
  await after(8000)
  expect({ states: states(), applied: host.log.length }).toEqual({ states: [], applied: 1 })
})

test('an owner who is gone rejects a write only after a minute', async () => {
  const { host, create, states } = start()
  host.onPush = failWith(400, 'RepoNotFound')
  void create('a')
  await after(55_000)
  expect(states()).toEqual(['sent'])
  await after(15_000)
  expect(states()).toEqual(['rejected'])
})

test('a spent budget is offline until the time that the host names', async () => {
  const { host, create, health } = start()
  host.onPush = failWith(429, 'RateLimitExceeded', 600)
  const retryAt = Date.now() + 600_000
  void create('a')
  await after(599_000)
  expect(health()).toMatchObject({
    status: 'offline',
    retryAt,
    error: { error: 'RateLimitExceeded' },
  })
  expect(host.pushes).toHaveLength(1)
  host.onPush = () => {}
  await after(1000)
  expect(health()).toMatchObject({ status: 'live', unreachable: [] })
})

test.each(['InvalidWrite', 'QuotaExceeded'])(
  'the write that fails a push with %s is found, and rejected alone',
  async (name) => {
    const { host, engine, create } = start()
    host.onPush = ({ writes }) => writes.some(({ rkey }) => rkey === 'c') && failWith(400, name)()
    void Promise.all([...'abcde'].map((rkey) => create(rkey)))
    await after()
    expect(host.log.map(({ uri }) => uri.at(-1))).toEqual([...'abde'])
    expect(engine.state.queue.rejected(NOTES)).toMatchObject([
      { intent: { uri: uriOf(NOTES, 'c') } },
    ])
  },
)

test('an owner who seems gone twice, with no network between, rejects nothing', async () => {
  const { host, create, states } = start()
  host.onPush = failWith(400, 'RepoNotFound')
  void create('a')
  await after(100)
  host.onPush = noNetwork
  await after(120_000)
  host.onPush = failWith(400, 'RepoNotFound')
  await after(9000)
  expect(states()).toEqual(['sent'])
})

test.each([
  {
    name: 'that is open waits, with all behind it',
    collection: TASKS,
    arrived: ['before'],
    rejected: 0,
  },
  {
    name: 'that the app has dropped is rejected',
    collection: 'com.example.old',
    arrived: ['before', 'after'],
    rejected: 1,
  },
])(
  'without its scope, a write to a collection $name',
  async ({ collection, arrived, rejected }) => {
    const { host, engine, create } = start()
    await after()
    host.onPush = ({ writes }) =>
      writes.some((one) => one.collection === collection) && failWith(403, 'ScopeMissing')()
    void Promise.all([create('before'), create('task', collection), create('after')])
    await after(60_000)
    expect(host.log.map(({ uri }) => uri.split('/').at(-1))).toEqual(arrived)
    expect(engine.state.queue.rejected(collection)).toHaveLength(rejected)
  },
)

test('a blob is not uploaded again for each push that fails', async () => {
  const { host, create } = start()
  host.upload = vi.fn(async (_, [, mimeType]) => ({ mimeType }))
  host.onPush = failWith(502, 'UpstreamFailure')
  await create('a', NOTES, { file: new Blob(['text'], { type: 'text/plain' }) })
  await after(30_000)
  expect(host.pushes.length).toBeGreaterThan(3)
  expect(host.upload).toHaveBeenCalledOnce()
})

test.each([
  {
    name: 'asks for a rest of years',
    answer: failWith(429, 'RateLimitExceeded', 3e9),
    status: 'offline',
  },
  {
    name: 'promises more for ever',
    answer: () => ({ changes: [], cursor: 'same', hasMore: true }),
    status: 'live',
  },
  { name: 'forbids the feed', answer: failWith(403, 'Forbidden'), status: 'live' },
])("an owner's host that $name makes no loop spin, and no error", async ({ answer, status }) => {
  const { host, health } = start()
  host.listChanges = vi.fn(async () => answer())
  await after(10_000)
  expect(host.listChanges.mock.calls.length).toBeLessThan(60)
  expect(health()).toMatchObject({ status, unreachable: status === 'live' ? [OWNER] : [] })
})

test('with a full store, writes are taken back during an outage, and sent after it', async () => {
  const { host, store, create, states } = start()
  await after()
  vi.spyOn(store.together, 'commit').mockRejectedValue(new Error('The disk is full'))
  host.assertRoute = async () => noNetwork()
  const results = Promise.allSettled(Array.from({ length: 5000 }, (_, n) => create(`${n}`)))
  await after(1000)
  expect(new Set((await results).map(({ reason }) => reason?.message))).toEqual(
    new Set(['The disk is full']),
  )
  expect(states()).toEqual([])
  host.assertRoute = async () => {}
  await after(60_000)
  await create('later')
  expect(host.pushes).toEqual([['later']])
})

test('a write is not taken back while it is being marked as sent', async () => {
  const { host, engine, store, create } = start()
  await after()
  const slowFailure = () => new Promise((_, reject) => setTimeout(reject, 100, new Error('full')))
  const full = vi.spyOn(store.together, 'commit').mockImplementation(slowFailure)
  const result = create('a').then(
    () => 'saved',
    () => 'taken back',
  )
  await after(150)
  vi.spyOn(host, 'listChanges').mockImplementationOnce(async () => noNetwork())
  engine.onNetworkChanged()
  await after(5000)
  full.mockRestore()
  await after(1000)
  expect({ result: await result, applied: host.log.length }).toEqual({
    result: 'saved',
    applied: 1,
  })
})

test('sync sends a write that another process has left in the store', async () => {
  const { host, engine, store } = start()
  await after()
  // Under another id, it is in no group of tabs with the first.
  const other = start({ ...store, id: 'another process' })
  other.host.assertRoute = async () => noNetwork()
  await other.create('a')
  await other.engine.stop()
  await engine.sync()
  expect(host.pushes).toEqual([['a']])
})

test('a store that hangs is not live, until it answers', async () => {
  const { store, create, health } = start()
  await after()
  const { commit } = store.together
  const answer = Promise.withResolvers()
  store.together.commit = (commits) => answer.promise.then(() => commit(commits))
  void create('a')
  await after(4000)
  expect(health().status).toBe('live')
  await after(1000)
  expect(health().status).toBe('syncing')
  answer.resolve()
  await after()
  expect(health().status).toBe('live')
})

test('a feed that has only just planned its sources has not seen an acknowledged write', async () => {
  const { host, engine, create, states } = start()
  await after()
  host.listChanges = async () => noNetwork()
  void create('a')
  await after()
  expect(states()).toEqual(['applied'])
  // As after a reload, in the moment before the engine hears of the plan.
  const { state, stopped } = engine
  const context = { did: ME, state, stopped, remote: host, isActive: () => false, onStep() {} }
  const feed = new Feed(state.feed(feedOf(NOTES)), 500, context)
  await feed.readerFor(OWNER).sync()
  expect(feed.readerFor(OWNER).hasSeen(state.queue.all()[0].key)).toBe(false)
})

test('an app that wraps a shipped store, as to encrypt, sees all that goes in and out', async () => {
  const inner = memoryStore()
  const replacing = (from, to, value) => JSON.parse(JSON.stringify(value).replaceAll(from, to))
  const store = {
    ...inner,
    load: async (name) => replacing('terces', 'secret', await inner.load(name)),
    commit: (name, edit, from) => inner.commit(name, replacing('secret', 'terces', edit), from),
  }
  const first = start(store)
  void first.create('a', NOTES, { text: 'secret' })
  await after()
  await first.engine.stop()
  expect((await inner.load(feedOf(NOTES))).records).toMatchObject([{ value: { text: 'terces' } }])
  const { engine } = start(store)
  await after()
  expect(engine.find(feedOf(NOTES), uriOf(NOTES, 'a')).value.text).toBe('secret')
})

test('a store that gives its rows in any order keeps the order of the writes', async () => {
  const store = memoryStore()
  const first = start(store)
  first.host.onPush = failWith(502, 'UpstreamFailure')
  const rkeys = Array.from({ length: 12 }, (_, n) => `${n}`)
  void Promise.all(rkeys.map((rkey) => first.create(rkey)))
  await after()
  await first.engine.stop()
  const load = async (name) =>
    store.load(name).then((state) => ({ ...state, rows: state.rows.reverse() }))
  const { host } = start({ ...store, load })
  await after()
  expect(host.pushes).toEqual([rkeys])
})

test.each([
  {
    name: 'a later format',
    row: ['meta', { format: 3, id: 'id' }],
    message: /format 3.*Update the app/,
  },
  { name: 'a damaged write', row: ['write x', { state: 'queued' }], message: /cannot be read/ },
])('a store with $name is an error, and that row is left alone', async ({ row, message }) => {
  const store = memoryStore()
  await store.commit(ME, { changes: [], rows: [row], revision: 1 }, {})
  const { create, health } = start(store)
  void create('a')
  await after()
  expect(health()).toMatchObject({
    status: 'error',
    error: { message: expect.stringMatching(message) },
  })
  expect((await store.load(ME)).rows).toContainEqual(row)
})

test('a write that only memory holds is saved when the store recovers', async () => {
  const { host, store, create } = start()
  await after()
  host.onPush = failWith(502, 'UpstreamFailure')
  const full = vi.spyOn(store.together, 'commit').mockRejectedValue(new Error('The disk is full'))
  const saved = vi.fn()
  void create('a').then(saved)
  await after(5000)
  expect(saved).not.toHaveBeenCalled()
  full.mockRestore()
  await after(10_000)
  expect(saved).toHaveBeenCalled()
  expect((await store.load(ME)).rows.map(([, value]) => value.state)).toContain('sent')
})
