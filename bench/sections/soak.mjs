import assert from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import { formGroup, signUpPeople, startLimitedHost, trafficDuring, untilAll } from '../group.mjs'
import { report } from '../measure.mjs'
import { NOTES, TEXT } from '../rig.mjs'

const MINUTES = Number(process.env.MINUTES ?? 10)

export default async function soak(rig) {
  const [hosts, members] = [[], []]
  for (const name of 'abcde') {
    hosts.push(await startLimitedHost(rig, name))
    members.push(...(await signUpPeople(hosts.at(-1), 10)))
  }
  const { replicas } = await formGroup(NOTES, members, members)
  let troubles = 0
  for (const replica of replicas)
    replica.subscribe(
      () => (troubles += replica.unreachable.length > 0 || replica.status === 'offline'),
    )

  const writes = MINUTES * members.length
  const { calls, limited, cpuMs } = await trafficDuring(hosts, async () => {
    const start = Date.now()
    for (let i = 0; i < writes; i++) {
      await sleep(Math.max(0, start + (i * 60_000) / members.length - Date.now()))
      // 11 and 50 share no factor, so everyone has a turn each minute, and the hosts alternate.
      await members[(i * 11) % members.length].pear.createRecord({
        collection: NOTES,
        record: { text: TEXT },
      })
    }
    await untilAll(replicas, (replica) => replica.list().length === members.length + writes)
  })
  for (const [index, { pear }] of members.entries()) {
    replicas[index].stop()
    const listed = await Array.fromAsync(pear.records({ collection: NOTES, limit: 100 }))
    const pairs = (records) => records.map(({ uri, cid }) => [uri, cid])
    assert.deepEqual(pairs(replicas[index].list()), pairs(listed))
  }
  const name = `50 members on 5 hosts, ${MINUTES} minutes`
  const detail = `${(cpuMs / writes).toFixed(0)} ms of processor time; every replica equals a direct list`
  report(`${name}: requests a write`, calls / writes, '', {}, detail)
  report('  answers with 429', limited, '', { atMost: 0 })
  report('  times a replica was offline or missed an owner', troubles, '', { atMost: 0 })
}
