import { buffer } from 'node:stream/consumers'
import { createServiceJwt } from '@atproto/xrpc-server'
import { PearClient } from 'pear-pds/client'
import { freePort, startNetwork } from 'pear-pds/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { newNote, updateWith } from '../support/documents.js'
import { bearer, get, post, listed, outcome, reads, seeded, sleep } from '../support/helpers.js'
import { ManualReplica } from '../support/history.js'
import { startImpostor } from '../support/impostor.js'
import { serve } from '../support/process.js'
import { listen, relay } from '../support/proxy.js'
import { follow } from '../support/replicas.js'
import {
  audienceFor,
  caughtUp,
  exchange,
  ownSession,
  socketWith,
  verdictOf,
} from '../support/socket.js'
import { heldElsewhere } from '../support/waiting.js'
import { SEED, STORES, stoppedHost } from './stores.js'

const collection = 'com.example.note'
const NODE_OPTIONS = `--import=${new URL('../support/listen-elsewhere.mjs', import.meta.url)}`

/** Each account as a pair: calling the first process, and calling the second. */
async function twoProcesses(url, { hasOneOrigin = false } = {}) {
  const { host, ...accounts } = await stoppedHost(url, { PEAR_QUOTA_BYTES: '200000' })
  const port = await freePort()
  const env = hasOneOrigin ? { NODE_OPTIONS, LISTEN_PORT: port } : { PDS_PORT: port }
  await Promise.all([serve(host), serve(host, env)])
  const onSecond = (account) => {
    const fetchHandler = (path, init) =>
      fetch(`http://localhost:${port}${path}`, {
        ...init,
        headers: { ...init.headers, ...bearer(account) },
      })
    const second = { url: `http://localhost:${port}` }
    return { ...account, host: second, pear: new PearClient({ did: account.did, fetchHandler }) }
  }
  return Object.fromEntries(
    Object.entries(accounts).map(([name, account]) => [name, [account, onSecond(account)]]),
  )
}

/** Two hosts, each of two processes behind a proxy that picks one at random. */
async function balancedHosts(databaseUrl) {
  const host = (...accounts) => ({
    accounts,
    pear: { databaseUrl },
    env: { PEAR_DATABASE_URL: databaseUrl, PDS_RATE_LIMITS_ENABLED: 'true' },
  })
  const network = await startNetwork({
    hosts: { one: host('alice', 'amy'), two: host('bob', 'ben') },
  })
  onTestFinished(() => network.close())
  const { pick } = seeded(SEED)
  const waitingWatches = new Set()
  async function trackWatch(req, res, forward) {
    if (!req.url.endsWith('.watchFeeds')) return false
    res.on('close', () => waitingWatches.delete(res))
    const body = await buffer(req)
    if (JSON.parse(body).waitMs > 0 && !res.closed) waitingWatches.add(res)
    relay(await forward(body), res)
    return true
  }
  for (const one of Object.values(network.hosts)) {
    await one.stop()
    const ports = [await freePort(), await freePort()]
    await Promise.all(ports.map((LISTEN_PORT) => serve(one, { NODE_OPTIONS, LISTEN_PORT })))
    const anyProcess = () => `http://127.0.0.1:${pick(ports)}`
    onTestFinished(await listen(one.env.PDS_PORT, anyProcess, trackWatch))
  }
  /** Resolves once one host is waiting for the other's news, so that a change has to wake it. */
  const watchWaits = () => expect.poll(() => waitingWatches.size).toBeGreaterThan(0)
  return { ...network.accounts, watchWaits }
}

describe.each(STORES)('two processes on %s', (_, url) => {
  test('no read that starts after a revocation gets through', async () => {
    const { alice, bob } = await twoProcesses(url)
    const grantee = bob[0].did
    let readsAfter = 0
    for (let round = 0; round < 60; round++) {
      const { pear, did } = alice[round % 2]
      const key = { collection: `${collection}${round}`, rkey: 'a' }
      const blob = await pear.uploadBlob(new Uint8Array([round]))
      const { uri, clique } = await pear.createRecord({
        ...key,
        record: { blob },
        grantees: [grantee],
        createGranteesClique: true,
      })
      const ways = bob.flatMap((reader) => [
        async () => (await reads(reader, uri)) === 'ok',
        async () => (await listed(reader, key.collection)).length > 0,
        async () => (await outcome(reader.pear.getBlob(did, blob.ref.$link))) === 'ok',
      ])
      for (const getsThrough of ways) expect(await getsThrough()).toBe(true)
      let isRevoked = false
      const racing = ways.map(async (getsThrough) => {
        while (!isRevoked) await getsThrough()
        expect(await getsThrough()).toBe(false)
        readsAfter++
      })
      const revocations = [
        () => pear.removeMembers(clique, [grantee]),
        () => pear.addPermission({ ...key, grantees: [grantee], effect: 'deny' }),
        () => pear.deleteClique(clique),
      ]
      await revocations[round % 3]()
      isRevoked = true
      await Promise.all(racing)
    }
    expect(readsAfter).toBe(360)
  })

  test('one swap wins, and the quota holds', async () => {
    const { alice, carol } = await twoProcesses(url)
    for (let round = 0; round < 10; round++) {
      const { cid } = await alice[0].pear.putRecord({ collection, rkey: 'a', record: { round } })
      const swaps = Array.from({ length: 16 }, (_, n) =>
        outcome(
          alice[n % 2].pear.putRecord({ collection, rkey: 'a', record: { n }, swapRecord: cid }),
        ),
      )
      expect((await Promise.all(swaps)).filter((result) => result === 'ok')).toHaveLength(1)
    }
    const writes = Array.from({ length: 40 }, (_, n) =>
      outcome(carol[n % 2].pear.createRecord({ collection, record: { text: 'x'.repeat(19_000) } })),
    )
    expect((await Promise.all(writes)).filter((result) => result === 'ok')).toHaveLength(10)
  })

  test("a waiter wakes for the other's write, and the feed skips none of many at once", async () => {
    const { alice, bob, carol } = await twoProcesses(url)
    const share = (owner) =>
      owner.pear.createRecord({ collection, record: {}, grantees: [bob[0].did] })
    const replica = new ManualReplica(bob[1], { collection, limit: 7 })
    const { answer: page } = await heldElsewhere(() =>
      bob[1].pear.listChanges({ collection, waitMs: 25_000 }),
    )
    await share(alice[0])
    expect((await Promise.race([page, sleep(15_000, {}, { ref: false })])).changes).toHaveLength(1)

    let isWriting = true
    const writers = [...alice, ...carol, ...alice, ...carol].map(async (owner) => {
      for (let i = 0; i < 50; i++) await share(owner)
    })
    void Promise.allSettled(writers).then(() => (isWriting = false))
    while (isWriting) await replica.page()
    await replica.catchUp()
    expect(replica.held.size).toBe(401)
  })

  test("a token serves once in all, and a socket follows the other's writes and removals", async () => {
    const { alice, bob } = await twoProcesses(url, { hasOneOrigin: true })
    const [first, second] = alice.map(({ host }) => host)
    const { json: description } = await get(alice[0], 'server.describeServer')
    const { did, keypair } = await startImpostor(description)
    const claims = { iss: did, aud: audienceFor(first), lxm: `${collection}.privateRead`, keypair }
    for (let round = 0; round < 10; round++) {
      const tokens = [await createServiceJwt(claims), await createServiceJwt(claims)]
      const racing = [exchange(first, tokens), exchange(second, tokens.toReversed())]
      expect((await Promise.all(racing)).map(verdictOf).sort()).toEqual(['TokenSpent', 'ok'])
    }

    const { session } = (await exchange(first, [await createServiceJwt(claims)])).json
    const sockets = [
      await socketWith(second, session),
      await socketWith(second, await ownSession(bob[0])),
    ]
    const { pear } = alice[0]
    const members = [did, bob[0].did]
    const clique = await pear.createClique({ members })
    await pear.addPermission({ collection, grantees: [clique] })
    for (const [change, action] of [
      [() => pear.createRecord({ collection, record: {} }), 'put'],
      [() => pear.removeMembers(clique, members), 'reset'],
    ]) {
      const answers = []
      for (const socket of sockets) {
        answers.push((await caughtUp(socket, { collection, subjects: alice[0].did }))())
        await socket.probe()
      }
      await change()
      for (const { output } of await Promise.all(answers))
        expect(output.changes).toMatchObject([{ action }])
    }
  })

  test('a group on two hosts stays live when any call may reach either process', async () => {
    const { alice, amy, bob, ben, watchWaits } = await balancedHosts(url)
    const clique = await bob.pear.createClique({ members: [alice.did, amy.did] })
    for (const { pear } of [alice, amy])
      await pear.addPermission({ collection, grantees: [clique] })
    const replicas = [await follow(bob, collection), await follow(ben, collection)]
    const counts = () => replicas.map((replica) => replica.list().length)
    for (let round = 1; round <= 6; round++) {
      await watchWaits()
      await [alice, amy][round % 2].pear.createRecord({ collection, record: {} })
      await expect.poll(counts).toEqual([round, 0])
      await bob.pear.addMembers(clique, [ben.did])
      await expect.poll(counts).toEqual([round, round])
      await watchWaits()
      await bob.pear.removeMembers(clique, [ben.did])
      await expect.poll(counts).toEqual([round, 0])
    }
    expect(replicas[0].actions).not.toContain('reset')
  })
})

test.each(STORES)(
  'on %s, updates and presence reach someone who waits in another process',
  async (_, url) => {
    const {
      alice: [alice],
      bob: [, bob],
    } = await twoProcesses(url)
    const note = await newNote(alice, [bob, 'writer'])
    const heard = note.list(bob, { cursor: (await note.list(bob)).json.cursor, waitMs: 20_000 })
    await note.append(alice, updateWith('a'))
    expect((await heard).json.updates).toHaveLength(1)

    const room = note.clique
    const present = async (who) =>
      (await get(who, 'presence.listPresence', { room })).json.people.map(({ state }) => state)
    await post(alice, 'presence.setPresence', { room, session: 'a', state: 'early' })
    await expect.poll(() => present(bob)).toEqual(['early'])
    await post(bob, 'presence.setPresence', { room, session: 'a', state: 'x'.repeat(2000) })
    await expect.poll(() => present(alice)).toHaveLength(2)
    await alice.pear.removeMembers(room, [bob.did])
    await expect.poll(() => present(alice)).toEqual(['early'])
  },
)
