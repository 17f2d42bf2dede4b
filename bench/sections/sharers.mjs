import assert from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import { signUpPeople, startLimitedHost, trafficDuring, trafficOf, untilAll } from '../group.mjs'
import { duration, report } from '../measure.mjs'
import { NOTES } from '../rig.mjs'

const SHARERS = Number(process.env.SHARERS ?? 1000)

export default async function sharers(rig) {
  const hosts = [await startLimitedHost(rig, 'sharers'), await startLimitedHost(rig, 'reader')]
  const [[reader], owners] = [await signUpPeople(hosts[1], 1), []]
  const share = ({ pear }) =>
    pear.createRecord({ collection: NOTES, record: {}, grantees: [reader.did] })
  while (owners.length < SHARERS) {
    const more = await signUpPeople(hosts[0], Math.min(20, SHARERS - owners.length))
    await Promise.all(more.map(share))
    owners.push(...more)
  }
  const replica = reader.pear.replica(NOTES)
  await untilAll([replica], () => replica.list().length === SHARERS)
  const listed = await Array.fromAsync(reader.pear.records({ collection: NOTES, limit: 100 }))
  report('Remote sharers in a replica and in a list', listed.length, '', { atLeast: SHARERS })

  await sleep(5000)
  const idle = await trafficDuring(hosts, () => sleep(30_000))
  report('  idle', idle.calls * 2, '/min', { atMost: 30 })
  let ms
  const { calls } = await trafficDuring(hosts, async () => {
    const { uri } = await share(owners[0])
    ms = await duration(() => untilAll([replica], () => replica.get(uri)))
    await sleep(1000)
  })
  report('  requests for a write by the oldest', calls, '', {}, `${ms.toFixed(0)} ms`)
  replica.stop()
  assert.deepEqual(replica.unreachable, [])
  report(
    '  answers with 429',
    (await trafficOf(hosts)).limited,
    '',
    {},
    'an inbox takes 600 notices a minute',
  )
}
