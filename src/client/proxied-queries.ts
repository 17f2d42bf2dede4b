import * as calls from '../../codegen/calls.js'
import { positionOfUri } from '../protocol/list-order.js'
import {
  type Count,
  cursorFor,
  mergeCounts,
  mergeParts,
  type QueryCursor,
} from '../protocol/query-pages.js'
import { type ParsedQuery, featureOfQuery, parseQuery, sortFields } from '../protocol/query.js'
import type { Connection } from './connection.js'
import { badInput } from './keys.js'
import { askEach, assertOwn, parseCursor } from './proxied-reads.js'
import { call } from './transport.js'
import type { CountParams, QueryParams, RecordCount, RecordPage } from './types.js'
import { byteLength } from './values.js'

// On a PDS without Pear, the client asks each owner and merges, as a host with Pear would.

const TIMEOUT_MS = 9500

export async function queryThroughProxy(
  connection: Connection,
  owners: string[],
  params: QueryParams,
): Promise<RecordPage> {
  const { keyOf } = parseForHosts(params)
  const from: QueryCursor = parseCursor(params.cursor)
  const [parts, missed] = await askEach(owners, async (owner) => {
    const json = {
      ...params,
      ...sortFields(params.sort),
      subjects: [owner],
      cursor: JSON.stringify(cursorFor(owner, from)),
    }
    const page = await call(connection, calls.queryRecords, {
      owner,
      json,
      needs: featureOfQuery(params),
      timeoutMs: TIMEOUT_MS,
    })
    assertOwn(page, owner)
    return { ...page, cursor: page.cursor ? (JSON.parse(page.cursor) as QueryCursor) : undefined }
  })
  const { records, cursor } = mergeParts(
    parts,
    from,
    (record) => ({ ...positionOfUri(record), key: keyOf(record) }),
    params.limit ?? 100,
  )
  return { records, ...(cursor && { cursor: JSON.stringify(cursor) }), ...missed }
}

export async function countThroughProxy(
  connection: Connection,
  owners: string[],
  params: CountParams,
): Promise<RecordCount> {
  parseForHosts(params)
  const [counts, missed] = await askEach(owners, (owner) =>
    call(connection, calls.countRecords, {
      owner,
      json: { ...params, subjects: [owner] },
      needs: featureOfQuery(params),
      timeoutMs: TIMEOUT_MS,
    }),
  )
  return {
    ...mergeCounts(
      counts.map(([, count]) => count as Count),
      params,
    ),
    ...missed,
  }
}

/** With the limits that every host has. One owner's refusal fails nobody else's part, so it would pass for an outage. */
function parseForHosts(params: QueryParams & CountParams): ParsedQuery {
  const { limit = 1, search = '', where = {}, sum = '', groupBy = '', sort = [] } = params
  const parsed = parseQuery(params)
  const exceed = (texts: string[], bytes: number): boolean =>
    texts.some((one) => byteLength(one) > bytes)
  if (!Number.isInteger(limit) || limit < 1 || limit > 500)
    throw badInput('limit must be from 1 to 500')
  if (exceed([search], 1000)) throw badInput('A search has at most 1000 bytes')
  if (
    Object.keys(where).some((path) => path.length > 1000) ||
    exceed([sum, groupBy, sort].flat(), 200)
  )
    throw badInput('A path has at most 1000 characters in where, and 200 bytes elsewhere')
  return parsed
}
