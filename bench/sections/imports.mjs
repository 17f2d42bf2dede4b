import assert from 'node:assert/strict'
import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { startPostgres } from '../../test/support/postgres.mjs'
import { fileBody } from '../file-body.mjs'
import { duration, median, reportRatio, reportStall } from '../measure.mjs'
import { Host } from '../rig.mjs'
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

  const stores = Object.entries({ PostgreSQL: postgres.url, SQLite: '' })
  const times = stores.map(() => [])
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, [store, url]] of stores.entries()) {
      const host = await Host.start(rig, `store${index}-${round}`, { PEAR_DATABASE_URL: url })
      await host.command('addActors', [owner.did])
      const send = async () => {
        const counts = await host.call(host.as(owner.did), 'repo.importRepo', {
          body: fileBody(file),
          type: 'application/vnd.ipld.car',
        })
        assert.equal(counts.records, RECORDS)
      }
      reportStall(
        `an import on ${store}`,
        await host.watch(async () => times[index].push(await duration(send))),
      )
      await host.stop()
    }
  }
  reportRatio('Its time on PostgreSQL, against SQLite', times.map(median), 'ms', { atMost: 2 })
}
