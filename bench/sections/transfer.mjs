import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { fileBody } from '../file-body.mjs'
import { reportMemory, reportRatio, reportStall } from '../measure.mjs'
import { Host, NOTES, madeUpDid } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const SMALL = Number(process.env.RECORDS ?? 30_000)

export default async function transfer(rig) {
  const [small, large] = [await measureAt(rig, SMALL), await measureAt(rig, 10 * SMALL)]
  for (const name of ['export', 'import'])
    reportRatio(`Peak size in the ${name}, ten times the work`, [large[name], small[name]], 'MB', {
      atMost: 1.5,
    })
}

/** An account with a 10 MB blob for each 1,000 records. */
export async function furnish(rig, RECORDS) {
  const BLOBS = RECORDS / 1000
  const first = await Host.start(rig, `from${RECORDS}`)
  const owner = await first.signUp('owner')
  const friend = madeUpDid('friend')
  await seed(first, async (as) => {
    for (let from = BLOBS; from < RECORDS; from += 100) {
      await as(owner.did, async ({ record, grant }) => {
        for (let i = from; i < Math.min(from + 100, RECORDS); i++)
          await record(keyAt(i)).then(() => grant(keyAt(i), friend))
      })
    }
  })
  for (let i = 0; i < BLOBS; i++) {
    const { blob } = await first.call(owner, 'repo.uploadBlob', {
      body: randomBytes(10_000_000),
      type: 'video/mp4',
    })
    await first.call(owner, 'repo.createRecord', {
      body: { repo: owner.did, collection: NOTES, record: { blob } },
    })
  }

  return { first, owner, BLOBS }
}

/** Resolves to the host's peak size in each step. */
async function measureAt(rig, RECORDS) {
  const { owner, BLOBS } = await furnish(rig, RECORDS)
  // New processes, so that memory freed by the uploads cannot hide what the transfer takes.
  const [from, to] = [
    await Host.start(rig, `from${RECORDS}`),
    await Host.start(rig, `to${RECORDS}`),
  ]
  await to.command('addActors', [owner.did])
  await from.command('sweep')
  const file = join(rig.directory, 'export.car')
  const admin = { authorization: `Basic ${btoa('admin:bench')}` }
  const steps = [
    [
      'export',
      from,
      async () => pipeline(await from.open(owner, 'repo.exportRepo'), createWriteStream(file)),
    ],
    [
      'import',
      to,
      async () => {
        const counts = await to.call(to.as(owner.did), 'repo.importRepo', {
          body: fileBody(file),
          type: 'application/vnd.ipld.car',
        })
        assert.deepEqual([counts.records, counts.blobs], [RECORDS, BLOBS])
      },
    ],
    [
      'deletion',
      from,
      () => from.call(admin, 'com.atproto.admin.deleteAccount', { body: { did: owner.did } }),
    ],
  ]
  const peaks = {}
  for (const [name, host, step] of steps) {
    const start = Date.now()
    const watched = await host.watch(step)
    reportMemory(`the ${name} of ${RECORDS} records`, watched)
    peaks[name] = watched.peakMb
    reportStall(`that ${name}, of ${Math.round((Date.now() - start) / 1000)} s`, watched)
  }
  return peaks
}
