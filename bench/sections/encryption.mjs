import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { compareThroughput, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT, toClique } from '../rig.mjs'
import { keyAt } from '../seed.mjs'

async function callsOf(host) {
  const [owner, reader] = [await host.signUp('owner'), await host.signUp('reader')]
  const { clique } = await host.call(owner, 'clique.createClique', {
    body: { members: [reader.did] },
  })
  const bytes = randomBytes(5_000_000)
  const { blob, cid } = await host.call(owner, 'repo.uploadBlob', {
    body: bytes,
    type: 'image/png',
  })
  const key = { repo: owner.did, collection: NOTES }
  const create = (more) =>
    host.call(owner, 'repo.createRecord', {
      body: { ...key, record: { text: TEXT }, grantees: [toClique(clique)], ...more },
    })
  for (let i = 0; i < 50; i++) await create({ rkey: keyAt(i) })
  await create({ collection: 'com.example.photo', record: { blob } })
  return {
    get: host.repeatable(({ value }) => assert.equal(value.text, TEXT), reader, 'repo.getRecord', {
      params: { ...key, rkey: keyAt(0) },
    }),
    'list 50': host.repeatable(
      ({ records }) => assert.equal(records.length, 50),
      reader,
      'repo.listRecords',
      { params: { collection: NOTES, subjects: owner.did, limit: 50 } },
    ),
    create: async () => assert.ok((await create()).cid),
    'a 5 MB download': () =>
      host.download(bytes.length, reader, 'repo.getBlob', { params: { did: owner.did, cid } }),
  }
}

export default async function encryption(rig) {
  const sealed = await callsOf(
    await Host.start(rig, 'sealed', { PEAR_ENCRYPTION_KEY: '22'.repeat(32) }),
  )
  const plain = await callsOf(await Host.start(rig, 'plain'))
  for (const name of Object.keys(plain)) {
    const rates = await compareThroughput([sealed[name], plain[name]], 21, 400)
    reportRatio(`Encrypted, against plain: ${name}`, rates, 'a second', {
      atLeast: name.includes('MB') ? 0.7 : 0.85,
    })
  }
}
