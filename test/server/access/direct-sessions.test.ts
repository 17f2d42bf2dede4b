import { createServiceJwt } from '@atproto/xrpc-server'
import { privateScopeFor, scopeFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import {
  get,
  http,
  newAccount,
  newCollection,
  setTakedown,
  statusSettles,
  useNetwork,
} from '../../support/helpers.js'
import { startImpostor } from '../../support/impostor.js'
import { signInApp } from '../../support/oauth.js'
import {
  audienceFor,
  caughtUp,
  exchange,
  markerToken,
  openSocket,
  ownSession,
  ownSocket,
  socketWith,
  verdictOf,
  visitorSession,
  visitorSocket,
} from '../../support/socket.js'
import { runSql } from '../../support/store.js'
import { held } from '../../support/waiting.js'

// Any host can claim any DID, so this one's is not that of its origin.
const CLAIMED_DID = 'did:web:localhost%3A1'
const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob'], env: { PDS_SERVICE_DID: CLAIMED_DID } },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, dave } = accounts
const { main, stock } = hosts
const [NOTES, DIARY] = ['com.example.note', 'com.example.diary']
const [READ, WRITE] = [`${NOTES}.privateRead`, `${NOTES}.privateWrite`]
const TOKEN_ROUTE = 'com.atproto.server.getServiceAuth'

for (const collection of [NOTES, DIARY]) {
  await alice.pear.putRecord({ collection, rkey: 'a', record: {} })
  await alice.pear.addPermission({ collection, grantees: [bob.did, dave.did], role: 'writer' })
}
const keyIn = (collection) => ({ repo: alice.did, collection, rkey: 'a' })
const read = (socket, collection = NOTES) =>
  socket.verdict('repo.getRecord', { params: keyIn(collection) })
const write = (socket, collection = NOTES) =>
  socket.verdict('repo.putRecord', { input: { ...keyIn(collection), record: {} } })
const overHttp = (session, method, options) => http(main, `Bearer ${session}`, method, options)
const seconds = () => Math.floor(Date.now() / 1000)

/** As the account's PDS would sign it, with any claims. */
async function signed({ did, host }, claims = {}) {
  const keypair = await host.pds.ctx.actorStore.keypair(did)
  const usual = { iss: did, aud: audienceFor(main), lxm: READ, exp: seconds() + 60 }
  return createServiceJwt({ ...usual, keypair, ...claims })
}

async function asApp({ session }, path, init?) {
  const response = await session.fetchHandler(`/xrpc/${path}`, init)
  return { status: response.status, ...(await response.json()) }
}
const appToken = (app, lxm) =>
  asApp(app, `${TOKEN_ROUTE}?${new URLSearchParams({ aud: audienceFor(main), lxm })}`)
const appSession = (app) => asApp(app, 'network.habitat.server.createSession', { method: 'POST' })

/** A feed of the owner's that waits on the socket, in a collection that is shared with the reader. */
async function waitingFeed(reader, owner = alice) {
  const collection = newCollection()
  const clique = await owner.pear.createClique({ members: [reader.did] })
  const share = () => owner.pear.createRecord({ collection, record: {}, grantees: [clique] })
  await share()
  const socket = await (reader.host === main
    ? ownSocket(reader)
    : visitorSocket(reader, main, `${collection}.privateRead`))
  const wait = await caughtUp(socket, { collection, subjects: owner.did })
  return { collection, clique, share, socket, ...(await held(reader, wait)) }
}

describe('an exchange of tokens', () => {
  test.each([
    ["for the owner's DID", 'BadJwtAudience', () => ({ aud: alice.did })],
    ['for the DID that the host claims', 'BadJwtAudience', () => ({ aud: CLAIMED_DID })],
    ['for another host', 'BadJwtAudience', () => ({ aud: audienceFor(stock) })],
    ['for a method', 'BadJwtLexiconMethod', () => ({ lxm: 'network.habitat.repo.getRecord' })],
    ['for no method', 'BadJwtLexiconMethod', () => ({ lxm: null })],
    ['for two markers in one', 'BadJwtLexiconMethod', () => ({ lxm: `${READ}&lxm=${WRITE}` })],
    ['that has expired', 'JwtExpired', () => ({ exp: seconds() - 1 })],
    ['that was saved up', 'TokenSpent', () => ({ iat: seconds() - 301 })],
    ['from the future', 'BadJwt', () => ({ iat: seconds() + 120 })],
    ['with no time of issue', 'BadJwt', () => ({ iat: 'now' })],
    ["in another account's name", 'BadJwtSignature', () => ({ iss: bob.did })],
  ])('refuses a token %s', async (_, error, claims) => {
    const answer = await exchange(main, [await signed(dave, claims())])
    expect({ status: answer.status, error: answer.error }).toEqual({ status: 401, error })
  })

  test("refuses the host's own accounts", async () => {
    expect((await exchange(main, [await signed(bob)])).error).toBe('Forbidden')
  })

  test('refuses tokens of two accounts', async () => {
    const tokens = [await signed(dave), await signed(await newAccount(stock), { lxm: WRITE })]
    expect((await exchange(main, tokens)).json.message).toContain('of one account')
  })

  test('takes a token once, and spends none if it fails', async () => {
    const [first, second] = [await signed(dave), await signed(dave)]
    const racing = await Promise.all([1, 2, 3].map(() => exchange(main, [first])))
    expect(racing.map(verdictOf).sort()).toEqual(['TokenSpent', 'TokenSpent', 'ok'])
    expect((await exchange(main, [`${first}=`])).status).toBe(401)
    expect((await exchange(main, [second, first])).error).toBe('TokenSpent')
    expect((await exchange(main, [second])).status).toBe(200)
  })

  test("counts the session's life from the oldest token", async () => {
    const tokens = [await signed(dave), await signed(dave, { iat: seconds() - 200 })]
    expect((await exchange(main, tokens)).json.expiresInMs).toBeLessThanOrEqual(100_000)
  })

  test.each([
    ['runs an earlier Pear', { features: ['roles'] }, 'HostTooOld'],
    ['does not say what it runs', undefined, 'UpstreamFailure'],
    ['checks markers', { features: ['direct'] }, 'ok'],
  ])('judges an account whose host %s', async (_, description, verdict) => {
    const { json } = await http(main, undefined, 'server.describeServer')
    const { did, keypair } = await startImpostor(description && { ...json, ...description })
    const token = await createServiceJwt({ iss: did, aud: audienceFor(main), lxm: READ, keypair })
    expect(verdictOf(await exchange(main, [token]))).toBe(verdict)
  })

  test('is remembered while the token could serve, and then swept', async () => {
    const token = await signed(dave, { iat: seconds() - 240 })
    expect((await exchange(main, [token])).status).toBe(200)
    await main.pear.sweep()
    expect((await exchange(main, [token])).error).toBe('TokenSpent')
    await runSql(main, 'update spent_token set issued_at = issued_at - 601000')
    await main.pear.sweep()
    expect(await runSql(main, 'select * from spent_token')).toEqual([])
  })
})

describe('a Pear host gives', () => {
  async function withAppPassword() {
    const { data } = await bob.agent.com.atproto.server.createAppPassword({ name: newCollection() })
    const body = { identifier: bob.did, password: data.password }
    const { json } = await http(main, undefined, 'com.atproto.server.createSession', { body })
    const headers = { authorization: `Bearer ${json.accessJwt}` }
    return {
      session: { fetchHandler: (path, init) => fetch(main.url + path, { ...init, headers }) },
    }
  }
  const repoScopes = scopeFor({ collections: ['*'], abilities: ['read', 'sync', 'update'] })
  const withScope = (scope) => () => signInApp(plcUrl, scope, bob)

  test.each([
    ['a plain app password', withAppPassword],
    ['transition:generic', withScope('atproto transition:generic')],
    [
      'a wildcard for the method',
      withScope(`atproto rpc:*?aud=${audienceFor(main)}%23atproto_pds`),
    ],
    [
      'an app of scopeFor',
      withScope(`${repoScopes} rpc:network.habitat.server.createSession?aud=*`),
    ],
  ])('no marker token and no session to %s', async (_, signIn) => {
    const app = await signIn()
    expect({
      token: (await appToken(app, READ)).status,
      session: (await appSession(app)).status,
    }).toEqual({ token: 403, session: 403 })
    for (const name of ['lxm[]', 'lxm[0]']) {
      const query = new URLSearchParams({ aud: audienceFor(main), [name]: READ })
      const { token = '.' } = await asApp(app, `${TOKEN_ROUTE}?${query}`)
      expect(Buffer.from(token.split('.')[1], 'base64url').toString()).not.toContain(READ)
    }
  })

  test('an app tokens for its own level and those below, in its own collections', async () => {
    const app = await signInApp(plcUrl, privateScopeFor({ write: [NOTES] }), bob)
    const expected = {
      [READ]: 200,
      [WRITE]: 200,
      [`${NOTES}.privateShare`]: 403,
      [`${DIARY}.privateRead`]: 403,
      'network.habitat.all.privateRead': 403,
    }
    for (const [marker, status] of Object.entries(expected))
      expect((await appToken(app, marker)).status, marker).toBe(status)
  })
})

describe('a session', () => {
  test('opens only what its markers name, on the socket and over HTTP', async () => {
    const session = await visitorSession(dave, main, READ)
    const socket = await socketWith(main, session)
    expect({
      read: await read(socket),
      readDiary: await read(socket, DIARY),
      write: await write(socket),
    }).toEqual({ read: 'ok', readDiary: 'ScopeMissing', write: 'ScopeMissing' })
    const status = async (collection) =>
      (await overHttp(session, 'repo.getRecord', { params: keyIn(collection) })).status
    expect([await status(NOTES), await status(DIARY)]).toEqual([200, 403])
    expect(await write(await visitorSocket(dave, main, WRITE))).toBe('ok')
  })

  test("of the host's own account has its app's scopes", async () => {
    const app = await signInApp(plcUrl, privateScopeFor({ write: [NOTES] }), bob)
    const socket = await socketWith(main, (await appSession(app)).session)
    expect({ write: await write(socket), readDiary: await read(socket, DIARY) }).toEqual({
      write: 'ok',
      readDiary: 'ScopeMissing',
    })
  })

  test("of the host's own account is refused over HTTP", async () => {
    const params = keyIn(NOTES)
    expect((await overHttp(await ownSession(bob), 'repo.getRecord', { params })).status).toBe(403)
  })

  test.each([
    ['server.createSession', {}],
    ['clique.createClique', {}],
    ['permissions.listPermissions', undefined],
    ['internal.notifyOfUpdate', {}],
  ])('of a visitor does not open %s', async (method, body) => {
    const session = await visitorSession(dave, main, 'network.habitat.all.privateShare')
    const { json } = await overHttp(session, method, { body })
    expect(json.message).toMatch(/no direct session|is for accounts of this host/)
  })

  test.each([
    ['a changed session', async () => (await ownSession(bob)).replace(/(?<=^.{40}).{4}/, 'AAAA')],
    ['an access token', async () => bob.agent.session.accessJwt],
    ['a marker token', () => markerToken(dave, main, READ)],
  ])('cannot be replaced by %s', async (_, make) => {
    expect(await (await openSocket(main)).authenticate(await make())).toBe(4401)
  })

  test('cannot give way to that of another account', async () => {
    expect(await (await ownSocket(bob)).authenticate(await ownSession(alice))).toBe(4401)
  })

  test('that is renewed keeps its waiting calls', async () => {
    const { collection, socket, share, answer } = await waitingFeed(dave)
    main.clock.advance(200_000)
    await socket.authenticate(await visitorSession(dave, main, `${collection}.privateRead`))
    main.clock.advance(200_000)
    await share()
    expect((await answer).output.changes).toHaveLength(1)
  })

  test('that is renewed with narrower scopes ends its waiting calls', async () => {
    const { collection, socket, share, answer } = await waitingFeed(dave)
    await socket.authenticate(await visitorSession(dave, main, READ))
    await share()
    expect(verdictOf(await answer)).toBe('SessionChanged')
    expect([await read(socket, collection), await read(socket)]).toEqual(['ScopeMissing', 'ok'])
  })

  test('that ends while a call waits gets no answer on the socket', async () => {
    const { share, answer } = await waitingFeed(dave)
    main.clock.advance(300_000)
    await share()
    expect(verdictOf(await answer)).toBe(4401)
  })

  test('that ends while a request waits gets no answer over HTTP', async () => {
    const collection = newCollection()
    const session = await visitorSession(dave, main, `${collection}.privateRead`)
    const params = { collection, subjects: alice.did, waitMs: 25_000 }
    const { answer } = await held(dave, () => overHttp(session, 'sync.listChanges', { params }))
    main.clock.advance(300_000)
    await alice.pear.createRecord({ collection, record: {}, grantees: [dave.did] })
    expect(verdictOf(await answer)).toBe('InvalidSession')
  })

  test('that ends closes an idle socket', async () => {
    const [session, socket] = [await ownSession(bob), await openSocket(main)]
    main.clock.advance(59_500)
    socket.send('authenticate', { session })
    await expect.poll(() => socket.ws.readyState, { timeout: 5000 }).toBe(socket.ws.CLOSED)
    expect(await socket.closed).toBe(4401)
  })
})

test.each([
  ['a stock PDS', dave, 300_000],
  ['its own Pear host', bob, 60_000],
])('an app that is signed out at %s is shut out in time', async (_, account, lifeMs) => {
  const app = await signInApp(plcUrl, privateScopeFor({ write: [NOTES] }), account)
  const { access_token: accessToken } = await app.session.getTokenSet(false)
  const renew = async () => {
    if (account.host === main) return appSession(app)
    const { token } = await appToken(app, WRITE)
    return token ? (await exchange(main, [token])).json : {}
  }
  const { session } = await renew()
  const socket = await socketWith(main, session)
  expect(await write(socket)).toBe('ok')

  // Not signOut, after which the app's own library would refuse to ask.
  await app.session.server.revoke(accessToken)
  expect((await renew().catch(() => ({}))).session).toBeUndefined()
  main.clock.advance(lifeMs)
  const record = { isLate: true }
  expect(await socket.verdict('repo.putRecord', { input: { ...keyIn(NOTES), record } })).toBe(4401)
  expect((await get(alice, 'repo.getRecord', keyIn(NOTES))).json.value).not.toMatchObject(record)
  expect(await (await openSocket(main)).authenticate(session)).toBe(4401)
})

describe.each([
  ['a visitor', dave],
  ['an account of the host', bob],
])('for %s, access is judged at each delivery', (_, reader) => {
  test('a removed member gets the removals, and nothing after it', async () => {
    const { collection, clique, share, socket, answer } = await waitingFeed(reader)
    const { revision } = (await socket.call('clique.getMembers', { params: { clique } })).output
    const members = await held(reader, () =>
      socket.call('clique.getMembers', { params: { clique, revision }, waitMs: 240_000 }),
    )
    await alice.pear.removeMembers(clique, [reader.did])
    await share()
    const { changes, cursor } = (await answer).output
    expect(changes).toMatchObject([{ action: 'remove', did: alice.did }])
    expect(verdictOf(await members.answer)).toBe('Forbidden')
    const params = { collection, subjects: alice.did, cursor }
    expect((await socket.call('sync.listChanges', { params })).output.changes).toEqual([])
  })
})

describe("an account's status", () => {
  async function deactivate(account) {
    await account.agent.com.atproto.server.deactivateAccount({})
    statusSettles(account)
  }

  test('a takedown ends its waiting feed, and all later calls', async () => {
    const reader = await newAccount(main)
    const { socket, answer } = await waitingFeed(reader)
    await setTakedown(reader, true)
    expect({ probe: await socket.probe(), waiting: verdictOf(await answer) }).toEqual({
      probe: 'AccountTakedown',
      waiting: 'AccountTakedown',
    })
  })

  test('a deactivated account reads its own data, and no more', async () => {
    const user = await newAccount(main)
    const own = { repo: user.did, collection: NOTES, rkey: 'a' }
    await user.pear.putRecord({ ...own, record: {} })
    await alice.pear.addPermission({ collection: NOTES, grantees: [user.did] })
    const socket = await ownSocket(user)
    await deactivate(user)
    expect({
      readOwn: await socket.verdict('repo.getRecord', { params: own }),
      writeOwn: await socket.verdict('repo.putRecord', { input: { ...own, record: {} } }),
      readShared: await read(socket),
      token: (await get(user, TOKEN_ROUTE, { aud: audienceFor(stock), lxm: READ })).error,
    }).toEqual({
      readOwn: 'ok',
      writeOwn: 'AccountDeactivated',
      readShared: 'AccountDeactivated',
      token: 'AccountDeactivated',
    })
  })

  test.each([
    ['taken down', (owner) => setTakedown(owner, true)],
    ['deactivated', deactivate],
  ])("an owner who is %s leaves a visitor's waiting feed", async (_, change) => {
    const owner = await newAccount(main)
    const { answer } = await waitingFeed(dave, owner)
    await change(owner)
    expect((await answer).output.changes).toMatchObject([{ action: 'reset', did: owner.did }])
  })
})
