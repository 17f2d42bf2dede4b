// What `doctor` says of homes.
import { sql } from 'kysely'
import type { Host } from '../server/host/host.js'
import type { Settings } from '../server/settings.js'
import type { Reader } from '../server/store/sql/database.js'
import { type Slots, statement } from '../server/store/sql/statement.js'
import { countHomes } from '../server/upkeep/operator-homes.js'

const NEARLY = 0.9
const HOUR_MS = 3_600_000

const selectOpen = statement(
  () => sql<{ owner: string; bytes: number; quota: number | null }>`
    select h.owner, a.bytes, a.quota from home h join account a on a.owner = h.owner
    where h.state = 'open' order by h.owner`,
)
const selectUnpublished = statement(
  () => sql<{ owner: string }>`select owner from home where is_unpublished = 1 order by owner`,
)
const countMade = statement(
  (p: Slots<{ after: number }>) =>
    sql<{ count: number }>`select count(*) as count from home where created_at > ${p.after}`,
)

export function homesSetting({ homes }: Settings): string {
  return ['on', 'off'].includes(homes)
    ? `homes are ${homes}`
    : `homes are on for people of ${homes}`
}

/** It reads no table, so it serves for a store of any format. */
export function rateLimitWarning(host: Host, { homes }: Settings): string | undefined {
  if (homes === 'off' || host.rateLimits) return undefined
  return 'homes are on without rate limits. Anyone can then keep this host busy. Set PDS_RATE_LIMITS_ENABLED=true'
}

/** Yields lines to print. It has none for a host that neither makes homes nor holds any. */
export async function* checkHomes(
  db: Reader,
  host: Host,
  { homes, maxHomes, homeBytes, homesPerHour }: Settings,
): AsyncGenerator<string> {
  const counts = await countHomes(db)
  if (homes === 'off' && counts.length === 0) return
  const total = counts.reduce((sum, row) => sum + row.homes, 0)
  const bytes = counts.reduce((sum, row) => sum + row.bytes, 0)
  yield `ok: ${total} of at most ${maxHomes} homes, with ${bytes} bytes. Each may hold ${homeBytes} by default`
  for (const row of counts) yield `ok: ${row.state} homes: ${row.homes}, with ${row.bytes} bytes`

  if (homes !== 'off') {
    if (total >= NEARLY * maxHomes)
      yield `warning: this host has ${total} homes, and makes none beyond ${maxHomes} (PEAR_MAX_HOMES)`
    const { count } = (await db.first(countMade, { after: host.clock.now() - HOUR_MS }))!
    if (count >= NEARLY * homesPerHour)
      yield `warning: ${count} homes were made in the last hour, of at most ${homesPerHour} (PEAR_HOMES_PER_HOUR)`
  }
  for (const row of await db.all(selectOpen, {})) {
    const quota = row.quota ?? homeBytes
    if (row.bytes >= NEARLY * quota)
      yield `warning: the home ${row.owner} holds ${row.bytes} of its ${quota} bytes. "pear-pds quota" raises that`
  }
  for (const { owner } of await db.all(selectUnpublished, {}))
    yield `warning: a change to the home ${owner} has not reached the PLC directory. Each sweep tries again, and logs why it fails`
}
