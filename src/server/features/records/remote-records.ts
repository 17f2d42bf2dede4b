import { isValidRecordKey } from '@atproto/syntax'
import { network } from '../../../../codegen/index.js'
import { type RecordKey, splitRecordUri } from '../../../protocol/ids.js'
import { type ListPage, compareListed, listCursor } from '../../../protocol/list-order.js'
import { cidOfCbor, jsonToCbor } from '../../formats/data-model.js'
import { formatMicros, parseGrantees, parseMicros } from '../../formats/identifiers.js'
import { type RemoteHosts, nonsense } from '../../peers/remote-hosts.js'
import { pacer } from '../../util/async.js'
import type { ListQuery } from './list-local.js'
import type { ReadableRecord } from './record-query.js'

type Asked = Omit<RecordKey, 'rkey'>

interface Sent {
  uri?: string
  cid?: string
  value?: object
  updatedAt?: string
  permissions?: object[]
}

const { repo } = network.habitat

/** Reads records from their owner's host, and accepts only that owner's, with CIDs that match. */
export class RemoteRecords {
  constructor(private readonly hosts: RemoteHosts) {}

  async get(reader: string, key: RecordKey, includePermissions: boolean): Promise<ReadableRecord> {
    const { owner, collection, rkey } = key
    const params = { repo: owner, collection, rkey, includePermissions }
    const record = verifiedRecord(
      key,
      await this.hosts.query(repo.getRecord.main, { as: reader, to: owner, params }),
    )
    if (record.rkey !== rkey) throw nonsense()
    return record
  }

  async list(reader: string, owner: string, query: ListQuery): Promise<ListPage<ReadableRecord>> {
    const { collection, limit, after, reverse, since, includePermissions } = query
    const params = {
      collection,
      subjects: [owner],
      limit,
      reverse,
      includePermissions,
      cursor: after && listCursor(after),
      since: since === undefined ? undefined : formatMicros(since),
    }
    const page = await this.hosts.query(repo.listRecords.main, { as: reader, to: owner, params })
    const hasMore = page.cursor !== undefined
    if (page.records.length > limit || (hasMore && page.records.length === 0)) throw nonsense()
    if (page.unreachable?.length) throw nonsense()
    const records: ReadableRecord[] = []
    const pause = pacer()
    for (const sent of page.records) {
      const record = verifiedRecord({ owner, collection }, sent)
      const previous = records.at(-1) ?? after
      if (previous && compareListed(previous, record, reverse) >= 0) throw nonsense()
      records.push(record)
      await pause()
    }
    return { records, hasMore }
  }
}

export function keyOfSent({ owner, collection }: Asked, { uri = '' }: Sent): RecordKey {
  const key = splitRecordUri(uri)
  if (key?.owner !== owner || key.collection !== collection || !isValidRecordKey(key.rkey))
    throw nonsense()
  return key
}

export function verifiedRecord(asked: Asked, sent: Sent): ReadableRecord {
  const { cid, value, updatedAt, permissions } = sent
  if (!value || cid !== cidOfCbor(jsonToCbor(value)).toString()) throw nonsense()
  return {
    ...keyOfSent(asked, sent),
    cid,
    json: JSON.stringify(value),
    updatedAt: updatedAt ? parseMicros(updatedAt) : 0,
    grantees: permissions && parseGrantees(permissions).map((grantee) => ({ grantee })),
  }
}
