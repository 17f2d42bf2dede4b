// Hosts with rate limits on, and people who use them through the real client.
import { setTimeout as sleep } from 'node:timers/promises'
import { deviceOf } from './device.mjs'
import { Host } from './rig.mjs'

export const startLimitedHost = (rig, name) =>
  Host.start(rig, name, { PDS_DEV_MODE: 'true', PDS_RATE_LIMITS_ENABLED: 'true' })

let people = 0
const devices = []

/** Each person has an address of their own, as a proxy would report it. The hosts all share one. */
export async function signUpPeople(host, count) {
  const signUp = async () => {
    const number = ++people
    const address = `127.1.${number >> 8}.${number & 255}`
    const account = await host.signUp(`p${number}`, { 'x-forwarded-for': address })
    // These sections measure the calls between hosts, which the direct route would go around.
    const device = deviceOf(host, account, { address, direct: false })
    devices.push({ host, device })
    return device
  }
  const signedUp = []
  while (signedUp.length < count) {
    const length = Math.min(4, count - signedUp.length)
    signedUp.push(...(await Promise.all(Array.from({ length }, signUp))))
  }
  return signedUp
}

/** Sums over the hosts: calls from other hosts, answers with 429, and processor time. */
export async function trafficOf(hosts) {
  const all = await Promise.all(hosts.map((host) => host.command('traffic')))
  const sum = (field) => all.reduce((total, one) => total + one[field], 0)
  // A host's count has only plain requests.
  const onSockets = devices
    .filter(({ host }) => hosts.includes(host))
    .reduce((total, { device }) => total + device.counts.limitedOnSockets, 0)
  return { calls: sum('calls'), limited: sum('limited') + onSockets, cpuMs: sum('cpuMs') }
}

export async function trafficDuring(hosts, work) {
  const before = await trafficOf(hosts)
  await work()
  const after = await trafficOf(hosts)
  return Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]))
}

/** Resolves once `isDone` holds for every replica. */
export async function untilAll(replicas, isDone, ms = 300_000) {
  const each = (replica) =>
    new Promise((resolve) => {
      const check = () => isDone(replica) && resolve(stop())
      const stop = replica.subscribe(check)
      check()
    })
  const late = sleep(ms, true, { ref: false })
  if ((await Promise.race([Promise.all(replicas.map(each)), late])) === true)
    throw new Error('The replicas did not get there')
}

/** Puts everyone in one clique, with which each owner shares the collection and one record. */
export async function formGroup(collection, owners, readers) {
  const [keeper] = readers
  const clique = await keeper.pear.createClique()
  const members = [...new Set([...owners, ...readers])].filter((one) => one !== keeper)
  await keeper.pear.addMembers(
    clique,
    members.map(({ did }) => did),
  )
  for (const { pear } of owners) {
    await pear.addPermission({ collection, grantees: [clique] })
    await pear.createRecord({ collection, record: {} })
  }
  const replicas = readers.map(({ pear }) => pear.replica(collection))
  await untilAll(replicas, (replica) => replica.list().length === owners.length)
  return { clique, keeper, replicas }
}
