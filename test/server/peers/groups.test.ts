import { ManualReplica } from '../../support/history.js'
import { randomBytes } from 'node:crypto'
import { createServiceJwt } from '@atproto/xrpc-server'
import { PearClient } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import {
  deleteAccount,
  get,
  http,
  inMs,
  listed,
  newAccount,
  newCollection,
  reads,
  serviceToken,
  setTakedown,
  sleep,
} from '../../support/helpers.js'
import { startImpostor } from '../../support/impostor.js'
import { Traveller } from '../../support/moving.js'
import { errorPage, useProxiedNetwork } from '../../support/proxy.js'
import { follow } from '../../support/replicas.js'
import { runSql } from '../../support/store.js'

const { accounts, hosts, callCount, quiet } = await useProxiedNetwork({
  owners: { accounts: ['alice', 'amy', 'ann'] },
  readers: { accounts: ['bob', 'ben', 'bea'] },
  cliques: { accounts: ['carol'] },
  stock: { accounts: ['dave'], pear: false },
})
const { alice, amy, ann, bob, ben, bea, carol, dave } = accounts
// These are about the calls between hosts, which the direct route would go round.
for (const one of Object.values(accounts)) one.pear = new PearClient(one.agent, { direct: false })
const dids = (people) => people.map(({ did }) => did)
const put = (owner, collection, rkey, grantees?, record = {}) =>
  owner.pear.putRecord({ collection, rkey, record, grantees })
const cliquesOf = async (who, params?) =>
  (await Array.fromAsync(who.pear.cliques(params))).map(({ clique }) => clique)

test.each([
  ["the readers' host", bob],
  ["the owners' host", alice],
  ['a third host', carol],
])(
  'a group with its clique on %s is silent when idle, and hears of each change',
  async (_, keeper) => {
    const collection = newCollection()
    const [owners, readers] = [
      [alice, amy, ann],
      [bob, ben],
    ]
    const clique = await keeper.pear.createClique({ members: dids([...owners, ...readers]) })
    for (const owner of owners) {
      await owner.pear.addPermission({ collection, grantees: [clique] })
      await put(owner, collection, 'a')
    }
    // No subjects: each finds the owners by itself.
    const replicas = await Promise.all(
      [...readers, bea].map((reader) => follow(reader, collection)),
    )
    const counts = () => {
      const [ofBob, ofBen, ofBea] = replicas.map((replica) => replica.list().length)
      return { bob: ofBob, ben: ofBen, bea: ofBea }
    }
    await expect.poll(counts).toEqual({ bob: 3, ben: 3, bea: 0 })
    await quiet(3500)

    const before = callCount()
    await put(amy, collection, 'b')
    await expect.poll(counts).toEqual({ bob: 4, ben: 4, bea: 0 })
    await quiet(600)
    expect(callCount() - before).toBeLessThanOrEqual(25)

    await keeper.pear.addMembers(clique, [bea.did])
    await expect.poll(counts).toEqual({ bob: 4, ben: 4, bea: 4 })
    await keeper.pear.removeMembers(clique, [ben.did])
    await expect.poll(counts).toEqual({ bob: 4, ben: 0, bea: 4 })
    await keeper.pear.removeMembers(clique, [bea.did])
    await expect.poll(counts).toEqual({ bob: 4, ben: 0, bea: 0 })
    expect(replicas.flatMap(({ unreachable }) => unreachable)).toEqual([])
  },
)

test('changes that are no write by the owner reach a live replica too', async () => {
  const collection = newCollection()
  const owner = await newAccount(hosts.owners)
  const replica = await follow(bob, collection, { subjects: [owner.did] })
  await put(owner, collection, 'a', [bob.did])
  await put(owner, collection, 'b', [bob.did])
  await expect.poll(replica.keys).toEqual(['a', 'b'])
  await owner.pear.addPermission({
    collection,
    rkey: 'b',
    grantees: [bob.did],
    expiresAt: inMs(2500, hosts.owners.clock),
  })
  await expect.poll(replica.keys).toEqual(['a'])
  for (const isTakenDown of [true, false]) {
    await quiet(400)
    await setTakedown(owner, isTakenDown)
    await expect.poll(replica.keys).toEqual(isTakenDown ? [] : ['a'])
  }
  await quiet(400)
  await deleteAccount(owner)
  await expect.poll(replica.keys).toEqual([])
})

test('a replica follows its owner to another host', async () => {
  const collection = newCollection()
  const owner = await newAccount(hosts.owners)
  await put(owner, collection, 'a', [bob.did])
  const replica = await follow(bob, collection, { subjects: [owner.did] })
  await quiet(400)
  await new Traveller(owner).moveTo(hosts.cliques)
  await put(owner, collection, 'b', [bob.did])
  await expect.poll(replica.keys, { timeout: 40_000 }).toEqual(['a', 'b'])
})

test('a write that the reader may not see sends no hint', async () => {
  const collection = newCollection()
  await put(alice, collection, 'shared', [bob.did])
  await follow(bob, collection, { subjects: [alice.did] })
  await quiet()
  const before = callCount()
  for (const rkey of 'abc') await put(alice, collection, rkey, [amy.did])
  await quiet(600)
  expect(callCount()).toBe(before)
})

test("a lost notice of a removal lets nothing new through, on the owner's host or another", async () => {
  const collection = newCollection()
  const clique = await carol.pear.createClique({ members: dids([alice, amy, bob]) })
  await alice.pear.addPermission({ collection, grantees: [clique] })
  await put(alice, collection, 'a')
  const subjects = [alice.did]
  const replicas = [
    await follow(amy, collection, { subjects }),
    await follow(bob, collection, { subjects }),
  ]
  hosts.owners.front.spoil((req, res) => req.url.includes('notifyOfClique') && res.end())
  await quiet(3500)
  await carol.pear.removeMembers(clique, dids([amy, bob]))
  await put(alice, collection, 'b')
  await expect
    .poll(() => replicas.map(({ actions }) => actions))
    .toEqual([
      ['put', 'reset'],
      ['put', 'reset'],
    ])
})

describe('an outage', () => {
  const FAULTS = [
    ['a 429', (_, res) => errorPage(res, 429, { 'retry-after': '1' })],
    ['a 503', (_, res) => errorPage(res, 503)],
    ["a proxy's 404 page", (_, res) => errorPage(res, 404)],
    ["a proxy's 403 page", (_, res) => errorPage(res, 403)],
    ["a proxy's 200 page", (_, res) => errorPage(res, 200)],
    ['a cut connection', (_, res) => res.destroy()],
    ['no answer', () => true],
  ]

  async function sharedThroughClique(reader = bob) {
    const collection = newCollection()
    const clique = await carol.pear.createClique({ members: dids([alice, reader]) })
    for (const rkey of 'abc') await put(alice, collection, rkey, [clique])
    const replica = await follow(reader, collection, { subjects: [alice.did] })
    expect(replica.keys()).toEqual(['a', 'b', 'c'])
    return { collection, clique, replica }
  }

  test.each(FAULTS)("of the owner's or the clique's host removes nothing: %s", async (_, fault) => {
    const { collection, clique, replica } = await sharedThroughClique()
    for (const { front } of [hosts.owners, hosts.cliques]) {
      front.spoil(fault)
      await replica.sync()
      expect({ keys: replica.keys(), unreachable: replica.unreachable }).toEqual({
        keys: ['a', 'b', 'c'],
        unreachable: [alice.did],
      })
      front.spoil()
      await expect.poll(() => replica.sync().then(() => replica.unreachable)).toEqual([])
    }
    await put(alice, collection, 'd', [clique])
    await expect.poll(replica.keys).toEqual(['a', 'b', 'c', 'd'])
    expect(replica.actions).toEqual(['put', 'put', 'put', 'put'])
  })

  test.each([
    ['another host', bob],
    ["the owner's host", amy],
    ['a stock host', dave],
  ])(
    "of the clique's host lets the owner take back, and sends nothing new, to a reader on %s",
    async (_, reader) => {
      const { collection, clique, replica } = await sharedThroughClique(reader)
      for (const rkey of ['new', 'gone'])
        await alice.pear.addPermission({ collection, rkey, grantees: [clique] })
      await replica.sync()
      const feed = new ManualReplica(reader, { collection, subjects: [alice.did] })
      await feed.catchUp()
      hosts.cliques.front.spoil((_, res) => errorPage(res, 503))
      await put(alice, collection, 'new')
      await put(alice, collection, 'gone')
      await put(alice, collection, 'c', undefined, { edited: true })
      await replica.sync()
      await feed.catchUp()
      await alice.pear.deleteRecord({ collection, rkey: 'gone' })
      await alice.pear.deleteRecord({ collection, rkey: 'a' })
      await alice.pear.removePermission({ collection, rkey: 'b', grantees: [clique] })
      await expect.poll(replica.keys).toEqual(['c'])
      expect({ edited: replica.list()[0].value.edited, unreachable: replica.unreachable }).toEqual({
        edited: undefined,
        unreachable: [alice.did],
      })
      expect((await feed.catchUp()).sort()).toEqual(['remove a', 'remove b'])

      const params = { repo: alice.did, collection, rkey: 'c' }
      const refusals = [
        await get(bob, 'repo.getRecord', params),
        await get(bea, 'repo.getRecord', params),
      ]
      refusals.push(await get(bea, 'repo.getRecord', { ...params, rkey: 'none' }))
      for (const { status, json } of refusals)
        expect({ status, json }).toEqual({ status: 403, json: refusals[2].json })

      hosts.cliques.front.spoil()
      await expect
        .poll(() => ({ keys: replica.keys(), unreachable: replica.unreachable }))
        .toEqual({ keys: ['c', 'new'], unreachable: [] })
      expect(replica.list().map(({ value }) => value.edited)).toContain(true)
    },
  )

  test('of a did:web document removes nothing', async () => {
    const collection = newCollection()
    const keeper = await startImpostor(await alice.pear.describeServer())
    keeper.answer = ({ params }) => ({
      found: true,
      othersFound: params.getAll('others'),
      members: [],
    })
    await put(alice, collection, 'a', [`clique:${keeper.did}/friends`])
    const replica = await follow(bob, collection, { subjects: [alice.did] })
    expect(replica.keys()).toEqual(['a'])
    keeper.isUnresolvable = true
    await hosts.owners.pds.ctx.idResolver.did.cache.clear()
    await hosts.owners.stop()
    await hosts.owners.start()
    await replica.sync()
    expect({ keys: replica.keys(), unreachable: replica.unreachable }).toEqual({
      keys: ['a'],
      unreachable: [alice.did],
    })
    keeper.isUnresolvable = false
    await expect.poll(() => replica.unreachable).toEqual([])
    expect(replica.actions).toEqual(['put'])
  })

  test('ends by itself when either host restarts, with no reset', async () => {
    const { collection, clique, replica } = await sharedThroughClique()
    for (const [rkey, host] of [
      ['d', hosts.owners],
      ['e', hosts.readers],
    ]) {
      await host.stop()
      await expect
        .poll(() => replica.unreachable.length > 0 || replica.status === 'offline')
        .toBe(true)
      await host.start()
      await put(alice, collection, rkey, [clique])
      await expect.poll(replica.keys).toContain(rkey)
    }
    expect(new Set(replica.actions)).toEqual(new Set(['put']))
  })

  test("behind a proxy's 404 page loses no notice", async () => {
    const collection = newCollection()
    await hosts.owners.stop()
    await hosts.owners.start()
    const { front } = hosts.readers
    front.spoil((_, res) => errorPage(res, 404))
    front.calls = []
    await put(alice, collection, 'a', [bob.did])
    await expect.poll(() => front.calls).toContain('server.describeServer')
    const failed = `select target from outbox where collection = '${collection}' and attempts > 0`
    await expect.poll(() => runSql(hosts.owners, failed)).toEqual([{ target: bob.did }])
    front.spoil()
    await expect.poll(() => listed(bob, collection)).toEqual(['a'])
  })
})

test('450 records of 9 kB cross a link of 5 Mbit/s', async () => {
  const collection = newCollection()
  const owner = await newAccount(hosts.owners)
  await owner.pear.addPermission({ collection, grantees: [bob.did] })
  const create = () => ({
    create: { collection, record: { text: randomBytes(6750).toString('base64') } },
  })
  for (let i = 0; i < 9; i++) await owner.pear.applyWrites(Array.from({ length: 50 }, create))
  hosts.owners.front.spoil(async (_, res, forward) => {
    const answer = await forward()
    res.writeHead(answer.statusCode, answer.headers)
    for await (const chunk of answer) {
      await sleep(chunk.length / 625)
      res.write(chunk)
    }
    return res.end()
  })
  const replica = await follow(bob, collection, { subjects: [owner.did] })
  expect({ records: replica.list().length, unreachable: replica.unreachable }).toEqual({
    records: 450,
    unreachable: [],
  })
})

test('a reader on a stock PDS follows 8 owners and calls sync() often', async () => {
  const collection = newCollection()
  const owners = []
  for (let i = 0; i < 8; i++) owners.push(await newAccount(hosts.owners))
  for (const owner of owners) await put(owner, collection, 'a', [dave.did])
  const replica = await follow(dave, collection, { subjects: dids(owners) })
  for (let i = 0; i < 12; i++) {
    await sleep(120)
    await replica.sync()
    expect(replica.unreachable).toEqual([])
  }
  await put(owners[7], collection, 'b')
  await owners[7].pear.addPermission({ collection, rkey: 'b', grantees: [dave.did] })
  await expect.poll(() => replica.list().length).toBe(9)
  expect(replica.unreachable).toEqual([])
})

describe('cliques on other hosts', () => {
  test('are listed for their members, until they leave or mute the owner', async () => {
    const [member, keeper] = [await newAccount(hosts.readers), await newAccount(hosts.cliques)]
    const own = await member.pear.createClique()
    const clique = await keeper.pear.createClique({ name: 'Choir', members: [member.did] })
    await keeper.pear.createClique({ name: 'Others', members: [bob.did] })
    await expect.poll(() => cliquesOf(member, { limit: 1 })).toEqual([own, clique].sort())
    expect((await get(member, 'clique.listCliques')).json.cliques).toContainEqual({
      clique,
      name: 'Choir',
      memberCount: 2,
      role: 'reader',
    })

    hosts.cliques.front.spoil((_, res) => errorPage(res, 503))
    expect((await get(member, 'clique.listCliques')).json).toMatchObject({
      cliques: [{ clique: own }],
      unreachable: [keeper.did],
    })
    hosts.cliques.front.spoil()
    await member.pear.setMuted(keeper.did, true)
    expect(await cliquesOf(member)).toEqual([own])
    await member.pear.setMuted(keeper.did, false)
    expect(await cliquesOf(member)).toContain(clique)
    await keeper.pear.removeMembers(clique, [member.did])
    expect(await cliquesOf(member)).toEqual([own])
  })

  test('are known again after an export and an import, and go with the account', async () => {
    const member = await newAccount(hosts.readers)
    const clique = await carol.pear.createClique({ members: [member.did] })
    await expect.poll(() => cliquesOf(member)).toEqual([clique])
    const { bytes } = await get(member, 'repo.exportRepo')
    const where = `clique_sharer where member = '${member.did}'`
    await runSql(hosts.readers, `delete from ${where} returning 1`)
    expect(await cliquesOf(member)).toEqual([])
    await member.pear.importRepo(bytes)
    expect(await cliquesOf(member)).toEqual([clique])
    await deleteAccount(member)
    await expect.poll(() => runSql(hosts.readers, `select owner from ${where}`)).toEqual([])
  })

  test("cannot be flooded, or announced in another's name", async () => {
    const member = await newAccount(hosts.readers)
    const stranger = await startImpostor(await alice.pear.describeServer())
    const announce = async (clique) => {
      const token = await stranger.token(member.did, 'internal.notifyOfClique')
      const body = { recipient: member.did, clique }
      return (await http(hosts.readers, token, 'internal.notifyOfClique', { body })).status
    }
    expect(await announce(`clique:${carol.did}/a`)).toBe(403)
    expect(await announce(`clique:${stranger.did}/a`)).toBe(200)
    const many = (owner, length) =>
      Array.from({ length }, (_, i) => ({ clique: `clique:${owner}/k${1000 + i}`, memberCount: 2 }))
    stranger.answer = () => ({ cliques: many(stranger.did, 100), cursor: 'more' })
    expect(await cliquesOf(member)).toHaveLength(100)
    stranger.answer = () => ({ cliques: many(carol.did, 1) })
    expect(await cliquesOf(member)).toEqual([])

    const rows = () =>
      runSql(hosts.readers, `select owner from clique_sharer where member = '${member.did}'`)
    await runSql(
      hosts.readers,
      `delete from clique_sharer where member = '${member.did}' returning 1`,
    )
    await runSql(
      hosts.readers,
      `with recursive n(i) as (select 1 union all select i + 1 from n where i < 200)
      insert into clique_sharer (member, owner) select '${member.did}', 'did:plc:stranger' || i from n`,
    )
    expect(await announce(`clique:${stranger.did}/a`)).toBe(200)
    expect(await rows()).toHaveLength(200)
  })

  test('send notices only to the hosts of members', async () => {
    const clique = await carol.pear.createClique({ members: [alice.did] })
    const followAs = async (who) => {
      const token = await serviceToken(who, carol.did, 'internal.followClique')
      return (await http(hosts.cliques, token, 'internal.followClique', { body: { clique } }))
        .status
    }
    expect([await followAs(bob), await followAs(alice)]).toEqual([403, 200])
  })
})

describe('calls between hosts', () => {
  const PULL = 'internal.pullChanges'
  const call = (method, body) => http(hosts.owners, undefined, method, { body })

  test('each pull is judged as its own reader, whose token must be for this host and method', async () => {
    const collection = newCollection()
    const [reader, stranger] = [await startImpostor(), await startImpostor()]
    await put(alice, collection, 'a', [reader.did])
    await put(bob, collection, 'a', [reader.did])
    const tokens = await Promise.all([
      reader.token(hosts.owners.url, PULL),
      stranger.token(hosts.owners.url, PULL),
      reader.token(hosts.readers.url, PULL),
      reader.token(hosts.owners.url, 'repo.getRecord'),
    ])
    const owners = [{ did: alice.did }, { did: bob.did }]
    const feeds = tokens.map((token) => ({
      token: token.slice('Bearer '.length),
      collection,
      owners,
    }))
    const { pages } = (await call(PULL, { feeds })).json
    expect(pages).toMatchObject([
      { changes: [{ action: 'put', did: alice.did }], absent: [bob.did] },
      { changes: [] },
      { refusal: expect.any(String) },
      { refusal: expect.any(String) },
    ])

    const added = feeds.map((feed, index) => ({ id: `feed${index}`, feed }))
    const watch = { watch: randomBytes(18).toString('base64url'), ids: added.map(({ id }) => id) }
    const first = (await call('internal.watchFeeds', { ...watch, added })).json
    expect(first.refused).toEqual(['feed2', 'feed3'])
    const again = { ...watch, ids: ['feed0', 'feed1'], waitMs: 25_000 }
    expect((await call('internal.watchFeeds', again)).json.changed).toEqual(['feed0'])
  })

  test('one account can have only so much watched', async () => {
    const reader = await startImpostor()
    const token = (await reader.token(hosts.owners.url, PULL)).slice('Bearer '.length)
    const owners = Array.from({ length: 50 }, (_, i) => ({
      did: `did:plc:${i.toString(2).replaceAll('0', 'a').replaceAll('1', 'b').padStart(24, 'c')}`,
    }))
    const watch = randomBytes(18).toString('base64url')
    const ids = []
    let refused = []
    for (const count of [100, 1]) {
      expect(refused).toEqual([])
      const added = Array.from({ length: count }, (_, i) => ({
        id: `${count}-${i}`,
        feed: { token, collection: 'com.example.none', owners },
      }))
      ids.push(...added.map(({ id }) => id))
      refused = (await call('internal.watchFeeds', { watch, ids, added })).json.refused
    }
    expect(refused).toEqual(['1-0'])
    await call('internal.watchFeeds', { watch, ids: [] })
  })

  test('a busy account spends its own budget, and is told how long to wait', async () => {
    const collection = newCollection()
    const busy = await newAccount(hosts.readers)
    busy.pear = new PearClient(busy.agent, { direct: false })
    const { uri } = await put(alice, collection, 'a', dids([busy, bob]))
    const replica = await follow(busy, collection, { subjects: [alice.did] })
    const keypair = await hosts.readers.pds.ctx.actorStore.keypair(busy.did)
    const claims = { iss: busy.did, aud: hosts.owners.url, lxm: `network.habitat.${PULL}` }
    const token = await createServiceJwt({ ...claims, keypair })
    const feeds = Array.from({ length: 25 }, () => ({ token, collection, owners: [] }))
    let pages
    for (let i = 0; i < 121; i++) pages = (await call(PULL, { feeds })).json.pages
    expect(pages.at(-1)).toEqual({ refusal: 'RateLimitExceeded' })

    const refusal = await get(busy, 'repo.getRecord', { repo: alice.did, collection, rkey: 'a' })
    expect(refusal.status).toBe(429)
    expect(Number(refusal.headers.get('retry-after'))).toBeGreaterThan(0)
    await replica.sync()
    expect({ keys: replica.keys(), unreachable: replica.unreachable }).toEqual({
      keys: ['a'],
      unreachable: [alice.did],
    })
    expect(await reads(bob, uri)).toBe('ok')
  })

  // Last, since it spends the budget of the address that these tests call from.
  test("callers who are not verified spend their address's budget, and starve nobody who is", async () => {
    const collection = newCollection()
    const { uri } = await put(carol, collection, 'a', [bob.did])
    await reads(bob, uri)
    const feeds = Array.from({ length: 25 }, () => ({ token: 'forged', collection, owners: [] }))
    for (let i = 0; i < 121; i++) await http(hosts.cliques, undefined, PULL, { body: { feeds } })
    expect((await http(hosts.cliques, undefined, PULL, { body: { feeds: [] } })).status).toBe(429)
    expect(await reads(bob, uri)).toBe('ok')
    expect((await follow(bob, collection, { subjects: [carol.did] })).keys()).toEqual(['a'])
  })
})
