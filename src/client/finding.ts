// Lists, queries and counts over several owners: from Pear on the user's host, or else merged here.
import * as calls from '../../codegen/calls.js'
import { featureOfQuery, sortFields } from '../protocol/query.js'
import type { Connection } from './connection.js'
import { PearError } from './errors.js'
import { recall } from './memory.js'
import { countThroughProxy, queryThroughProxy } from './proxied-queries.js'
import { listThroughProxy } from './proxied-reads.js'
import { HOST_OPTIONS, queryInput } from './query-input.js'
import { asNamed, ownHostReads, sharersOf } from './reads.js'
import { call, hasPear } from './transport.js'
import type { CountParams, ListParams, QueryParams, RecordCount, RecordPage } from './types.js'

export async function listRecords(connection: Connection, params: ListParams): Promise<RecordPage> {
  if (params.subjects?.length === 0) return { records: [] }
  if (await ownHostReads(connection, params)) return call(connection, calls.listRecords, { params })
  return listThroughProxy(connection, await sharersOf(connection, params.subjects), asNamed(params))
}

export async function queryRecords(
  connection: Connection,
  params: QueryParams,
): Promise<RecordPage> {
  const json = queryInput(params, HOST_OPTIONS)
  if (await ownHostReads(connection, json))
    return call(connection, calls.queryRecords, {
      json: { ...json, ...sortFields(json.sort) },
      needs: featureOfQuery(json),
    })
  await assertKnowsSharers(connection, json)
  return queryThroughProxy(connection, await sharersOf(connection, json.subjects), asNamed(json))
}

export async function countRecords(
  connection: Connection,
  params: CountParams,
): Promise<RecordCount> {
  const json = { ...queryInput(params, HOST_OPTIONS), sort: undefined }
  if (await ownHostReads(connection, json))
    return call(connection, calls.countRecords, {
      json,
      needs: featureOfQuery(json),
    }) as Promise<RecordCount>
  await assertKnowsSharers(connection, json)
  return countThroughProxy(connection, await sharersOf(connection, json.subjects), asNamed(json))
}

/** An empty answer would look as if nothing were shared. */
export async function assertKnowsSharers(
  connection: Connection,
  { subjects }: { subjects?: string[] },
): Promise<void> {
  if (
    subjects ||
    connection.homeHost ||
    connection.options.sharers ||
    (await hasPear(connection)) ||
    (await recall(connection)).owners.length > 0
  )
    return
  throw new PearError(
    400,
    'HostWithoutPear',
    'Your PDS cannot tell who shares with you. Accept an invite, name subjects, or set sharers',
  )
}
