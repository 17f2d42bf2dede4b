import { Device, settle } from '../support/devices.js'
import { edit, noteAt } from '../support/documents.js'
import { newTeam } from '../support/team.js'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  admin,
  bytesOf,
  deleteAccount,
  filesHolding,
  http,
  listed,
  seeded,
  sleep,
  textOf,
} from '../support/helpers.js'
import { cli, serve } from '../support/process.js'
import { SEED, STORES, stoppedHost } from './stores.js'

const KILLS = Number(process.env.KILLS ?? 200)
const untilKilled = (work) =>
  work().catch((error) => expect(error.message).toMatch(/fetch failed|terminated/))

const untilOutage = (work) =>
  work().catch((error) =>
    expect(error.message).toMatch(/fetch failed|terminated|does not answer|cannot be found/),
  )

/** Kills a host while it deletes an account. */
async function killDeletion(url) {
  const { host, alice, bob } = await stoppedHost(url)
  const server = await serve(host)
  const collection = 'com.example.note'
  const record = {
    text: 'to be erased',
    blob: await alice.pear.uploadBlob(bytesOf('to be erased')),
  }
  for (let i = 0; i < 50; i++)
    await alice.pear.applyWrites(
      Array(200).fill({ create: { collection, record, grantees: [bob.did] } }),
    )
  await bob.pear.putRecord({ collection, rkey: 'kept', record: {} })
  const usage = async () =>
    (await http(host, admin(host), 'operator.listUsage', { params: { did: alice.did } })).json
      .accounts

  const deleting = untilKilled(() => deleteAccount(alice))
  let left
  while ((left = await usage())[0]?.records > 0);
  await server.stop('SIGKILL')
  await deleting
  return { host, bob, collection, usage, wasInTime: left.length === 1 }
}

/** A home with two records and a document, which a member changes on a socket. */
async function newHomeAt({ url }, founder, member) {
  const options = { homeHost: url }
  const steward = founder.newClient(options)
  onTestFinished(() => steward.stop())
  const collections = ['com.example.first', 'com.example.second']
  const clique = await steward.createClique({
    repo: await steward.createHome({ collections }),
    collections,
  })
  await steward.addMembers(clique, [member.did], 'writer')
  const uris = []
  for (const collection of collections)
    uris.push((await steward.createRecord({ clique, collection, record: { n: 0 } })).uri)
  const device = new Device(member, member.agent, options)
  const pear = device.newClient({ store: device.newStore() })
  const replicas = collections.map((collection) => pear.replica(collection, { cliques: [clique] }))
  await pear.sync()
  return {
    device,
    pear,
    editor: edit(replicas[0], uris[0]),
    transact: () =>
      pear.transact((tx) =>
        replicas.forEach((one, i) => tx.patch(one, uris[i], { increment: { n: 1 } })),
      ),
    /** Each record's count, and the document's length. */
    async stored() {
      const records = await Promise.all(uris.map((uri) => member.pear.getRecord(uri)))
      const { doc } = await noteAt(uris[0]).read(member)
      return [...records.map(({ value }) => value.n), doc.getText().length]
    },
  }
}

describe.each(STORES)('on %s', (_, url) => {
  test(`${KILLS} kills under load lose nothing acknowledged, and leave nothing half done`, async () => {
    const { host, alice, bob, carol } = await stoppedHost(url, {
      PEAR_ENCRYPTION_KEY: 'ab'.repeat(32),
      PEAR_HOMES: 'on',
    })
    const random = seeded(SEED)
    const totals = { batches: 0, revocations: 0, patches: 0, queued: 0, transactions: 0, edits: 0 }
    let server = await serve(host)
    const team = await newTeam(alice, [carol, 'writer'])
    await alice.pear.configureCollection({
      collection: team.collection,
      keepVersions: 3,
      indexes: ['queued'],
    })
    const items = await new Device(carol).join(team.clique, team.collection)
    const home = await newHomeAt(host, bob, carol)
    for (let round = 0; round < KILLS; round++) {
      const [collection, revocable] = [`com.example.batches${round}`, `com.example.revoked${round}`]
      const [acknowledged, revoked] = [[], []]
      let next = 0
      async function writeBatches() {
        for (;;) {
          const id = `b${next++}`
          const blob = await alice.pear.uploadBlob(bytesOf(`${round} ${id}`))
          await alice.pear.applyWrites(
            ['x', 'y', 'z'].map((part) => ({
              create: { collection, rkey: `${id}.${part}`, record: { blob }, grantees: [bob.did] },
            })),
          )
          acknowledged.push(id)
        }
      }
      async function shareAndRevoke(worker) {
        for (;;) {
          const key = { collection: revocable, rkey: `r${next++}` }
          const { clique } = await alice.pear.createRecord({
            ...key,
            record: {},
            grantees: [bob.did],
            createGranteesClique: worker > 0,
          })
          await (clique
            ? alice.pear.removeMembers(clique, [bob.did])
            : alice.pear.removePermission({ ...key, grantees: [bob.did] }))
          revoked.push(key.rkey)
        }
      }
      let patched = 0
      async function patchAsMember() {
        for (; ; patched++) await carol.pear.patchRecord(team.uri, { increment: { direct: 1 } })
      }
      async function queue() {
        for (;;) {
          for (let i = 0; i < 5; i++, totals.queued++)
            await items.patch(team.uri, { increment: { queued: 1 } })
          await items.sync()
        }
      }
      let synced = 0
      async function transact() {
        for (; ; synced++) {
          await home.transact()
          totals.transactions++
          await home.pear.sync()
        }
      }
      let flushed = 0
      async function type() {
        for (;;) {
          home.editor.type('a')
          const typed = ++totals.edits
          await home.editor.provider.flush()
          flushed = typed
        }
      }
      await alice.pear.patchRecord(team.uri, { set: { direct: 0 } })
      const load = [writeBatches, shareAndRevoke].flatMap((work) =>
        [0, 1, 2].map((worker) => untilKilled(() => work(worker))),
      )
      load.push(...[patchAsMember, queue].map(untilKilled), ...[transact, type].map(untilOutage))
      await expect
        .poll(() => acknowledged.length * revoked.length * synced * flushed, { interval: 5 })
        .toBeGreaterThan(0)
      await expect.poll(() => home.device.sockets.size).toBeGreaterThan(0)
      await sleep(random.int(250))
      await server.stop('SIGKILL')
      await Promise.all(load)
      // So that nothing is sent again before the host has shown what it kept.
      home.device.isOffline = true
      server = await serve(host)
      const [first, second, letters] = await home.stored()
      expect(first).toBe(second)
      expect(totals.transactions - first).toBeOneOf([0, 1])
      expect(letters).toBeGreaterThanOrEqual(flushed)
      home.device.isOffline = false
      await settle(home.pear)
      expect(await home.stored()).toEqual([totals.transactions, totals.transactions, totals.edits])

      const records = await Array.fromAsync(alice.pear.records({ collection }))
      const batches = Map.groupBy(records, ({ uri }) => uri.split('/').at(-1).split('.')[0])
      expect([...batches.keys()]).toEqual(expect.arrayContaining(acknowledged))
      expect(await listed(bob, collection)).toHaveLength(records.length)
      for (const [id, parts] of batches) {
        expect(parts).toHaveLength(3)
        expect(await textOf(bob.pear.getBlob(alice.did, parts[0].value.blob.ref.$link))).toBe(
          `${round} ${id}`,
        )
      }
      expect(await listed(alice, revocable)).toEqual(expect.arrayContaining(revoked))
      expect((await listed(bob, revocable)).filter((rkey) => revoked.includes(rkey))).toEqual([])
      await settle(items)
      const { value } = await alice.pear.getRecord(team.uri)
      // The one patch that was under way may have committed.
      expect(value.queued).toBe(totals.queued)
      expect(value.direct - patched).toBeOneOf([0, 1])
      totals.patches += patched
      totals.batches += acknowledged.length
      totals.revocations += revoked.length
    }
    const findings = (await cli(['doctor'], host.env)).stdout.trim().split('\n')
    expect(findings.filter((line) => !line.startsWith('ok: '))).toEqual([
      expect.stringContaining('homes are on without rate limits'),
    ])

    console.log(
      `Found again: ${totals.batches} batches, ${totals.revocations} revocations, ${totals.patches} patches by a member, ${totals.queued} queued writes, and in a home ${totals.transactions} transactions and ${totals.edits} edits of a document`,
    )
  })

  test('a deletion that is killed halfway is finished at the next start', async () => {
    // On a busy machine, the deletion can be over before the kill.
    let killed = await killDeletion(url)
    if (!killed.wasInTime) killed = await killDeletion(url)
    const { host, bob, collection, usage, wasInTime } = killed
    expect(wasInTime).toBe(true)

    await serve(host)
    await expect.poll(usage, { timeout: 60_000 }).toEqual([])
    await expect.poll(() => filesHolding(host.directory, 'to be erased')).toEqual([])
    expect(await listed(bob, collection)).toEqual(['kept'])
  })
})
