// Opening a large collection in Chromium with IndexedDB: on a new device, and after a reload.
import { join } from 'node:path'
import { startBrowser } from '../browser.mjs'
import { median, report } from '../measure.mjs'
import { Host, NOTES } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const RECORDS = 20_000
const ROUNDS = 5

export default async function opening(rig) {
  const host = await Host.start(rig, 'opening', {
    PDS_DEV_MODE: 'true',
    PDS_RATE_LIMITS_ENABLED: 'true',
  })
  const [owner, member] = [await host.signUp('owner'), await host.signUp('member')]
  await seed(host, (as) =>
    as(owner.did, async ({ record, grant, clique }) => {
      const group = await clique([member.did])
      for (let i = 0; i < RECORDS; i++) await record(keyAt(i)).then(() => grant(keyAt(i), group))
    }),
  )
  const newPage = await startBrowser(rig, join(import.meta.dirname, '../opening-page.mjs'))
  const login = {
    ...member,
    url: `http://localhost:${host.port}`,
    collection: NOTES,
    count: RECORDS,
  }
  const [firsts, reloads] = [[], []]
  for (let round = 0; round < ROUNDS; round++) {
    const page = await newPage()
    firsts.push(await page.evaluate((given) => globalThis.app.open(given), login))
    await page.reload()
    reloads.push(await page.evaluate((given) => globalThis.app.open(given), login))
    await page.close()
  }
  const show = (name, runs, field) => report(name, median(runs.map((run) => run[field])), ' ms', {})
  show('First sync of 20,000 records in Chromium', firsts, 'live')
  show('  the first of them show after', firsts, 'first')
  show('A reload shows them all after', reloads, 'all')
  show('  and is live after', reloads, 'live')
}
