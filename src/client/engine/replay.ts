// What the user's writes do to a record before the feed has brought them back.
import { applyPatch } from '../../protocol/patch.js'
import type { PrivateRecord, RecordValue } from '../types.js'
import type { Intent, Write } from './writes.js'

/** A record as a replica shows it. */
export interface ReplicaRecord<T = RecordValue> extends Omit<PrivateRecord, 'value'> {
  value: T
  /** True while it shows a write that the feed has yet to bring back. Its `cid` is then empty. */
  pending?: boolean
}

// Lets a long chain be replayed without patching it all again.
const results = new WeakMap<Intent, { before?: ReplicaRecord; after?: ReplicaRecord }>()

/** What a record's chain of writes is shown on top of. `confirmed` is the record as the feed has it. */
export function baseOf(chain: Write[], confirmed?: PrivateRecord): PrivateRecord | undefined {
  const [first] = chain
  return first?.state === 'sent' || first?.state === 'applied' ? first.base : confirmed
}

export function replay(
  chain: Write[],
  confirmed: PrivateRecord | undefined,
  did: string,
): ReplicaRecord | undefined {
  let record: ReplicaRecord | undefined = baseOf(chain, confirmed)
  for (const { intent } of chain) {
    let result = results.get(intent)
    if (!result || result.before !== record) {
      result = { before: record, after: applyIntent(record, intent, did) }
      results.set(intent, result)
    }
    record = result.after
  }
  return record
}

function applyIntent(
  record: ReplicaRecord | undefined,
  { action, uri, clique, patch, value, createdBy }: Intent,
  did: string,
): ReplicaRecord | undefined {
  if (action === 'delete' || (patch && !record)) return undefined
  if (action === 'undelete' && record) return record
  try {
    return {
      ...(record ?? { uri, createdBy: createdBy ?? did, ...(clique && { clique }) }),
      cid: '',
      value: patch ? applyPatch(record!.value, patch) : value!,
      updatedBy: did,
      pending: true,
    }
  } catch {
    // The record has changed so that the patch no longer fits, and the host will say so.
    return record
  }
}
