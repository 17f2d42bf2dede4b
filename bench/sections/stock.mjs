// Private routes beside the public ones of the same PDS.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { compareThroughput, reportMemory, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT, toClique, toDid } from '../rig.mjs'
import { keyAt } from '../seed.mjs'

const RECORDS = 200

export default async function stock(rig) {
  const host = await Host.start(rig, 'main')
  const [owner, reader, writer] = [
    await host.signUp('owner'),
    await host.signUp('reader'),
    await host.signUp('writer'),
  ]
  const { clique } = await host.call(owner, 'clique.createClique', {
    body: { members: [reader.did] },
  })
  const base = { repo: owner.did, collection: NOTES }
  const bytes = randomBytes(5_000_000)
  const { blob } = await host.call(owner, 'com.atproto.repo.uploadBlob', {
    body: bytes,
    type: 'image/png',
  })
  for (let i = 0; i < RECORDS; i++) {
    const body = {
      ...base,
      rkey: keyAt(i),
      record: { text: TEXT, ...(i === 0 && { blob }) },
      grantees: [toClique(clique)],
    }
    for (const method of ['com.atproto.repo.putRecord', 'repo.putRecord'])
      await host.call(owner, method, { body })
  }

  function getRecords(who, method, from = host) {
    const check = ({ value }) => assert.equal(value.text, TEXT)
    const calls = Array.from({ length: RECORDS }, (_, i) =>
      from.repeatable(check, who, method, { params: { ...base, rkey: keyAt(i) } }),
    )
    let next = 0
    return () => calls[next++ % RECORDS]()
  }
  const gets = [
    getRecords(reader, 'repo.getRecord'),
    getRecords(undefined, 'com.atproto.repo.getRecord'),
  ]
  reportRatio('getRecord by a clique member', await compareThroughput(gets), 'a second', {
    atLeast: 4,
  })

  const isFullPage = ({ records }) => assert.equal(records.length, 50)
  const lists = [
    host.repeatable(isFullPage, reader, 'repo.listRecords', {
      params: { collection: NOTES, subjects: owner.did, limit: 50 },
    }),
    host.repeatable(isFullPage, undefined, 'com.atproto.repo.listRecords', {
      params: { ...base, limit: 50 },
    }),
  ]
  reportRatio('listRecords, 50 shared records', await compareThroughput(lists), 'a second', {
    atLeast: 3,
  })

  const creates = ['repo.createRecord', 'com.atproto.repo.createRecord'].map(
    (method) => async () => {
      const body = {
        repo: writer.did,
        collection: NOTES,
        record: { text: TEXT },
        grantees: [toDid(reader.did)],
      }
      assert.ok((await host.call(writer, method, { body })).cid)
    },
  )
  reportRatio('createRecord with a grant', await compareThroughput(creates), 'a second', {
    atLeast: 12,
  })

  const params = { did: owner.did, cid: blob.ref.$link }
  const downloads = [
    () => host.download(bytes.length, reader, 'repo.getBlob', { params }),
    () => host.download(bytes.length, undefined, 'com.atproto.sync.getBlob', { params }),
  ]
  reportRatio('getBlob of 5 MB', await compareThroughput(downloads), 'a second', { atLeast: 1 })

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
  const publicReads = twins.map((twin) => getRecords(undefined, 'com.atproto.repo.getRecord', twin))
  reportRatio(
    'Stock getRecord with Pear, against without',
    await compareThroughput(publicReads, 81, 250),
    'a second',
    { atLeast: 0.97 },
  )
}
