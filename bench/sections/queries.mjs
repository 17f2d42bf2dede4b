import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { sortIndex } from 'pear-pds/client'
import {
  compareLatency,
  compareThroughput,
  duration,
  report,
  reportRatio,
  reportStall,
} from '../measure.mjs'
import { Host, NOTES } from '../rig.mjs'
import { PEOPLE, keyAt, seed } from '../seed.mjs'

const { prolific, member, outsider } = PEOPLE
const LARGE = Number(process.env.RECORDS ?? 1_000_000)

/** `member` may read all, and `outsider` one in 10,000. In both stores, five of those have the rare word. */
async function store(rig, records) {
  const host = await Host.start(rig, `queries${records}`)
  await host.command('addActors', [prolific, member, outsider])
  await seed(host, async (as) => {
    await as(prolific, ({ grant }) => grant('', member))
    for (let from = 0; from < records; from += 10_000) {
      await as(prolific, async ({ record, grant }) => {
        for (let i = from; i < from + 10_000; i++) {
          const isRare = i % (records / 5) === 0
          await record(keyAt(i), {
            text: isRare ? 'quince' : 'pear',
            price: (i * 7919) % 1_000_003,
            // One index serves both comparisons.
            at: new Date(((i * 7919) % 1_000_003) * 1000).toISOString().replace('Z', '+01:00'),
            done: i % 2 === 0,
          })
        }
        await grant(keyAt(from), outsider)
      })
    }
  })
  function call(did, method, query = {}) {
    const [sort, ...thenBy] = [query.sort].flat()
    const body = { collection: NOTES, ...query, sort, thenBy: thenBy[0] && thenBy }
    return host.call(host.as(did), `repo.${method}`, { body })
  }
  return { host, records, call }
}

async function build({ call }) {
  await call(prolific, 'configureCollection', {
    indexes: ['price', 'at', '$receivedAt', sortIndex(QUERIES['sort by a flag, then a price'])],
  })
  while ((await call(prolific, 'configureCollection')).isBuilding) await sleep(500)
}

const QUERIES = {
  filter: { where: { price: { in: [0, 1, 2, 3, 4].map((n) => (n * 10_000 * 7919) % 1_000_003) } } },
  sort: { sort: '-price' },
  'rare word': { search: 'quince' },
  'common word': { search: 'pear' },
  'rare prefix': { search: 'quin*' },
  'common prefix': { search: 'pe*' },
  'sort as text': { sort: 'at', compare: { at: 'text' } },
  'sort as time': { sort: '-at', compare: { at: 'time' } },
  'sort by arrival': { sort: '-$receivedAt' },
  'sort by a price, then a flag': { sort: ['price', 'done'] },
  'sort by a flag, then a price': { sort: ['done', '-price'] },
}

export default async function queries(rig) {
  await costOfWrites(rig)
  const stores = [await store(rig, LARGE), await store(rig, LARGE / 10)]
  const [large] = stores
  reportStall(
    'queries with no index',
    await large.host.watch(async () => {
      for (const query of Object.values(QUERIES))
        for (const did of [member, outsider]) await large.call(did, 'queryRecords', query)
    }),
  )
  let ms
  reportStall(
    'building an index',
    await large.host.watch(async () => (ms = await duration(() => build(large)))),
  )
  report(`  building it for ${LARGE} records`, ms / 1000, ' s', {})
  await build(stores[1])

  for (const [reader, who] of [
    [member, ''],
    [outsider, ', 1 in 10,000 visible'],
  ]) {
    for (const [name, query] of Object.entries(QUERIES)) {
      const ask =
        ({ call }) =>
        async () =>
          assert.equal(
            (await call(reader, 'queryRecords', { ...query, limit: 5 })).records.length,
            5,
          )
      reportRatio(`Growth: indexed ${name}${who}`, await compareLatency(stores.map(ask)), 'ms', {
        atMost: 1.5,
      })
    }
  }
  reportStall(
    'a count of a tenth of the records',
    await large.host.watch(async () => {
      assert.ok(
        (
          await large.call(member, 'countRecords', {
            where: { price: { lt: 100_000 } },
            sum: 'price',
          })
        ).count >
          LARGE / 11,
      )
    }),
  )
}

async function costOfWrites(rig) {
  const host = await Host.start(rig, 'writes')
  const owner = await host.signUp('owner')
  const settings = { plain: {}, index: { indexes: ['price'] }, versions: { keepVersions: 10 } }
  for (const [name, config] of Object.entries(settings).slice(1))
    await host.call(owner, 'repo.configureCollection', {
      body: { collection: `com.example.${name}`, ...config },
    })
  let n = 0
  for (const [kind, keyOf] of [
    ['Creates', () => undefined],
    ['Updates', () => keyAt(n % 500)],
  ]) {
    const puts = Object.keys(settings).map((name) => async () => {
      const record = {
        text: Array.from({ length: 50 }, (_, i) => `word${i === 0 ? ++n : i}`).join(' '),
        price: n,
      }
      assert.ok(
        (
          await host.call(owner, 'repo.putRecord', {
            body: { repo: owner.did, collection: `com.example.${name}`, rkey: keyOf(), record },
          })
        ).cid,
      )
    })
    const [plain, ...rest] = await compareThroughput(puts, 5, 1000)
    for (const [index, name] of ['an index', 'versions'].entries())
      reportRatio(`${kind} with ${name}, against none`, [rest[index], plain], 'a second', {})
  }
}
