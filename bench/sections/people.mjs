import assert from 'node:assert/strict'
import { sql } from 'kysely'
import { localPrincipal } from '../../dist/src/server/access/principals.js'
import { currentState, mayRead } from '../../dist/src/server/access/rule.js'
import { addBlock } from '../../dist/src/server/features/grants/blocks.js'
import { statement } from '../../dist/src/server/store/sql/statement.js'
import { Transactor } from '../../dist/src/server/store/transactor.js'
import { compareLatency, reportRatio } from '../measure.mjs'
import { Host, NOTES, madeUpDid } from '../rig.mjs'
import { PEOPLE, keyAt, openStore, seed } from '../seed.mjs'

const { prolific: owner, member } = PEOPLE
const PAGE = 50

/** Each record has an entry for one clique of 200. */
async function storeOf(rig, records) {
  const host = await Host.start(rig, `people${records}`)
  await host.command('addActors', [owner, member])
  await seed(host, async (as) => {
    let group
    const others = Array.from({ length: 198 }, (_, i) => madeUpDid(`member ${i}`))
    await as(owner, async ({ clique }) => void (group = await clique([member, ...others])))
    for (let from = 0; from < records; from += 10_000)
      await as(owner, async ({ record, grant }) => {
        for (let i = from; i < from + 10_000; i++) {
          await record(keyAt(i))
          await grant(keyAt(i), group)
        }
      })
  })
  return { host, records }
}

const ask = ({ host }, method, params) =>
  host.call(host.as(owner), `permissions.${method}`, { params: { ...params, limit: PAGE } })

const LISTS = {
  async listAccess(store) {
    const { people } = await ask(store, 'listAccess', {
      collection: NOTES,
      rkey: keyAt(store.records / 2),
    })
    assert.equal(people.length, PAGE)
  },
  async listReach(store) {
    const { reach } = await ask(store, 'listReach', { did: member })
    assert.equal(reach.length, PAGE)
  },
}

/** The rule alone, on the store, so that nothing else hides what the look-up of a block costs. */
async function compareRule({ host }) {
  const db = await openStore(host)
  await new Transactor(db, []).transact(owner, async (ctx) => {
    for (let i = 0; i < 100; i++) await addBlock(ctx, { did: madeUpDid(`blocked ${i}`) })
  })
  for (const limit of [1, PAGE]) {
    const reads = [{}, { isBlockedBy: () => sql`false` }].map((change) => {
      const select = statement((p, _, dialect) => {
        const target = { owner: p.owner, collection: p.collection, rkey: sql`r.rkey` }
        return sql`select r.json from record r where r.owner = ${p.owner} and r.collection = ${p.collection}
          and ${mayRead(target, { ...currentState(p, dialect), ...change })} order by r.rkey limit ${sql.lit(limit)}`
      })
      const asked = { ...localPrincipal(member, Date.now()), owner, collection: NOTES }
      return async () => assert.equal((await db.all(select, asked)).length, limit)
    })
    const name = `The rule for ${limit === 1 ? 'a record' : `${limit} records`}, with blocks against without`
    reportRatio(name, await compareLatency(reads, 4001), 'ms', { atMost: 1.1 })
  }
  await db.close()
}

export default async function people(rig) {
  const stores = [await storeOf(rig, 100_000), await storeOf(rig, 10_000)]
  for (const [name, list] of Object.entries(LISTS)) {
    const times = await compareLatency(
      stores.map((store) => () => list(store)),
      201,
    )
    reportRatio(`${name}, 100,000 records against 10,000`, times, 'ms', { atMost: 1.5 })
  }
  await compareRule(stores[0])
}
