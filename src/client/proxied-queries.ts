import * as calls from '../../codegen/calls.js'
import { positionOfUri } from '../protocol/list-order.js'
import {
  type Count,
  cursorFor,
  mergeCounts,
  mergeParts,
  type QueryCursor,
} from '../protocol/query-pages.js'
import { featureOfQuery, parseQuery, sortFields } from '../protocol/query.js'
import type { Connection } from './connection.js'
import { askEach, assertOwn, parseCursor } from './proxied-reads.js'
import { call } from './transport.js'
import type { CountParams, QueryParams, RecordCount, RecordPage } from './types.js'

// On a PDS without Pear, the client asks each owner and merges, as a host with Pear would.

const TIMEOUT_MS = 9500

export async function queryThroughProxy(
  connection: Connection,
  owners: string[],
  params: QueryParams,
): Promise<RecordPage> {
  const { keyOf } = parseQuery(params)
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
  parseQuery(params)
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
