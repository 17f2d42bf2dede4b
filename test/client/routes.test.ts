// Which way a client's calls go: straight to the owner's host, or through the user's PDS.
import { setImmediate } from 'node:timers/promises'
import { markerScopeFor, privateScopeFor } from 'pear-pds/client'
import { describe, expect, test, vi } from 'vitest'
import { Device, ROUTES, settle, texts } from '../support/devices.js'
import {
  deleteAccount,
  newAccount,
  newCollection,
  outcome,
  sleep,
  textOf,
} from '../support/helpers.js'
import { Traveller } from '../support/moving.js'
import { signInApp } from '../support/oauth.js'
import { errorPage, useProxiedNetwork } from '../support/proxy.js'
import { newTeam } from '../support/team.js'

const { accounts, hosts, plcUrl } = await useProxiedNetwork({
  home: { accounts: ['alice'] },
  other: { accounts: ['bob'] },
  stock: { accounts: ['dave'], pear: false },
})
const { alice, bob, dave } = accounts
const valueOf = async (uri) => (await alice.pear.getRecord(uri)).value
const socketsOf = (device) =>
  [...device.sockets].map(({ url }) => `http://${new URL(url).host}`).sort()
const signIn = async (scope) => (await signInApp(plcUrl, scope, dave)).session
const onlyMarkers = (...markers) =>
  [
    'atproto',
    ...[...markers, 'network.habitat.server.describeServer'].map((lxm) => `rpc:${lxm}?aud=*`),
  ].join(' ')

async function joined(member, options = {}, owner = alice) {
  const team = await newTeam(owner, [member, 'writer'])
  const device = new Device(member, member.agent, options)
  return { ...team, device, items: await device.join(team.clique, team.collection) }
}

/** The member's write reaches the owner, and the owner's reaches the member, with no call of `sync`. */
async function expectLive({ uri, add, items }, owner = alice) {
  await items.patch(uri, { increment: { count: 1 } })
  await add(owner, { text: 'Jam' })
  await expect
    .poll(() => items.list())
    .toMatchObject([
      { value: { text: 'Jam' } },
      { value: { count: 1 }, cid: expect.stringMatching(/^b/) },
    ])
  expect(items).toMatchObject({ status: 'live', pending: 0, unreachable: [] })
}

test.each([
  { name: 'a stock PDS', member: dave, sockets: [hosts.home] },
  { name: 'another Pear host', member: bob, sockets: [hosts.home, hosts.other] },
])(
  "a member on $name syncs on a socket to the owner's host, and their PDS carries none of it",
  async ({ member, sockets }) => {
    const team = await joined(member)
    await expect.poll(() => socketsOf(team.device)).toEqual(sockets.map(({ url }) => url).sort())
    team.device.pdsRequests.length = hosts.home.front.calls.length = 0
    await expectLive(team)
    expect(team.device.pdsRequests).toEqual([])
    expect(hosts.home.front.calls).not.toContain('sync.pushWrites')
  },
)

test.each([
  { name: 'a stock PDS', member: dave, sockets: [] },
  { name: 'another Pear host', member: bob, sockets: [hosts.other.url] },
])('with direct off, a member on $name talks to nobody else', async ({ member, sockets }) => {
  const fetch = () => expect.unreachable()
  const team = await joined(member, { direct: false, fetch })
  await expectLive(team)
  expect(socketsOf(team.device)).toEqual(sockets)
  expect(team.device.requests).not.toContain('getServiceAuth')
})

test('a stranger who shares with a user of Pear does not hear from their device', async () => {
  const collection = newCollection()
  await alice.pear.createRecord({ collection, record: { text: 'Hello' }, grantees: [bob.did] })
  const device = new Device(bob)
  const items = device.open(collection)
  await expect.poll(() => texts(items)).toEqual(['Hello'])
  await items.sync()
  expect(socketsOf(device)).toEqual([hosts.other.url])
})

test('muting an owner who is followed directly takes their records away, until it is undone', async () => {
  const member = await newAccount(hosts.other)
  const team = await joined(member)
  await member.pear.setMuted(alice.did, true)
  await expect.poll(() => texts(team.items)).toEqual([])
  await member.pear.setMuted(alice.did, false)
  await expect.poll(() => texts(team.items)).toEqual(['Milk'])
  await expectLive(team)
})

describe.each([
  ['a stock PDS', dave],
  ['another Pear host', bob],
])('a member on %s', (_, member) => {
  test('where no socket opens, holds one request for all collections', async () => {
    const teams = [
      await newTeam(alice, [member, 'writer']),
      await newTeam(alice, [member, 'writer']),
    ]
    const device = Object.assign(new Device(member), { refusesSockets: true })
    const pear = device.newClient()
    let [held, most] = [0, 0]
    const { agent } = member
    device.agent = {
      did: agent.did,
      fetchHandler(path, init) {
        if (!path.includes('waitMs')) return agent.fetchHandler(path, init)
        most = Math.max(most, ++held)
        return agent.fetchHandler(path, init).finally(() => held--)
      },
    }
    const followed = pear.followClique(teams[0].clique)
    followed.subscribe(() => {})
    const replicas = teams.map(({ collection }) => pear.replica(collection))
    await expect.poll(() => replicas.flatMap(texts)).toEqual(['Milk', 'Milk'])
    await Promise.all(teams.map((team, index) => expectLive({ ...team, items: replicas[index] })))
    await alice.pear.updateClique(teams[0].clique, { name: 'Renamed' })
    await expect.poll(() => followed.current.name).toBe('Renamed')
    expect(most).toBe(1)
  })

  test("keeps its records and its writes while the owner's host is down, and says so", async () => {
    const team = await joined(member)
    const { uri, items, device } = team
    const actions = []
    items.subscribe((changes) => actions.push(...changes.map(({ action }) => action)))
    hosts.home.front.spoil((_req, res) => errorPage(res, 503))
    await expect.poll(() => items.unreachable).toEqual([alice.did])
    await items.patch(uri, { set: { done: true } })
    await items.sync().catch(() => {})
    expect(items).toMatchObject({ status: 'live', pending: 1 })
    hosts.home.front.spoil()
    await settle(items)
    await expectLive(team)
    expect({ done: (await valueOf(uri)).done, rejected: device.rejected }).toEqual({
      done: true,
      rejected: [],
    })
    expect(new Set(actions)).toEqual(new Set(['put']))
  })

  test('goes on after its socket is cut, or its session has ended on the host', async () => {
    const team = await joined(member)
    team.device.dropSockets()
    await team.items.sync()
    hosts.home.clock.advance(301_000)
    await expectLive(team)
    await expect
      .poll(async () => (await team.items.sync(), socketsOf(team.device)))
      .toContain(hosts.home.url)
  })

  test('opens no socket for a write that was under way when it stopped', async () => {
    const { clique, collection, uri, items, device } = await joined(member)
    items.stop()
    for (let turns = 0; turns < 12; turns++) {
      const pear = device.newClient({ store: device.newStore() })
      const replica = pear.replica(collection, { cliques: turns % 2 ? [clique] : undefined })
      await replica.sync()
      await replica.patch(uri, { increment: { count: 1 } })
      for (let turn = 0; turn < turns; turn++) await setImmediate()
      pear.stop()
    }
    await sleep(500)
    // Sooner than an idle socket closes by itself.
    await expect.poll(() => socketsOf(device), { timeout: 3000 }).toEqual([])
  })

  test('returns to its socket after falling back', async () => {
    const team = await joined(member)
    const { device } = team
    device.refusesSockets = true
    device.dropSockets()
    await expectLive(team)
    device.refusesSockets = false
    await expect
      .poll(async () => (await team.items.sync(), socketsOf(device)))
      .toContain(hosts.home.url)
    await expect
      .poll(() => [...device.sockets].every((socket) => socket.openCalls > 0), { timeout: 4000 })
      .toBe(true)
  })

  test('is not live once its sockets have gone silent', async () => {
    const { items, device } = await joined(member)
    await expect.poll(() => [...device.sockets].every((socket) => socket.openCalls > 0)).toBe(true)
    device.tamper = () => new Promise(() => {})
    for (const socket of device.sockets) socket.isSilent = true
    // Each socket counts its silence from this heartbeat, a thousand times as fast.
    // Fake timers would also swallow one of the PDS's, without which it cannot stop.
    const real = setTimeout
    const quick = vi
      .spyOn(globalThis, 'setTimeout')
      .mockImplementation((run, ms) => real(run, ms / 1000))
    const data = JSON.stringify({ $type: 'network.habitat.sync.socket#heartbeat' })
    for (const socket of device.sockets) socket.dispatchEvent(new MessageEvent('message', { data }))
    const waits = quick.mock.calls.map(([, ms]) => ms)
    quick.mockRestore()
    expect(Math.max(...waits)).toBe(50_000)
    await expect.poll(() => items.status, { timeout: 3000 }).toBe('offline')
  })

  test('is offline without being asked, as soon as the network goes', async () => {
    const { items, device } = await joined(member)
    device.isOffline = true
    await expect.poll(() => items.status).toBe('offline')
    expect(items.retryAt).toBeGreaterThan(0)
    device.isOffline = false
    await expect.poll(() => items.status).toBe('live')
  })

  test('drops the records of an owner who is deleted', async () => {
    const owner = await newAccount(hosts.home)
    const { items } = await joined(member, {}, owner)
    await deleteAccount(owner)
    await expect.poll(() => texts(items)).toEqual([])
    await items.sync()
    expect(items).toMatchObject({ status: 'live', unreachable: [] })
  })
})

describe('when the owner moves, and a stock PDS has the old DID document', () => {
  async function moved(options) {
    const owner = await newAccount(hosts.home)
    const team = await joined(dave, options, owner)
    // Between the two hosts the account is briefly on neither, which is not what this is about.
    team.device.isOffline = true
    await team.items.patch(team.uri, { set: { done: true } })
    await new Traveller(owner).moveTo(hosts.other)
    const actions = new Set()
    team.items.subscribe((changes) => changes.forEach(({ action }) => actions.add(action)))
    team.device.isOffline = false
    return { ...team, owner, actions }
  }

  test.each([
    ['a socket', {}],
    ['no socket', { WebSocket: false }],
  ])('a replica with %s keeps its records, and finds the new host', async (_, options) => {
    const team = await moved(options)
    await settle(team.items)
    await expectLive(team, team.owner)
    expect((await team.device.newClient().getRecord(team.uri)).value.done).toBe(true)
    expect([...team.actions]).toEqual(['put'])
  })

  test('one that cannot look the owner up takes no word of the old host', async () => {
    const owner = await newAccount(hosts.home)
    const { items, device } = await joined(dave, {}, owner)
    device.isOffline = true
    await new Traveller(owner).moveTo(hosts.other)
    device.tamper = (method, send) =>
      method === 'resolveDid' ? new Response('', { status: 503 }) : send()
    device.isOffline = false
    await settle(items)
    expect({ texts: texts(items), unreachable: items.unreachable }).toEqual({
      texts: ['Milk'],
      unreachable: [owner.did],
    })
  })

  test('one that may not go there keeps its records and its writes', async () => {
    const { items, owner, device } = await moved(ROUTES['plain requests'])
    expect(await outcome(items.sync())).toBe('UpstreamFailure')
    expect(items).toMatchObject({ pending: 1, unreachable: [owner.did] })
    expect({ shown: texts(items), rejected: device.rejected }).toEqual({
      shown: ['Milk'],
      rejected: [],
    })
  })
})

describe('an app with only markers', () => {
  test.each([
    ['that its session lists', (session) => session],
    [
      'that it has to find',
      (session) => ({ did: session.did, fetchHandler: (...args) => session.fetchHandler(...args) }),
    ],
  ])('%s joins, syncs, uploads and reads on a stock PDS', async (_, wrap) => {
    const team = await newTeam(alice)
    const { clique, collection, uri } = team
    const device = new Device(dave, wrap(await signIn(onlyMarkers(`${collection}.privateWrite`))))
    const pear = device.newClient({ store: device.newStore() })
    const items = pear.replica(collection)
    await pear.acceptInvite((await alice.pear.createInvite(clique, { role: 'writer' })).invite)
    await expect.poll(() => texts(items)).toEqual(['Milk'])
    await expectLive({ ...team, items })
    await items.patch(uri, { set: { photo: new Blob(['pixels']) } })
    await items.sync()
    expect(await textOf(items.getBlob(uri, (await pear.getRecord(uri)).value.photo))).toBe('pixels')
    const cliques = pear.followCliques()
    cliques.subscribe(() => {})
    await expect.poll(() => cliques.current).toMatchObject([{ clique, role: 'writer' }])
    const other = await newTeam(alice, [dave, 'writer'])
    expect(await outcome(pear.getRecord(other.uri))).toBe('ScopeMissing')
  })
})

test("a list of cliques leaves an owner's host alone for as long as it asks, and goes on with the others", async () => {
  const member = await newAccount(hosts.stock)
  const teams = [await newTeam(alice, [member, 'writer']), await newTeam(bob, [member, 'writer'])]
  const device = new Device(member, member.agent, ROUTES['plain requests'])
  const pear = device.newClient()
  for (const { clique } of teams) await pear.getClique(clique)
  const lists = []
  device.tamper = (method, send) => {
    if (method !== 'listCliques') return send()
    lists.push(Date.now())
    if (lists.length > 1) return send()
    const headers = { 'retry-after': '3' }
    return Response.json({ error: 'RateLimitExceeded' }, { status: 429, headers })
  }
  const cliques = pear.followCliques()
  cliques.subscribe(() => {})
  await expect.poll(() => cliques.current).toHaveLength(1)
  // This wakes the follower, which lists again at once.
  const { clique } = await newTeam(bob, [member, 'writer'])
  await pear.leaveClique(clique)
  await expect.poll(() => cliques.current).toHaveLength(2)
  expect(Date.now() - lists[0]).toBeGreaterThanOrEqual(3000)
})

describe('a host that lies', () => {
  const describing = (claims) => async (method, send) =>
    method === 'describeServer'
      ? send().then(async (response) =>
          response.ok ? Response.json({ ...(await response.json()), ...claims }) : response,
        )
      : send()

  test('about its DID gets no token for that DID', async () => {
    const team = await newTeam(alice, [dave, 'writer'])
    const device = new Device(dave)
    const audiences = new Set()
    device.tamper = (method, send, init) => {
      for (const token of method === 'exchangeTokens' ? JSON.parse(init.body).tokens : [])
        audiences.add(JSON.parse(Buffer.from(token.split('.')[1], 'base64url')).aud)
      return describing({ did: hosts.other.did, origin: hosts.other.url })(method, send)
    }
    await expectLive({ ...team, items: await device.join(team.clique, team.collection) })
    expect([...audiences]).toEqual([hosts.home.did])
    expect(socketsOf(device)).toEqual([hosts.home.url])
  })

  test.each([
    {
      name: "in another owner's name",
      answer: ({ collection }) => {
        const forged = {
          action: 'put',
          did: bob.did,
          uri: `habitat://${bob.did}/${collection}/a`,
          cid: '',
          value: { text: 'Forged' },
        }
        return Response.json({ changes: [forged], cursor: 'next', hasMore: false })
      },
    },
    {
      name: "about the user's session",
      answer: () => Response.json({ error: 'ExpiredToken' }, { status: 401 }),
    },
  ])('$name is only unreachable', async ({ answer }) => {
    const team = await joined(dave)
    team.device.tamper = (method, send) => (method === 'listChanges' ? answer(team) : send())
    await team.items.sync().catch(() => {})
    expect(texts(team.items)).toEqual(['Milk'])
    expect(team.items).toMatchObject({ status: 'live', unreachable: [alice.did] })
  })
})

describe('when the agent signs in elsewhere', () => {
  test.each([
    ['as another account', async () => bob.agent],
    [
      'after a move',
      async (account) => (await new Traveller(account).moveTo(hosts.other), account.agent),
    ],
  ])('%s, the new session does not go to the old host', async (_, signInAgain) => {
    const account = await newAccount(hosts.home)
    const device = new Device(account)
    const pear = device.newClient()
    await pear.replica(newCollection()).sync()
    pear.stop()
    device.agent = await signInAgain(account)
    const opened = vi.spyOn(device.sockets, 'add')
    const items = pear.replica(newCollection())
    await expect
      .poll(async () => (await items.sync(), socketsOf(device)))
      .toEqual([hosts.other.url])
    expect(opened).toHaveBeenCalledOnce()
  })

  test('a push that was under way does not go on as the next account', async () => {
    const next = await newAccount(hosts.other)
    const { clique, device, items } = await joined(bob)
    await alice.pear.addMembers(clique, [next.did], 'writer')
    device.tamper = (method, send) => {
      if (method !== 'pushWrites' || device.agent === next.agent) return send()
      Object.assign(device, { agent: next.agent, refusesSockets: true })
      throw new TypeError('fetch failed')
    }
    const uri = await items.create({ text: 'Jam' }, { clique })
    await expect.poll(() => items.error?.message).toMatch(/Another account/)
    await expect(items.sync()).rejects.toThrow('Another account')
    expect(await outcome(alice.pear.getRecord(uri))).toBe('RecordNotFound')
  })
})

test('storage that cannot be read for a while loses no owner', async () => {
  const { device, items } = await joined(dave)
  const other = await newTeam(bob, [dave, 'writer'])
  const busy = vi.spyOn(device.storage, 'getItem').mockRejectedValue(new Error('Busy'))
  await items.sync()
  expect(texts(items)).toEqual(['Milk'])
  const pear = device.newClient()
  await pear.getClique(other.clique)
  busy.mockRestore()
  await items.sync()
  expect(texts(items)).toEqual(['Milk'])
  const theirs = pear.replica(other.collection)
  await theirs.sync()
  expect(texts(theirs)).toEqual(['Milk'])
})

describe('through a stock proxy', () => {
  test.each([
    ['a token whose refresh was lost', 400, 'ExpiredToken'],
    ['a call that is forwarded with no token', 401, 'AuthMissing'],
  ])('%s rejects no write', async (_, status, error) => {
    for (const spoilt of ['pushWrites', 'describeServer']) {
      const { clique, collection, uri } = await newTeam(alice, [dave, 'writer'])
      const device = new Device(dave, dave.agent, ROUTES['plain requests'])
      let faults = 1
      device.tamper = (method, send, { headers }) =>
        method === spoilt && headers['atproto-proxy'].startsWith('did:') && faults-- > 0
          ? Response.json({ error }, { status })
          : send()
      const items = await device.join(clique, collection)
      await items.patch(uri, { set: { done: true } })
      await settle(items)
      expect(faults).toBeLessThan(1)
      expect({ done: (await valueOf(uri)).done, rejected: device.rejected }).toEqual({
        done: true,
        rejected: [],
      })
    }
  })
})

// Each is the reference PDS, with the answers of the other where its source shows that they differ.
describe('a member on another kind of PDS', () => {
  const isProbe = (init) => init.headers['atproto-proxy'] === '#do-not-forward'
  const saysInsufficientScope = async (send) => {
    const response = await send()
    const isScope =
      response.status === 403 && (await response.clone().json()).error === 'ScopeMissingError'
    return isScope ? Response.json({ error: 'InsufficientScope' }, { status: 403 }) : response
  }
  const firstLxmOnly = (scope) => scope.replace(/(rpc\?lxm=[^&]+&)(lxm=[^&]+&)*/g, '$1')

  test.each([
    {
      name: 'answers the probe with a 500 in JSON',
      answer: (send, init) =>
        isProbe(init) ? Response.json({ error: 'Internal server error' }, { status: 500 }) : send(),
    },
    {
      name: 'answers the probe with a 500 in plain text',
      answer: (send, init) =>
        isProbe(init) ? new Response('500 Internal Server Error', { status: 500 }) : send(),
    },
    {
      name: 'keeps the first lxm of a scope',
      scopeOf: firstLxmOnly,
      answer: saysInsufficientScope,
    },
    {
      name: 'forwards nothing that it does not know',
      options: { plcUrl },
      answer: (send, init) =>
        init.headers['atproto-proxy'] ? new Response('Not found', { status: 404 }) : send(),
    },
  ])('that $name can join and write', async ({ answer, scopeOf = (scope) => scope, options }) => {
    const teams = [await newTeam(alice), await newTeam(alice)]
    const session = await signIn(
      scopeOf(markerScopeFor({ write: teams.map(({ collection }) => collection) })),
    )
    const fetchHandler = async (path, init) => answer(() => session.fetchHandler(path, init), init)
    const agent = { did: session.did, fetchHandler, getTokenInfo: () => session.getTokenInfo() }
    const pear = new Device(dave, agent, options).newClient()
    for (const team of teams) {
      await pear.acceptInvite(
        (await alice.pear.createInvite(team.clique, { role: 'writer' })).invite,
      )
      const items = pear.replica(team.collection)
      await items.sync()
      await expectLive({ ...team, items })
    }
    expect(await pear.hasPear()).toBe(false)
  })

  test("a 500 from a user's own Pear host takes nothing from their replica", async () => {
    const { collection, device, items } = await joined(bob)
    // Only the user's host follows someone who has shared unasked.
    const stranger = await newAccount(bob.host)
    await stranger.pear.createRecord({ collection, record: { text: 'Gift' }, grantees: [bob.did] })
    const own = await items.create({ text: 'Mine' })
    await items.sync()
    items.stop()
    device.tamper = (_, send, init) =>
      init?.headers && isProbe(init) ? new Response('', { status: 500 }) : send()
    const reloaded = device.open(collection)
    await reloaded.patch(own, { set: { done: true } })
    const unsynced = device.open(newCollection())
    await unsynced.create({ text: 'New' })
    await unsynced.sync().catch(() => {})
    expect(unsynced.pending).toBe(1)
    await reloaded.sync().catch(() => {})
    expect(reloaded).toMatchObject({ status: 'offline', pending: 1 })
    expect({ shown: texts(reloaded), rejected: device.rejected }).toEqual({
      shown: ['Mine', 'Gift', 'Milk'],
      rejected: [],
    })
  })

  test('both forms of the scope name the same things', () => {
    const names = (scope) => scope.match(/(?<=rpc:|lxm=)[\w.]+/g).sort()
    const request = { share: ['com.example.a'], read: ['com.example.b'] }
    expect(names(markerScopeFor(request))).toEqual(names(privateScopeFor(request)))
  })
})
