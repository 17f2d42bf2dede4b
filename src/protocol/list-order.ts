import { splitRecordUri } from './ids.js'

/** A place in the order of listRecords. As a cursor, it means the same on every host. */
export interface ListPosition {
  rkey: string
  owner: string
}

export interface ListPage<T> {
  records: T[]
  /** Whether records may follow the last one. */
  hasMore: boolean
}

/** Key descending, then owner ascending. Both are ASCII, so this is the databases' order too. */
export function compareListed(a: ListPosition, b: ListPosition, reverse = false): number {
  const order = compareText(b.rkey, a.rkey) || compareText(a.owner, b.owner)
  return reverse ? -order : order
}

export function compareText(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0
}

export function listCursor({ rkey, owner }: ListPosition): string {
  return `${rkey}/${owner}`
}

export function positionOfUri({ uri }: { uri: string }): ListPosition {
  return splitRecordUri(uri) ?? { rkey: '', owner: '' }
}

/** Merges pages that start at the same cursor. */
export function mergePages<T>(
  pages: ListPage<T>[],
  positionOf: (record: T) => ListPosition,
  { limit, reverse }: { limit: number; reverse?: boolean },
): ListPage<T> {
  const all = pages
    .flatMap(({ records, hasMore }) =>
      records.map((record, index) => ({
        record,
        position: positionOf(record),
        isEdge: hasMore && index === records.length - 1,
      })),
    )
    .sort((a, b) => compareListed(a.position, b.position, reverse))
  // Past the end of an unfinished page, its source may hold records that nobody has seen yet.
  const edge = all.findIndex(({ isEdge }) => isEdge)
  const records = all.slice(0, edge < 0 ? limit : Math.min(limit, edge + 1))
  return {
    records: records.map(({ record }) => record),
    hasMore: edge >= 0 || all.length > records.length,
  }
}
