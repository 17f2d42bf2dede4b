// Whether one write takes longer to reach one member on a host with ten times the members, cliques and idle sockets.
import { setTimeout as sleep } from 'node:timers/promises'
import { deviceOf } from '../device.mjs'
import { Idler } from '../idler.mjs'
import { interleave, reportRatio } from '../measure.mjs'
import { Host, NOTES, madeUpDid } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'
import { deaf, talkingGroup, throughReplica } from '../talk.mjs'

/** At a scale of 1: the clique has 100 members, of whom one is online. Its owner has 10 other cliques. And 200 others are idle in 20 groups of their own. */
async function newSide(rig, scale) {
  const host = await Host.start(rig, `scale${scale}`, { PDS_DEV_MODE: 'true' })
  const named = (name, length) => Array.from({ length }, (_, i) => madeUpDid(`${name} ${i}`))
  const [members, idle] = [named('member', 100 * scale), named('idler', 200 * scale)]
  await host.command('addActors', [...members, ...idle])
  const [owner, member] = members.slice(0, 2).map((did) => deviceOf(host, host.as(did)))
  const share =
    (dids, rkey) =>
    async ({ clique, grant, record }) => {
      await grant(rkey, await clique(dids))
      await record(rkey)
    }
  await seed(host, async (as) => {
    for (let i = 0; i < 10 * scale; i++) await as(owner.did, share(members.slice(2, 12), keyAt(i)))
    for (let i = 0; i < idle.length; i += 10)
      await as(idle[i], share(idle.slice(i + 1, i + 10), keyAt(0)))
  })
  const idlers = idle.map((did) => new Idler(host, did))
  for (const idler of idlers) await idler.open()
  const clique = await owner.pear.createClique({ collections: [NOTES], members: members.slice(1) })
  const group = await talkingGroup([
    deaf(throughReplica(owner, clique)),
    throughReplica(member, clique),
  ])
  return {
    sample: () => sleep(10).then(() => group.say(0, 1)),
    stop() {
      for (const { pear } of [owner, member]) pear.stop()
      for (const idler of idlers) idler.close()
    },
  }
}

export default async function neighbours(rig) {
  const sides = [await newSide(rig, 10), await newSide(rig, 1)]
  const times = await interleave(
    sides.map(({ sample }) => sample),
    301,
  )
  reportRatio('A write, with ten times the members, cliques and sockets', times, 'ms', {
    atMost: 1.5,
  })
  for (const side of sides) side.stop()
}
