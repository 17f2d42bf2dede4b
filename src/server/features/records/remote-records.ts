import { isValidRecordKey } from '@atproto/syntax'
import { network } from '../../../../codegen/index.js'
import { formatMicros, parseGrantees, parseMicros } from '../../formats/identifiers.js'
import { cidOfCbor, jsonToCbor } from '../../formats/data-model.js'
import type { ListQuery } from './list-local.js'
import type { ReadableRecord } from './record-query.js'
import type { Change } from '../sync/change.js'
import { pacer } from '../../util/async.js'
import { type RecordKey, splitRecordUri } from '../../../protocol/ids.js'
import { type ListPage, compareListed, listCursor } from '../../../protocol/list-order.js'
import { CALL_TIMEOUT_MS, type RemoteHosts, nonsense } from '../../peers/remote-hosts.js'

export interface RemoteChanges {
  changes: Change[]
  cursor: string
  hasMore: boolean
}

type Asked = Omit<RecordKey, 'rkey'>

interface Sent {
  uri?: string
  cid?: string
  value?: object
  updatedAt?: string
  permissions?: object[]
}

const { repo, sync } = network.habitat
const LONGEST_CURSOR = 4000

/** Reads records from their owner's host, and accepts only that owner's, with CIDs that match. */
export class RemoteRecords {
  constructor(private readonly hosts: RemoteHosts) {}

  async get(reader: string, key: RecordKey, includePermissions: boolean): Promise<ReadableRecord> {
    const { owner, collection, rkey } = key
    const params = { repo: owner, collection, rkey, includePermissions }
    const record = verified(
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
      const record = verified({ owner, collection }, sent)
      const previous = records.at(-1) ?? after
      if (previous && compareListed(previous, record, reverse) >= 0) throw nonsense()
      records.push(record)
      await pause()
    }
    return { records, hasMore }
  }

  async changes(
    reader: string,
    asked: Asked,
    options: { cursor?: string; limit: number; waitMs?: number; signal?: AbortSignal },
  ): Promise<RemoteChanges> {
    const { owner, collection } = asked
    const { cursor, limit, waitMs, signal } = options
    const page = await this.hosts.query(sync.listChanges.main, {
      as: reader,
      to: owner,
      params: { collection, subjects: [owner], cursor, limit, waitMs },
      timeoutMs: CALL_TIMEOUT_MS + (waitMs ?? 0),
      isLongPoll: waitMs !== undefined,
      signal,
    })
    const isOversized = page.changes.length > limit || page.cursor.length > LONGEST_CURSOR
    if (isOversized || page.unreachable?.length || (page.hasMore && page.changes.length === 0))
      throw nonsense()
    const changes = page.changes.map((sent): Change => {
      if (sent.did !== owner) throw nonsense()
      if (sent.action === 'put') return { action: 'put', ...verified(asked, sent) }
      if (sent.action === 'remove') return { action: 'remove', ...keyOf(asked, sent) }
      if (sent.action === 'reset') return { action: 'reset', owner }
      throw nonsense()
    })
    return { changes, cursor: page.cursor, hasMore: page.hasMore }
  }
}

function keyOf({ owner, collection }: Asked, { uri = '' }: Sent): RecordKey {
  const key = splitRecordUri(uri)
  if (key?.owner !== owner || key.collection !== collection || !isValidRecordKey(key.rkey))
    throw nonsense()
  return key
}

function verified(asked: Asked, sent: Sent): ReadableRecord {
  const { cid, value, updatedAt, permissions } = sent
  if (!value || cid !== cidOfCbor(jsonToCbor(value)).toString()) throw nonsense()
  return {
    ...keyOf(asked, sent),
    cid,
    json: JSON.stringify(value),
    updatedAt: updatedAt ? parseMicros(updatedAt) : 0,
    grantees: permissions && parseGrantees(permissions).map((grantee) => ({ grantee })),
  }
}
