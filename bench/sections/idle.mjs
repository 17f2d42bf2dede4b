import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { PearClient, markerScopeFor } from 'pear-pds/client'
import { freePort } from 'pear-pds/testing'
import { signInWithOAuth } from '../../test/support/sign-in.mjs'
import { cliqueFor, deviceOf } from '../device.mjs'
import { untilAll } from '../group.mjs'
import { duration, report } from '../measure.mjs'
import { NOTES, TEXT, startPearAndStock } from '../rig.mjs'

// A session from marker tokens is renewed in its fifth minute.
const IDLE_SECONDS = Number(process.env.IDLE_SECONDS ?? 300)
const COLLECTIONS = [0, 1, 2].map((i) => `${NOTES}${i}`)

export default async function idle(rig) {
  const [host, stock] = await startPearAndStock(rig)
  const user = await stock.signUp('user')
  const { session } = await signInWithOAuth(rig.plcUrl, markerScopeFor({ write: COLLECTIONS }), {
    ...user,
    host: { url: `http://localhost:${stock.port}` },
    redirectPort: await freePort(),
  })
  const owners = []
  const share = ({ pear, clique }, collection) =>
    pear.createRecord({ collection, record: { text: TEXT }, clique })
  for (const name of ['first', 'second']) {
    const owner = deviceOf(host, await host.signUp(name))
    owner.clique = await cliqueFor(owner, user, COLLECTIONS)
    for (const collection of COLLECTIONS) await share(owner, collection)
    owners.push(owner)
  }

  // From before the client starts, since it could open a request then and hold it.
  await stock.command('startLoggingRequests')
  const sharers = owners.map(({ did }) => did)
  const pear = new PearClient(session, { plcUrl: rig.plcUrl, sharers })
  const replicas = COLLECTIONS.map((collection) => pear.replica(collection))
  const isLive = (replica) => replica.status === 'live' && replica.unreachable.length === 0
  await untilAll(replicas, (one) => isLive(one) && one.list().length === owners.length, 30_000)
  await sleep(2000)
  let troubles = 0
  for (const replica of replicas)
    replica.subscribe(() => (troubles += replica.error || replica.unreachable.length ? 1 : 0))

  const atStart = (await stock.command('loggedRequests')).length
  assert.ok(atStart > 0)
  await sleep(IDLE_SECONDS * 1000)
  const logged = await stock.command('loggedRequests')
  const during = logged.slice(atStart)
  const byName = Object.entries(Object.groupBy(during, ({ path }) => path.split('.').at(-1)))
  const kinds = byName.map(([name, { length }]) => `; ${length} ${name}`).join('')
  report(
    'Idle on a stock PDS, for each collection and host',
    during.length / (IDLE_SECONDS / 60) / COLLECTIONS.length,
    '/min',
    { atMost: 1 },
    `${during.length} requests in ${IDLE_SECONDS} s${kinds}`,
  )
  const held = logged.filter(({ isUpgrade, ms }) => isUpgrade || ms > 1000)
  report('  requests held for over a second, and sockets', held.length, '', { atMost: 0 })
  report('  times a replica was offline or missed an owner', troubles, '', { atMost: 0 })

  const ms = await duration(async () => {
    for (const owner of owners) {
      for (const [index, collection] of COLLECTIONS.entries()) {
        const { uri, cid } = await share(owner, collection)
        await untilAll([replicas[index]], (replica) => replica.get(uri)?.cid === cid, 10_000)
      }
    }
  })
  report('  a write then arrives in', ms / owners.length / COLLECTIONS.length, ' ms', {})
  pear.stop()
}
