import assert from 'node:assert/strict'
import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { startPostgres } from '../../test/support/postgres.mjs'
import { fileBody } from '../file-body.mjs'
import { duration, median, report, reportRatio, reportStall } from '../measure.mjs'
import { Host, NOTES, TEXT } from '../rig.mjs'
import { furnish } from './transfer.mjs'

const RECORDS = 30_000
const ROUNDS = Number(process.env.ROUNDS ?? 5)

export default async function imports(rig) {
  const postgres = await startPostgres()
  rig.afterwards = postgres.close
  const { first, owner } = await furnish(rig, RECORDS)
  const file = join(rig.directory, 'export.car')
  await pipeline(
    await first.open(owner, 'repo.exportRepo'),
    createWriteStream(file, { flush: true }),
  )
  await first.stop()

  async function newHome(name, url) {
    const host = await Host.start(rig, name, { PEAR_DATABASE_URL: url })
    await host.command('addActors', [owner.did])
    const send = async () => {
      const counts = await host.call(host.as(owner.did), 'repo.importRepo', {
        body: fileBody(file),
        type: 'application/vnd.ipld.car',
      })
      assert.equal(counts.records, RECORDS)
    }
    return { host, send }
  }

  const stores = Object.entries({ PostgreSQL: postgres.url, SQLite: '' })
  const times = stores.map(() => [])
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, [store, url]] of stores.entries()) {
      const { host, send } = await newHome(`store${index}-${round}`, url)
      reportStall(
        `an import on ${store}`,
        await host.watch(async () => times[index].push(await duration(send))),
      )
      await host.stop()
    }
  }
  reportRatio('Its time on PostgreSQL, against SQLite', times.map(median), 'ms', { atMost: 2 })

  for (const [index, [store, url]] of stores.entries()) {
    const { host, send } = await newHome(`busy${index}`, url)
    const writer = await host.signUp(`writer${index}`)
    const body = { repo: writer.did, collection: NOTES, record: { text: TEXT } }
    const write = async () =>
      assert.ok((await host.call(writer, 'repo.createRecord', { body })).cid)
    const [alone, beside] = [
      await timesDuring(sleep(5000), write),
      await timesDuring(send(), write),
    ]
    const name = `Another's create beside an import, ${store}`
    reportRatio(name, [beside, alone].map(median), 'ms', {})
    report('The slowest of those', Math.max(...beside), ' ms', {})
    await host.stop()
  }
}

/** Calls about fifty times a second until the work ends. */
async function timesDuring(work, call) {
  let isOver = false
  const times = []
  const calling = async () => {
    for (; !isOver; await sleep(20)) times.push(await duration(call))
  }
  await Promise.all([work.finally(() => (isOver = true)), calling()])
  return times
}
