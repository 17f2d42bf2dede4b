import { isValidDid, isValidRecordKey } from '@atproto/syntax'
import { ANYONE, cliqueOwner, isClique } from '../../protocol/ids.js'
import { invalid, invalidCursor } from '../errors.js'
import { BoundedMap } from '../util/bounded-map.js'

// Longer DIDs would overflow a PostgreSQL index entry. A did:web is at most about 270.
const LONGEST_DID = 300

/** A did:plc is lower case, so that a deny cannot miss by its spelling. */
export function parseDid(text: string): string {
  const did = /^did:plc:/i.test(text)
    ? text.toLowerCase()
    : /^did:web:/i.test(text)
      ? text.toLowerCase().replaceAll('%3a', '%3A')
      : text
  if (!isValidDid(did) || did.length > LONGEST_DID) {
    throw invalid(`Expected a DID of at most ${LONGEST_DID} characters`)
  }
  return did
}

export function parseClique(text: string): string {
  const key = /^clique:[^/]+\/([\w.~-]{1,128})$/.exec(text)?.[1]
  if (!key) throw invalid('A clique id has the form clique:<owner did>/<key>')
  return `clique:${parseDid(cliqueOwner(text))}/${key}`
}

export function parseMember(text: string): string {
  return isClique(text) ? parseClique(text) : parseDid(text)
}

export function parseCollection(nsid: string): string {
  if (nsid.toLowerCase() === 'network.habitat.clique') {
    throw invalid('The collection network.habitat.clique is reserved; use the clique methods')
  }
  return nsid
}

/** An entry's key is empty when the entry is on the whole collection. */
export function parseEntryKey(rkey = ''): string {
  if (rkey !== '' && !isValidRecordKey(rkey)) throw invalid('rkey is not a valid record key')
  return rkey
}

/** Gives the id of a grantee. A DID or a clique may come without its `$type`. */
export function parseGrantee(grantee: object): string {
  const { $type, did, clique } = grantee as Record<string, unknown>
  const isTypeAllowed = (name: string): boolean =>
    $type === undefined || $type === `network.habitat.grantee#${name}`
  if (typeof did === 'string' && clique === undefined && isTypeAllowed('didGrantee')) {
    return parseDid(did)
  }
  if (typeof clique === 'string' && did === undefined && isTypeAllowed('clique')) {
    return parseClique(clique)
  }
  if ($type === 'network.habitat.grantee#anyone' && did === undefined && clique === undefined)
    return ANYONE
  throw invalid('A grantee has either a did or a clique, and no $type but the one that matches')
}

export function parseGrantees(grantees: object[] = []): string[] {
  return [...new Set(grantees.map(parseGrantee))]
}

/** The RFC 3339 time in microseconds, which is how record times are kept. */
export function parseMicros(datetime: string): number {
  const fraction = /\.(\d+)/.exec(datetime)?.[1] ?? ''
  const millis = Date.parse(datetime)
  if (Number.isNaN(millis)) throw invalid('Expected a time such as 2030-01-31T12:00:00Z')
  // Nothing is written before 1970 or after 2250, and in between microseconds are exact.
  return Math.min(Math.max(millis, 0), 9e12) * 1000 + Number(fraction.slice(3, 6).padEnd(3, '0'))
}

const MINUTE_MICROS = 60e6
const minutes = new BoundedMap<number, string>(10_000)

/** Each minute goes through Date once, since toISOString for every record slows a list. */
export function formatMicros(micros: number): string {
  const minute = Math.floor(micros / MINUTE_MICROS)
  let prefix = minutes.get(minute)
  if (!prefix) minutes.set(minute, (prefix = new Date(minute * 60_000).toISOString().slice(0, -7)))
  // The leading 1 keeps the zeros.
  const digits = String((1e8 + (micros - minute * MINUTE_MICROS)) | 0)
  return `${prefix}${digits.slice(1, 3)}.${digits.slice(3)}Z`
}

/** Splits a cursor into the sort key of the last item. With no cursor, every part is empty. */
export function parseKeyCursor(cursor: string | undefined, parts: number): string[] {
  if (cursor === undefined) return Array<string>(parts).fill('')
  const key = cursor.split(',')
  if (key.length !== parts || !/^[!-~]{1,2000}$/.test(cursor)) throw invalidCursor()
  return key
}

export interface Page<T> {
  items: T[]
  cursor?: string
}

/** Makes a page from a query that asked for one row more than the limit. */
export function toPage<T>(rows: T[], limit: number, keyOf: (row: T) => unknown[]): Page<T> {
  const items = rows.slice(0, limit)
  return rows.length > limit ? { items, cursor: keyOf(items.at(-1)!).join(',') } : { items }
}

export function isCanonicalClique(text: string): boolean {
  try {
    return parseClique(text) === text
  } catch {
    return false
  }
}
