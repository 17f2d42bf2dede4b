import assert from 'node:assert/strict'
import { createReadStream, createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { startPostgres } from '../../test/support/postgres.mjs'
import { duration, reportRatio, reportStall } from '../measure.mjs'
import { Host } from '../rig.mjs'
import { furnish } from './transfer.mjs'

const RECORDS = 30_000

export default async function imports(rig) {
  const postgres = await startPostgres()
  rig.afterwards = postgres.close
  const { first, owner } = await furnish(rig, RECORDS)
  const file = join(rig.directory, 'export.car')
  await pipeline(
    await first.open(owner, 'repo.exportRepo'),
    createWriteStream(file, { flush: true }),
  )
  const times = []
  for (const [store, url] of Object.entries({ PostgreSQL: postgres.url, SQLite: '' })) {
    const host = await Host.start(rig, store.toLowerCase(), { PEAR_DATABASE_URL: url })
    await host.command('addActors', [owner.did])
    const send = async () => {
      const counts = await host.call(host.as(owner.did), 'repo.importRepo', {
        body: createReadStream(file),
        type: 'application/vnd.ipld.car',
      })
      assert.equal(counts.records, RECORDS)
    }
    reportStall(
      `an import on ${store}`,
      await host.watch(async () => times.push(await duration(send))),
    )
  }
  reportRatio('Its time on PostgreSQL, against SQLite', times, 'ms', { atMost: 2 })
}
