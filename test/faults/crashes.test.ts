import { Device, settle } from '../support/devices.js'
import { newTeam } from '../support/team.js'
import { describe, expect, test } from 'vitest'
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

describe.each(STORES)('on %s', (_, url) => {
  test(`${KILLS} kills under load lose nothing acknowledged, and leave nothing half done`, async () => {
    const { host, alice, bob, carol } = await stoppedHost(url, {
      PEAR_ENCRYPTION_KEY: 'ab'.repeat(32),
    })
    const random = seeded(SEED)
    const totals = { batches: 0, revocations: 0, patches: 0, queued: 0 }
    let server = await serve(host)
    const team = await newTeam(alice, [carol, 'writer'])
    await alice.pear.configureCollection({
      collection: team.collection,
      keepVersions: 3,
      indexes: ['queued'],
    })
    const items = await new Device(carol).join(team.clique, team.collection)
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
      await alice.pear.patchRecord(team.uri, { set: { direct: 0 } })
      const load = [writeBatches, shareAndRevoke].flatMap((work) =>
        [0, 1, 2].map((worker) => untilKilled(() => work(worker))),
      )
      load.push(untilKilled(patchAsMember), untilKilled(queue))
      await expect
        .poll(() => acknowledged.length * revoked.length, { interval: 5 })
        .toBeGreaterThan(0)
      await sleep(random.int(250))
      await server.stop('SIGKILL')
      await Promise.all(load)
      server = await serve(host)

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
    expect((await cli(['doctor'], host.env)).stdout).toMatch(/^(ok: .*\n){5}$/)

    console.log(
      `Acknowledged and found again: ${totals.batches} batches, ${totals.revocations} revocations, ${totals.patches} patches by a member, ${totals.queued} queued writes`,
    )
  })

  test('a deletion that is killed halfway is finished at the next start', async () => {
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
    expect(left).toHaveLength(1)

    await serve(host)
    await expect.poll(usage, { timeout: 60_000 }).toEqual([])
    await expect.poll(() => filesHolding(host.directory, 'to be erased')).toEqual([])
    expect(await listed(bob, collection)).toEqual(['kept'])
  })
})
