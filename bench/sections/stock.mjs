// What Pear costs the PDS that it is a guest in.
import assert from 'node:assert'
import { Readable } from 'node:stream'
import { compareThroughput, reportMemory, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT } from '../rig.mjs'
import { keyAt } from '../seed.mjs'

const RECORDS = 200

export default async function stock(rig) {
  const host = await Host.start(rig, 'main')
  const owner = await host.signUp('owner')
  const keys = Array.from({ length: RECORDS }, (_, i) => ({
    repo: owner.did,
    collection: NOTES,
    rkey: keyAt(i),
  }))
  for (const key of keys)
    await host.call(owner, 'com.atproto.repo.putRecord', {
      body: { ...key, record: { text: TEXT } },
    })

  async function upAndDown(_, index) {
    const body = Readable.from(Array(100).fill(Buffer.alloc(1_000_000, index)))
    const { cid } = await host.call(owner, 'repo.uploadBlob', { body, type: 'video/mp4' })
    await host.download(100_000_000, owner, 'repo.getBlob', { params: { did: owner.did, cid } })
  }
  const watched = await host.watch(() => Promise.all(Array.from({ length: 8 }, upAndDown)))
  reportMemory('eight 100 MB uploads and downloads', watched)

  // Two new processes on the same data, so that neither is the warmer.
  const twins = [
    await Host.start(rig, 'main'),
    await Host.start(rig, 'main', { WITHOUT_PEAR: '1' }),
  ]
  const check = ({ value }) => assert.equal(value.text, TEXT)
  const publicReads = twins.map((twin) => {
    const calls = keys.map((params) =>
      twin.repeatable(check, undefined, 'com.atproto.repo.getRecord', { params }),
    )
    let next = 0
    return () => calls[next++ % RECORDS]()
  })
  reportRatio(
    'Stock getRecord with Pear, against without',
    await compareThroughput(publicReads, 81, 250),
    'a second',
    { atLeast: 0.97 },
  )
}
