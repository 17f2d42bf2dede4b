import assert from 'node:assert'
import { compareLatency, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT, toDid } from '../rig.mjs'

export default async function federation(rig) {
  const [near, far] = [
    await Host.start(rig, 'near', { PDS_DEV_MODE: 'true' }),
    await Host.start(rig, 'far', { PDS_DEV_MODE: 'true' }),
  ]
  const [reader, owner] = [await near.signUp('reader'), await far.signUp('owner')]
  const params = { repo: owner.did, collection: NOTES, rkey: 'a' }
  await far.call(owner, 'repo.putRecord', {
    body: { ...params, record: { text: TEXT }, grantees: [toDid(reader.did)] },
  })
  const stockProxy = await Host.start(rig, 'near', { PDS_DEV_MODE: 'true', WITHOUT_PEAR: '1' })
  const headers = { 'atproto-proxy': `${owner.did}#atproto_pds` }
  const calls = [
    async () =>
      assert.equal((await near.call(reader, 'repo.getRecord', { params })).value.text, TEXT),
    // The cheapest call that a stock proxy can make: the far end checks no token and reads nothing.
    async () =>
      assert.ok((await stockProxy.call(reader, 'server.describeServer', { headers })).limits),
  ]
  reportRatio(
    'Read from another host, against a stock proxied call',
    await compareLatency(calls),
    'ms',
    { atMost: 2 },
  )
}
