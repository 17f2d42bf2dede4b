import assert from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  formGroup,
  signUpPeople,
  startLimitedHost,
  trafficDuring,
  trafficOf,
  untilAll,
} from '../group.mjs'
import { duration, median, report, reportRatio } from '../measure.mjs'
import { NOTES, TEXT } from '../rig.mjs'

const ROUNDS = Number(process.env.ROUNDS ?? 21)
// At least 11: the small group's readers, and one who joins.
const GROUP = Number(process.env.GROUP ?? 100)
const LARGE = 'com.example.large'

export default async function groups(rig) {
  const hosts = [await startLimitedHost(rig, 'owners'), await startLimitedHost(rig, 'readers')]
  const [owners, readers] = [
    await signUpPeople(hosts[0], GROUP),
    await signUpPeople(hosts[1], GROUP),
  ]

  const small = await formGroup(NOTES, owners.slice(0, 10), readers.slice(0, 10))
  await idle(hosts, '10 owners and 10 readers')
  await oneWrite(hosts, owners[0], readers[0], small.replicas)
  await joining(small, readers[10])
  await restart(hosts, owners[0], small.replicas)
  for (const replica of small.replicas) replica.stop()

  let large
  const ms = await duration(async () => (large = await formGroup(LARGE, owners, readers)))
  report(`Forming a group of ${GROUP} owners and ${GROUP} live readers`, ms / 1000, ' s', {})
  await idle(hosts, `${GROUP} owners and ${GROUP} readers`)
  await oneLargeWrite(hosts, owners[0], large.replicas)
  for (const replica of large.replicas) replica.stop()
  assert.equal((await trafficOf(hosts)).limited, 0)
}

async function idle(hosts, name) {
  await sleep(10_000)
  const { calls, cpuMs } = await trafficDuring(hosts, () => sleep(60_000))
  const detail = `${cpuMs.toFixed(0)} ms of processor time on both hosts`
  report(`Idle, ${name}`, calls, '/min', { atMost: 30 }, detail)
}

async function oneWrite(hosts, owner, reader, replicas) {
  const [calls, cpu, delays, reads] = [[], [], [], []]
  for (let round = 0; round < ROUNDS; round++) {
    let uri
    const traffic = await trafficDuring(hosts, async () => {
      ;({ uri } = await owner.pear.createRecord({ collection: NOTES, record: { text: TEXT } }))
      delays.push(await duration(() => untilAll(replicas, (replica) => replica.get(uri))))
      await sleep(700)
    })
    calls.push(traffic.calls)
    cpu.push(traffic.cpuMs)
    reads.push(await duration(() => reader.pear.getRecord(uri)))
  }
  const detail = `at most ${Math.max(...calls)}; ${median(cpu).toFixed(0)} ms of processor time`
  report('Requests for one write to reach ten readers', median(calls), '', { atMost: 25 }, detail)
  reportRatio('Its time, against a forwarded getRecord', [median(delays), median(reads)], 'ms', {
    atMost: 5,
  })
}

async function oneLargeWrite(hosts, owner, replicas) {
  let ms
  const { calls } = await trafficDuring(hosts, async () => {
    const { uri } = await owner.pear.createRecord({ collection: LARGE, record: { text: TEXT } })
    ms = await duration(() => untilAll(replicas, (replica) => replica.get(uri)))
    await sleep(2000)
  })
  report(`Requests for one write to reach ${GROUP} readers`, calls, '', {}, `${ms.toFixed(0)} ms`)
}

async function joining({ clique, keeper, replicas: [held] }, newcomer) {
  const replica = newcomer.pear.replica(NOTES)
  await replica.sync()
  const times = { addMembers: [], removeMembers: [] }
  for (let round = 0; round < 3; round++) {
    for (const [change, count] of [
      ['addMembers', held.list().length],
      ['removeMembers', 0],
    ]) {
      await sleep(2000)
      await keeper.pear[change](clique, [newcomer.did])
      times[change].push(
        await duration(() => untilAll([replica], () => replica.list().length === count)),
      )
    }
  }
  replica.stop()
  report('Joining, slowest of 3', Math.max(...times.addMembers), ' ms', { atMost: 2000 })
  report('Removal, slowest of 3', Math.max(...times.removeMembers), ' ms', { atMost: 2000 })
}

async function restart(hosts, owner, replicas) {
  for (const replica of replicas)
    replica.subscribe((changes) => assert.ok(changes.every(({ action }) => action === 'put')))
  for (const [index, name] of ["owners'", "readers'"].entries()) {
    await hosts[index].stop()
    await hosts[index].launch()
    const ms = await duration(async () => {
      const { uri } = await owner.pear.createRecord({ collection: NOTES, record: {} })
      await untilAll(replicas, (replica) => replica.get(uri) && replica.unreachable.length === 0)
    })
    report(`Live again after the ${name} host restarts`, ms, ' ms', { atMost: 10_000 })
  }
}
