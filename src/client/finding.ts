// Lists, queries and counts over several owners: from Pear on the user's host, or else merged here.
import * as calls from '../../codegen/calls.js'
import { PearError } from './errors.js'
import { countThroughProxy, queryThroughProxy } from './proxied-queries.js'
import { listThroughProxy } from './proxied-reads.js'
import { asNamed, type Reads } from './reads.js'
import type { CountParams, ListParams, QueryParams, RecordCount, RecordPage } from './types.js'

export async function listRecords(reads: Reads, params: ListParams): Promise<RecordPage> {
  const { transport } = reads
  if (params.subjects?.length === 0) return { records: [] }
  if (await transport.hasPear()) return transport.call(calls.listRecords, { params })
  return listThroughProxy(transport, await reads.sharers(params.subjects), asNamed(params))
}

export async function queryRecords(reads: Reads, json: QueryParams): Promise<RecordPage> {
  const { transport } = reads
  if (await transport.hasPear())
    return transport.call(calls.queryRecords, { json, needs: 'queries' })
  await assertKnowsSharers(reads, json)
  return queryThroughProxy(transport, await reads.sharers(json.subjects), asNamed(json))
}

export async function countRecords(reads: Reads, json: CountParams): Promise<RecordCount> {
  const { transport } = reads
  if (await transport.hasPear())
    return transport.call(calls.countRecords, { json, needs: 'queries' }) as Promise<RecordCount>
  await assertKnowsSharers(reads, json)
  return countThroughProxy(transport, await reads.sharers(json.subjects), asNamed(json))
}

/** An empty answer would look as if nothing were shared. */
export async function assertKnowsSharers(
  { transport, memory, options }: Reads,
  { subjects }: { subjects?: string[] },
): Promise<void> {
  if (
    subjects ||
    options.sharers ||
    (await transport.hasPear()) ||
    (await memory.read()).owners.length > 0
  )
    return
  throw new PearError(
    400,
    'HostWithoutPear',
    'Your PDS cannot tell who shares with you. Accept an invite, name subjects, or set sharers',
  )
}
