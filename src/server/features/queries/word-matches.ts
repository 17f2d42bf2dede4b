// Finds the keys of the records that have a word, highest first. Each way gives the same keys.
import { type RawBuilder, sql } from 'kysely'
import type { Reader } from '../../store/sql/database.js'
import { int, type Slots, statement } from '../../store/sql/statement.js'
import { chunked } from '../../util/async.js'
import { grantedKeys, type Grants } from './granted-keys.js'

export const SEARCH = {
  /** Rows that are read in key order at first, and later. */
  windows: [128, 1000],
  /** With fewer matches in a window, the word is worth a look in the full-text index. */
  dense: 8,
  /** That index has no order, so it serves a word only if all of its matches can be sorted. */
  mostMatches: 5000,
}

interface Wanted {
  owner: string
  field: string
  token: string
  below: string
}

type Key = { rkey: string }

const isBelow = (p: Slots<Wanted>): RawBuilder<boolean> =>
  sql`w.owner = ${p.owner} and w.field = ${p.field} and w.rkey < ${p.below}`

const selectIndexed = statement(
  (p: Slots<Wanted & { limit: number }>, _, { fullText }) => sql<Partial<Key>>`
  select case when ${isBelow(p)} and ${fullText.holds(sql`w.tokens`, p.token)} then w.rkey end as rkey
  from ${fullText.rowsWith(p.token, int(p.limit))} w`,
)

const selectEdge = statement(
  (p: Slots<Wanted & { size: number }>) => sql<Key>`
  select w.rkey from words w where ${isBelow(p)} order by w.rkey desc limit 1 offset ${int(p.size)}`,
)

const selectInWindow = statement(
  (p: Slots<Wanted & { edge: string }>, _, { fullText }) => sql<Key>`
  select w.rkey from words w where ${isBelow(p)} and w.rkey >= ${p.edge} and ${fullText.holds(sql`w.tokens`, p.token)}`,
)

const selectGranted = statement(
  (p: Slots<Grants & { below: string }>, _, dialect) => sql<Key>`
  select distinct g.rkey from ${grantedKeys(p, dialect)} where g.rkey || '' < ${p.below}`,
)

const selectAmong = statement(
  (p: Slots<Wanted & { rkeys: string[] }>, _, dialect) => sql<Key>`
  select w.rkey from ${dialect.itemsOf(p.rkeys)} k
  ${dialect.lookUp('words w', sql`w.owner = ${p.owner} and w.field = ${p.field} and w.rkey = k.value`)}
  where ${dialect.fullText.holds(sql`w.tokens`, p.token)}`,
)

const keysOf = (rows: Partial<Key>[]): string[] =>
  rows
    .flatMap(({ rkey }) => rkey ?? [])
    .sort()
    .reverse()

/** With `grants`, it looks only at the records that those name. */
export async function* keysWithWord(
  tx: Reader,
  wanted: Wanted,
  grants?: Grants,
): AsyncGenerator<string[]> {
  if (grants) {
    const granted = keysOf(await tx.all(selectGranted, { ...grants, below: wanted.below }))
    for (const rkeys of chunked(granted, SEARCH.windows[0]!))
      yield keysOf(await tx.all(selectAmong, { ...wanted, rkeys }))
    return
  }
  let isCommon = false
  for (let { below } = wanted, [size] = SEARCH.windows; below; size = SEARCH.windows[1]) {
    const edge = (await tx.first(selectEdge, { ...wanted, below, size: size! }))?.rkey ?? ''
    const keys = keysOf(await tx.all(selectInWindow, { ...wanted, below, edge }))
    yield keys
    below = edge
    if (below && !isCommon && keys.length < SEARCH.dense) {
      const all = await tx.all(selectIndexed, { ...wanted, below, limit: SEARCH.mostMatches })
      if (all.length < SEARCH.mostMatches) return yield keysOf(all)
      isCommon = true
    }
  }
}
