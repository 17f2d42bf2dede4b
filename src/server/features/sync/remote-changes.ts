import { network } from '../../../../codegen/index.js'
import type { RecordKey } from '../../../protocol/ids.js'
import { CALL_TIMEOUT_MS, type RemoteHosts, nonsense } from '../../peers/remote-hosts.js'
import { keyOfSent, verifiedRecord } from '../records/remote-records.js'
import type { Change } from './change.js'

export interface RemotePage {
  changes: Change[]
  cursor: string
  hasMore: boolean
}

const { sync } = network.habitat
const LONGEST_CURSOR = 4000

/** Reads an owner's feed from their host, and accepts only that owner's changes. */
export class RemoteChanges {
  constructor(private readonly hosts: RemoteHosts) {}

  async read(
    reader: string,
    asked: Omit<RecordKey, 'rkey'>,
    options: { cursor?: string; limit: number; waitMs?: number; signal?: AbortSignal },
  ): Promise<RemotePage> {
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
      if (sent.action === 'put') return { action: 'put', ...verifiedRecord(asked, sent) }
      if (sent.action === 'remove') return { action: 'remove', ...keyOfSent(asked, sent) }
      if (sent.action === 'reset') return { action: 'reset', owner }
      throw nonsense()
    })
    return { changes, cursor: page.cursor, hasMore: page.hasMore }
  }
}
