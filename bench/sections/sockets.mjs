import assert from 'node:assert/strict'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { LONGEST_SOCKET_WAIT_MS } from '../../dist/src/protocol/direct.js'
import { Idler } from '../idler.mjs'
import { duration, report, reportMemory, reportStall, within } from '../measure.mjs'
import { Host, NOTES, TEXT, madeUpDid, toDid } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const SOCKETS = Number(process.env.SOCKETS ?? 10_000)
const AT_ONCE = 16
const SPARE_FILES = 1000

export default async function sockets(rig) {
  const files = process.report.getReport().userLimits?.open_files.soft
  if (files < SOCKETS + SPARE_FILES)
    throw new Error(`Raise ulimit -n from ${files} to ${SOCKETS + SPARE_FILES}, or lower SOCKETS`)

  // With rate limits off, one address may have all of the sockets.
  const host = await Host.start(rig, 'sockets', { PDS_DEV_MODE: 'true' })
  // Renewals must not open a connection each.
  host.agent.maxSockets = AT_ONCE
  const [owner, writer] = [await host.signUp('owner'), await host.signUp('writer')]
  const dids = Array.from({ length: SOCKETS }, (_, i) => madeUpDid(`idler ${i}`))
  await host.command('addActors', dids)
  await seed(host, (as) =>
    as(owner.did, async ({ clique, grant, record }) => {
      await grant('', await clique(dids))
      await record(keyAt(0))
    }),
  )

  const idlers = dids.map((did) => new Idler(host, did))
  const failed = new Promise((_, reject) => idlers.forEach((one) => one.on('error', reject)))
  try {
    const measured = Promise.race([measure(host, idlers, owner, writer), failed])
    // Any longer, and the first calls would stop waiting.
    await within(LONGEST_SOCKET_WAIT_MS, 'The section sockets', measured)
  } finally {
    for (const idler of idlers) idler.close()
  }
}

async function measure(host, idlers, owner, writer) {
  const waiting = () => idlers.filter(({ isWaiting }) => isWaiting).length
  let openingMs
  const watched = await host.watch(async () => {
    const unopened = idlers.values()
    async function openSome() {
      for (const idler of unopened) await idler.open()
    }
    openingMs = await duration(() => Promise.all(Array.from({ length: AT_ONCE }, openSome)))
    await sleep(1500)
    await host.command('forgetStalls')
    // Two rounds, so that every socket also renews its session.
    for (let round = 0; round < 2; round++)
      await Promise.all(idlers.map((idler) => once(idler, 'heartbeat')))
    await sleep(1000)
  })
  assert.ok(idlers.every(({ sessions }) => sessions >= 2))
  assert.equal(waiting(), SOCKETS)
  const name = `${SOCKETS.toLocaleString('en')} idle sockets`
  reportMemory(name, watched, { atMost: 300 })
  reportStall(name, watched)
  report('  opening them took', openingMs / 1000, ' s', {})

  async function timeToReach(readers, who, grantees) {
    const body = { repo: who.did, collection: NOTES, record: { text: TEXT }, grantees }
    return duration(async () => {
      const { uri } = await host.call(who, 'repo.createRecord', { body })
      for (const { news } of readers)
        assert.deepEqual(
          (await news).changes.map((change) => change.uri),
          [uri],
        )
    })
  }
  const [oldest, ...others] = idlers
  const ms = await timeToReach([oldest], writer, [toDid(oldest.did)])
  report('  a write reaches the oldest in', ms, ' ms', {})
  assert.equal(waiting(), others.length)
  // This also shows that the host did hold every call.
  report('  and one for all the others in', await timeToReach(others, owner), ' ms', {})
}
