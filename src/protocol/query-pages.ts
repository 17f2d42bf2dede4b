import type { Fields } from './json.js'
import { compareListed, compareText, type ListPosition } from './list-order.js'
import type { Scalar } from './query.js'

// Joins the answers of several sources to one query: owners on a host, hosts, or owners behind a stock proxy.

export interface QueryPosition extends ListPosition {
  key: string
}

/** As JSON, it is the cursor on the wire. It holds nothing that its caller may not read. */
export interface QueryCursor {
  /** Every match up to here has been given. */
  after?: QueryPosition
  /** How far a source has come with a sort that takes several requests. */
  state?: Fields
}

export interface QueryPart<T> {
  records: T[]
  /** Missing if nothing follows. */
  cursor?: QueryCursor
}

export interface Count {
  count: number
  sum?: number
  groups?: { value: Scalar; count: number; sum?: number }[]
}

export function compareQueried(a: QueryPosition, b: QueryPosition): number {
  return compareText(b.key, a.key) || compareListed(a, b)
}

export function cursorFor(source: string, { after, state }: QueryCursor): QueryCursor {
  return { after, state: state?.[source] as Fields | undefined }
}

export function mergeParts<T>(
  parts: [source: string, part: QueryPart<T>][],
  from: QueryCursor,
  positionOf: (record: T) => QueryPosition,
  limit: number,
): QueryPart<T> {
  const open = parts.filter(([, { cursor }]) => cursor)
  const edges = open.map(([, { cursor }]) => cursor!.after)
  // A source that is ready keeps its state of before, in case the others make it wait.
  const state = { ...from.state }
  for (const [source, { cursor }] of open) if (cursor!.state) state[source] = cursor!.state
  if (edges.includes(undefined)) return { records: [], cursor: { state } }

  // Past the nearest edge, a source may hold matches that nobody has seen yet.
  const [edge] = (edges as QueryPosition[]).sort(compareQueried)
  const all = parts
    .flatMap(([, { records }]) => records.map((record) => [positionOf(record), record] as const))
    .filter(([position]) => !edge || compareQueried(position, edge) <= 0)
    .sort((a, b) => compareQueried(a[0], b[0]))
  const after = all.length > limit ? all[limit - 1]![0] : edge
  return { records: all.slice(0, limit).map((pair) => pair[1]), cursor: after && { after, state } }
}

export function mergeCounts(
  counts: Count[],
  { sum, groupBy }: { sum?: string; groupBy?: string },
): Count {
  const total = (parts: Count[]): Count => ({
    count: parts.reduce((all, part) => all + part.count, 0),
    ...(sum && { sum: parts.reduce((all, part) => all + (part.sum ?? 0), 0) }),
  })
  const byValue = new Map<Scalar, Count[]>()
  for (const group of counts.flatMap(({ groups = [] }) => groups)) {
    if (!byValue.get(group.value)?.push(group)) byValue.set(group.value, [group])
  }
  const groups = [...byValue]
    .map(([value, parts]) => ({ value, ...total(parts) }))
    .sort(
      (a, b) => b.count - a.count || compareText(JSON.stringify(a.value), JSON.stringify(b.value)),
    )
  return { ...total(counts), ...(groupBy && { groups }) }
}
