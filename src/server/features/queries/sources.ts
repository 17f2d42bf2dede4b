// Splits a query over this host's owners into walks, and picks each one's index.
import { sql } from 'kysely'
import type { QueryPosition } from '../../../protocol/query-pages.js'
import { Vault } from '../../store/encryption/vault.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { configOf, indexedParts } from '../indexes/config.js'
import { WORDS } from '../indexes/terms.js'
import type { Asked } from './asked.js'
import { type Candidate, Candidates } from './candidates.js'
import { type Driver, driversFor } from './drivers.js'

/** What one walk reads in one request. */
export const BUDGET = { records: 2000, bytes: 8_000_000 }

export interface Source {
  id: string
  /** Tells a walk from one with another index, whose positions mean something else. */
  plan: string
  owners: string[]
  follows?: Driver['follows']
  /** Whether the owner has indexes for it. */
  isIndexed: boolean
  walk(from?: QueryPosition): AsyncGenerator<Candidate>
}

const selectConfigs = statement(
  (p: Slots<{ owners: string[]; collection: string }>, _, dialect) => sql<{
    owner: string
    config: string
  }>`
  select c.owner, c.config from ${dialect.itemsOf(p.owners)} o
  ${dialect.lookUp('collection c', sql`c.owner = o.value and c.collection = ${p.collection}`)} where c.config <> ''`,
)

/** One for each owner with indexes, and one for all the rest. */
export async function* sourcesFor(
  tx: Reader,
  vault: Vault,
  candidates: Candidates,
  owners: string[],
  asked: Asked,
): AsyncGenerator<Source> {
  const isSorted = asked.order.length > 0
  const scan = (id: string, some: string[], isIndexed: boolean): Source => ({
    id,
    plan: '',
    owners: some,
    isIndexed,
    follows: isSorted ? undefined : 'order',
    walk: (from) => candidates.ofOwners(some, from),
  })
  const rest = new Set(owners)
  for (const row of await tx.all(selectConfigs, { owners, collection: asked.collection })) {
    const { owner } = row
    const config = configOf(row)
    const drivers = driversFor(
      asked,
      config,
      config.keyId ? await vault.keyNamed(tx, owner, config.keyId) : undefined,
    )
    // Also while one is being built, so that an upgrade fails no count.
    const parts = indexedParts(config)
    const isIndexed = drivers.length > 0 || pathsOf(asked).some((path) => parts.includes(path))
    if (!isIndexed) continue
    rest.delete(owner)
    const driver = await choose(drivers, asked, (one) => candidates.ofIndex(owner, one))
    if (!driver) {
      yield scan(owner, [owner], true)
      continue
    }
    const { ranges, follows } = driver
    // With no sort, a position in the result has no key, and the walk's one term stands in.
    const walk: Source['walk'] = (from) =>
      candidates.ofIndex(
        owner,
        driver,
        from && follows && !isSorted ? { ...from, key: ranges[0]?.[0] ?? '' } : from,
      )
    yield {
      id: owner,
      plan: `${ranges[0]?.[2]} ${drivers.indexOf(driver)}`,
      owners: [owner],
      isIndexed,
      follows,
      walk,
    }
  }
  if (rest.size > 0) yield scan('', [...rest], false)
}

/** The paths whose index would serve, the most useful first. */
export function pathsOf({ conditions, sought, sum, groupBy }: Asked): string[] {
  const narrowing = conditions.toSorted(
    (a, b) => Number(/ne|exists/.test(a.operator)) - Number(/ne|exists/.test(b.operator)),
  )
  return [sought[0] && WORDS, ...narrowing.map(({ path }) => path), groupBy, sum].filter(
    (path) => path !== undefined,
  )
}

/** The smallest, if one fits in a request. It is measured in records that the reader may see. */
async function choose(
  drivers: Driver[],
  { order, isCount }: Asked,
  walk: (driver: Driver) => AsyncGenerator<Candidate>,
): Promise<Driver | undefined> {
  const isSorted = order.length > 0
  const ordered =
    drivers.find(({ follows }) => follows === 'order') ?? drivers.find(({ follows }) => follows)
  let best = ordered ?? (isSorted || isCount ? drivers[0] : undefined)
  if (drivers.length === 1 && best) return best
  let least = BUDGET.records
  // A sort index covers every record unless a range narrows it, and is the choice anyway if none is small.
  for (const driver of drivers.filter((one) => !isSorted || !one.follows)) {
    let [count, bytes] = [0, 0]
    for await (const { json } of walk(driver)) {
      if ((bytes += json.length) > BUDGET.bytes) count = least
      if (++count >= least) break
    }
    if (count < least) [best, least] = [driver, count]
    if (least < 100) break
  }
  return best
}
