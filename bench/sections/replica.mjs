import assert from 'node:assert/strict'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { cliqueFor, deviceOf } from '../device.mjs'
import { untilAll } from '../group.mjs'
import { compareLatency, duration, interleave, report, reportRatio, within } from '../measure.mjs'
import { NOTES, TEXT, startPearAndStock } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const WRITES = Number(process.env.WRITES ?? 5000)

export default async function replica(rig) {
  const [host, stock] = await startPearAndStock(rig, { PDS_RATE_LIMITS_ENABLED: 'true' })
  const signUp = async (name) => deviceOf(host, await host.signUp(name))

  await localWrites(host, [await signUp('large'), await signUp('small')])

  await localQueries(host, await signUp('finder'))

  const { requests } = await drain(await signUp('queue'), 1000)
  report('Requests to drain 1,000 writes, with the feed', requests, '', { atMost: 10 })

  const owner = await signUp('owner')
  const member = deviceOf(stock, await stock.signUp('member'), { sharers: [owner.did] })
  const clique = await cliqueFor(owner, member, [NOTES])
  for (const [name, device, place] of [
    ['on a Pear host', await signUp('user')],
    ['as a member on a stock PDS', member, { owner, clique }],
  ]) {
    const drained = await drain(device, WRITES, place)
    const detail = `${drained.requests} requests, with the feed`
    const writes = `${WRITES.toLocaleString('en')} writes`
    report(`Draining ${writes} ${name}`, drained.ms / 1000, ' s', {}, detail)
    report('  answers with 429', drained.limited, '', { atMost: 0 })
  }

  await bundles()
}

function cutOff(device, items) {
  device.goOffline()
  return untilAll([items], () => items.status === 'offline', 30_000)
}

/** With no store, whose own cost would hide that of the view. */
async function localWrites(host, devices) {
  const writes = []
  for (const [index, records] of [10_000, 100].entries()) {
    const { did, pear } = devices[index]
    await seed(host, (as) =>
      as(did, async ({ record }) => {
        for (let i = 0; i < records; i++) await record(keyAt(i))
      }),
    )
    const items = pear.replica(NOTES)
    await within(60_000, 'The first sync', items.sync())
    assert.equal(items.list().length, records)
    await cutOff(devices[index], items)
    writes.push(async () => {
      const { uri } = items.list()[Math.floor(Math.random() * 100)]
      const n = Math.floor(Math.random() * 1e9)
      await items.patch(uri, { set: { n } })
      assert.equal(items.list().length > 0 && items.get(uri).value.n, n)
    })
  }
  reportRatio('A local write and list(), 10,000 against 100', await compareLatency(writes), 'ms', {
    atMost: 2,
  })
  for (const { pear } of devices) {
    assert.ok(pear.pending > 0)
    pear.stop()
  }
}

/** Each sample changes one record, and then times just the read. */
async function localQueries(host, device) {
  const textOf = (i) => `${['Oat milk', 'tomatoes', 'Crème'][i % 3]} number ${(i * 7919) % 20_011}`
  await seed(host, (as) =>
    as(device.did, async ({ record }) => {
      for (let i = 0; i < 20_000; i++)
        await record(keyAt(i), { text: textOf(i), done: i % 2 === 0, n: (i * 7919) % 20_011 })
    }),
  )
  const items = device.pear.replica(NOTES)
  await within(60_000, 'The first sync', items.sync())
  await cutOff(device, items)
  const all = items.list()
  const byNumber = (a, b) => b.value.n - a.value.n
  let typed = 0
  const cases = {
    'list({ where, sort, limit })': [
      () => items.list({ where: { done: false }, sort: '-n', limit: 50 }),
      () => all.filter(({ value }) => !value.done).sort(byNumber),
    ],
    'a search': [
      () => items.list({ search: 'tomato*', sort: '-n' }),
      () => all.filter(({ value }) => value.text.toLowerCase().includes('tomato')).sort(byNumber),
    ],
    'a search for new words': [
      () => items.list({ search: `number ${100 + typed++}*`, sort: '-n' }),
      () =>
        all
          .filter(({ value }) => value.text.toLowerCase().includes(`number ${100 + typed}`))
          .sort(byNumber),
    ],
  }
  for (const [name, reads] of Object.entries(cases)) {
    const samplers = reads.map((read) => async () => {
      await items.patch(all[Math.floor(Math.random() * all.length)].uri, { increment: { n: 1 } })
      return duration(() => assert.ok(read().length > 0))
    })
    const target = name.includes('new') ? {} : { atMost: 1 }
    reportRatio(
      `After a write, ${name} against filter().sort()`,
      await interleave(samplers, 51),
      'ms',
      target,
    )
  }
  device.pear.stop()
}

/** Queues writes with no network, and measures from its return until they are all back in the feed. */
async function drain(device, count, { owner = device, clique } = {}) {
  const { pear, counts } = device
  const items = pear.replica(NOTES)
  await within(30_000, 'The first sync', items.sync())
  await cutOff(device, items)
  const uris = []
  for (let n = 0; n < count; n++) uris.push(await items.create({ text: TEXT, n }, { clique }))
  assert.equal(pear.pending, count)

  const before = counts.requests
  device.goOnline()
  const ms = await duration(async () => {
    // After a 429 this rejects, and the client goes on by itself.
    const synced = pear.sync().catch((error) => assert.equal(error.status, 429, error))
    await within(120_000, 'The drain', synced)
    await untilAll([items], () => items.pending === 0 && items.get(uris.at(-1))?.cid, 120_000)
  })
  const requests = counts.requests - before
  const held = items.list()
  assert.deepEqual(items.rejections, [])
  pear.stop()

  const stored = await Array.fromAsync(owner.pear.records({ collection: NOTES, limit: 100 }))
  const byUri = (records, pick) => new Map(records.map((record) => [record.uri, pick(record)]))
  assert.equal(stored.length, count)
  assert.deepEqual(
    byUri(stored, ({ value }) => value.n),
    new Map(uris.map((uri, n) => [uri, n])),
  )
  assert.deepEqual(...[held, stored].map((records) => byUri(records, ({ cid }) => cid)))
  return { ms, requests, limited: counts.limited + counts.limitedOnSockets }
}

async function bundles() {
  for (const names of ['{ PearClient, indexedDbStore }', '*']) {
    const stdin = { contents: `export ${names} from './dist/src/client/core.js'`, resolveDir: '.' }
    const { outputFiles } = await build({
      stdin,
      bundle: true,
      minify: true,
      format: 'esm',
      write: false,
    })
    report(
      `Bundle of ${names}, gzipped`,
      gzipSync(outputFiles[0].contents, { level: 9 }).length / 1000,
      ' kB',
      { atMost: 35 },
    )
  }
}
