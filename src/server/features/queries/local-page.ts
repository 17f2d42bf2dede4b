import { isMap } from '../../../protocol/json.js'
import { KEY_SEPARATOR } from '../../../protocol/order.js'
import {
  compareQueried,
  type QueryCursor,
  type QueryPart,
  type QueryPosition,
} from '../../../protocol/query-pages.js'
import { LIMITS } from '../../limits.js'
import { LAST_TEXT } from '../../store/sql/statement.js'
import { chunkedBySize } from '../../util/async.js'
import { type Asked, type Found, isPosition, positionOf } from './asked.js'
import { type Candidate, Candidates } from './candidates.js'
import type { Matcher } from './matcher.js'
import { BUDGET, type Source } from './sources.js'

// One source's part of a page, with bounded work.

/** A sort with no index for all of its paths keeps the best that it has met, over as many requests as its walk takes. */
interface Selection {
  plan: string
  /** How far the walk has come. */
  at: QueryPosition
  best: QueryPosition[]
  /** Set once something was dropped from `best`, which is complete only up to here. */
  bound?: QueryPosition
}

const SELECTION_CHARACTERS = 50_000

class Budget {
  #records = 0
  #bytes = 0

  isSpentBy({ json }: Candidate): boolean {
    return ++this.#records >= BUDGET.records || (this.#bytes += json.length) > BUDGET.bytes
  }
}

export function readPart(
  source: Source,
  candidates: Candidates,
  asked: Asked,
  matcher: Matcher,
  limit: number,
  from: QueryCursor,
): Promise<QueryPart<Found>> {
  return source.follows === 'order'
    ? collect(source.walk(from.after), asked, matcher, limit)
    : select(source, candidates, asked, matcher, limit, from)
}

/** Takes one more than `limit`, so that a last page has no cursor. */
async function collect(
  walk: AsyncIterable<Candidate>,
  asked: Asked,
  matcher: Matcher,
  limit: number,
  isSelected = false,
): Promise<QueryPart<Found>> {
  const records: Found[] = []
  const budget = new Budget()
  let bytes = 0
  for await (const candidate of walk) {
    const record = await matcher.parse(candidate)
    const key = asked.keyOf(record)
    // It has changed since an earlier request selected it.
    if (isSelected && key !== candidate.key) continue
    const found = { ...candidate, key }
    if (await matcher.matches(record)) bytes += records[records.push(found) - 1]!.json.length
    if (budget.isSpentBy(candidate) || records.length > limit || bytes > LIMITS.pageBytes)
      return { records, cursor: { after: positionOf(found) } }
  }
  return { records }
}

async function select(
  source: Source,
  candidates: Candidates,
  asked: Asked,
  matcher: Matcher,
  limit: number,
  { after, state }: QueryCursor,
): Promise<QueryPart<Found>> {
  const isToCome = (position: QueryPosition): boolean =>
    !after || compareQueried(after, position) < 0
  // Such a walk has all records with one value at the first path before the next value.
  const isGrouped = source.follows === 'first path'
  const start =
    isGrouped && after ? { key: firstKey(after), rkey: LAST_TEXT, owner: '' } : undefined
  const isOfUse = ({ at, bound }: Selection): boolean =>
    (!bound || isToCome(bound)) && (!start || at.key <= start.key)
  const kept = isSelection(state, source) && isOfUse(state) ? state : undefined
  let best = kept?.best.map(positionOf).filter(isToCome) ?? []
  let bound = kept?.bound
  let at: QueryPosition | undefined
  const budget = new Budget()
  let group: string | undefined
  for await (const candidate of source.walk(kept?.at ?? start)) {
    if (isGrouped && candidate.key !== group) {
      if (best.length >= limit) bound ??= best.toSorted(compareQueried).at(-1)
      if (bound && candidate.key < firstKey(bound)) break
      group = candidate.key
    }
    const record = await matcher.parse(candidate)
    const position = positionOf({ ...candidate, key: asked.keyOf(record) })
    if (
      (await matcher.matches(record)) &&
      isToCome(position) &&
      (!bound || compareQueried(position, bound) <= 0)
    )
      best.push(position)
    if (budget.isSpentBy(candidate) && (at = positionOf(candidate))) break
  }

  // A record that moved in its index between two requests can have been met twice.
  const sorted = best
    .sort(compareQueried)
    .filter((one, index) => index === 0 || compareQueried(best[index - 1]!, one) !== 0)
  best =
    chunkedBySize(
      sorted,
      limit,
      at ? SELECTION_CHARACTERS : LIMITS.pageBytes,
      (one) => JSON.stringify(one).length,
    )[0] ?? []
  if (best.length < sorted.length) bound = best.at(-1)
  if (at) return { records: [], cursor: { after, state: { plan: source.plan, at, best, bound } } }
  const page = await collect(candidates.atKeys(best), asked, matcher, limit, true)
  return { records: page.records, cursor: page.cursor ?? (bound && { after: positionOf(bound) }) }
}

function firstKey({ key }: QueryPosition): string {
  return key.split(KEY_SEPARATOR)[0]!
}

/** It comes from the caller. A false one can only spoil their own page, since the rule judges each record again. */
function isSelection(state: unknown, { plan, owners }: Source): state is Selection {
  if (
    !isMap(state) ||
    state.plan !== plan ||
    !isPosition(state.at) ||
    (state.bound !== undefined && !isPosition(state.bound))
  )
    return false
  const { best } = state
  return (
    Array.isArray(best) &&
    best.length <= LIMITS.recordsPerPage &&
    best.every((one) => isPosition(one) && owners.includes(one.owner))
  )
}
