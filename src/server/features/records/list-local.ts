import { type ListPage, type ListPosition, compareListed } from '../../../protocol/list-order.js'
import { localPrincipal } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { LIMITS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { LAST_TEXT } from '../../store/sql/statement.js'
import { pacer } from '../../util/async.js'
import type { Entry, Grant } from '../grants/entries.js'
import { allowedGrantees } from '../grants/grant-reader.js'
import {
  countRecent,
  FEW_RECENT,
  type ListedRow,
  selectFromCollection,
  selectFromGrants,
  selectFromRecent,
  selectSole,
  selectStreams,
  type Stream,
} from './list-streams.js'
import { type ReadableRecord, mayReadCollection, originsOf, readRecord } from './record-query.js'

export interface ListQuery {
  collection: string
  limit: number
  after?: ListPosition
  reverse?: boolean
  /** Microseconds. */
  since?: number
  includePermissions?: boolean
  /** Leaves out what only an entry for `anyone` opens. */
  namedOnly?: boolean
}

type Row = ListedRow & { owner: string }

const FIRST_KEY = '!'

/** Lists what the reader may see of these owners' records. `tx` must be a snapshot. */
export async function listLocal(
  tx: Reader,
  principal: Principal,
  owners: string[],
  query: ListQuery,
  onSoleStream?: (stream: SoleStream) => void,
): Promise<ListPage<ReadableRecord>> {
  return toPage(
    tx,
    principal,
    await mergeStreams(tx, principal, owners, query, onSoleStream),
    query,
  )
}

/** The one index range that held all of a reader's records of one owner last time. It picks a plan, and the rule still filters each row. */
export interface SoleStream {
  source: keyof typeof selectSole
  grantee: string
}

/** The same page in one statement. Undefined if the guess no longer holds, or the page needs more than that. */
export async function listSoleStream(
  db: Reader,
  reader: string,
  now: number,
  owner: string,
  { source, grantee }: SoleStream,
  query: ListQuery,
): Promise<ListPage<ReadableRecord> | undefined> {
  const { collection, after, reverse, limit } = query
  const principal: Principal = {
    ...localPrincipal(reader, now),
    namedOnly: query.namedOnly ? 1 : 0,
  }
  const rows = (await db.all(selectSole[source][reverse ? 'asc' : 'desc'], {
    ...principal,
    owner,
    collection,
    grantee,
    since: -1,
    limit: limit + 1,
    except: exceptedKey(owner, query),
    low: (reverse && after?.rkey) || FIRST_KEY,
    high: (!reverse && after?.rkey) || LAST_TEXT,
  })) as Row[]
  if (rows.length === 0 || rows.some(({ json }) => json === null)) return undefined
  for (const row of rows) row.owner = owner
  return toPage(db, principal, rows, query)
}

/** The cursor's own key, if this owner's record with it is on an earlier page. */
function exceptedKey(owner: string, { after, reverse }: ListQuery): string {
  return after && compareListed({ rkey: after.rkey, owner }, after, reverse) <= 0 ? after.rkey : ''
}

async function toPage(
  tx: Reader,
  principal: Principal,
  rows: Row[],
  query: ListQuery,
): Promise<ListPage<ReadableRecord>> {
  const { collection } = query
  const records: ReadableRecord[] = []
  const pause = query.includePermissions ? pacer() : undefined
  const collectionEntries = new Map<string, Entry[]>()
  let bytes = 0
  for (const row of rows.slice(0, query.limit)) {
    const { owner, rkey, cid, json, size } = row
    const key = { owner, collection, rkey }
    const grantees = query.includePermissions
      ? await allowedGrantees(tx, key, principal.now, principal.reader, collectionEntries)
      : undefined
    bytes += size + granteeBytes(grantees)
    if (bytes > LIMITS.pageBytes && records.length > 0) break
    const value = json ?? (await readRecord(tx, principal, key)).record!.json
    records.push({ owner, collection, rkey, cid, json: value, grantees, ...originsOf(row) })
    if (pause) await pause()
  }
  return { records, hasMore: rows.length > records.length }
}

export function granteeBytes(grantees?: Grant[]): number {
  return grantees?.reduce((bytes, { grantee }) => bytes + grantee.length + 60, 0) ?? 0
}

/** Opens streams in the order of their heads, and stops at the first that starts past the page. */
async function mergeStreams(
  tx: Reader,
  principal: Principal,
  owners: string[],
  query: ListQuery,
  onSoleStream?: (stream: SoleStream) => void,
): Promise<Row[]> {
  const { collection, after, reverse, since = -1 } = query
  const direction = reverse ? 'asc' : 'desc'
  const compare = (a: ListPosition, b: ListPosition): number => compareListed(a, b, reverse)
  const upTo = (edge?: ListPosition): { low: string; high: string } => ({
    low: (reverse ? after : edge)?.rkey ?? FIRST_KEY,
    high: (reverse ? edge : after)?.rkey ?? LAST_TEXT,
  })
  const common = { ...principal, collection, since, limit: query.limit + 1 }
  const all = await tx.all(selectStreams[direction], { ...common, ...upTo(), owners })
  const streams = all
    .flatMap((stream) => (stream.head === null ? [] : { ...stream, rkey: stream.head }))
    .sort(compare)

  const finishedOwners = new Set<string>()
  const pause = pacer()
  let rows: Row[] = []
  for (const stream of streams) {
    const { owner, grantee } = stream
    const edge = rows[query.limit]
    if (edge && compare(stream, edge) > 0) break
    if (finishedOwners.has(owner)) continue
    const select = await chooseSource(tx, principal, stream, query)
    if (select !== selectFromGrants) finishedOwners.add(owner)
    if (all.length === 1)
      onSoleStream?.({ source: select === selectFromGrants ? 'grants' : 'collection', grantee })
    const except = exceptedKey(owner, query)
    const found = await tx.all(select[direction], {
      ...common,
      ...upTo(edge),
      owner,
      grantee,
      except,
    })
    for (const row of found as Row[]) row.owner = owner
    rows = mergeSorted(rows, found as Row[], compare).slice(0, common.limit)
    await pause()
  }
  return rows
}

/** A record that two grants reach is in both, and is kept once. */
function mergeSorted(a: Row[], b: Row[], compare: (a: Row, b: Row) => number): Row[] {
  if (a.length === 0) return b
  const sorted = a.concat(b).sort(compare)
  return sorted.filter((row, index) => index === 0 || compare(sorted[index - 1]!, row) !== 0)
}

async function chooseSource(
  tx: Reader,
  principal: Principal,
  { owner, is_whole }: Stream,
  { collection, since }: ListQuery,
): Promise<typeof selectFromGrants> {
  if (since !== undefined) {
    const recent = await tx.first(countRecent, { owner, collection, since })
    if (recent!.count < FEW_RECENT) return selectFromRecent
  }
  // A deny or an expiry may cancel the allow, and then a walk of the collection would find nothing.
  const isOpen = is_whole && (await mayReadCollection(tx, principal, owner, collection))
  return isOpen ? selectFromCollection : selectFromGrants
}
