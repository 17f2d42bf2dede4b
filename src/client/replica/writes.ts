import type { Grantee } from '../../protocol/ids.js'
import { applyPatch, type Patch } from '../../protocol/patch.js'
import type { BlobJson, PrivateRecord, RecordValue } from '../types.js'

// A write in the queue, and what it does to a record before the host has seen it.

/** A record as a replica shows it. */
export interface ReplicaRecord<T = RecordValue> extends Omit<PrivateRecord, 'value'> {
  value: T
  /** True while it shows a write that the feed has yet to bring back. Its `cid` is then empty. */
  pending?: boolean
}

export interface QueuedWrite {
  /** Its place in the queue. */
  n: number
  action: 'create' | 'put' | 'patch' | 'delete'
  uri: string
  /** The record as the person left it. */
  value?: RecordValue
  patch?: Patch
  grantees?: Grantee[]
  clique?: string
  /** For a put, the fingerprint of the value that it replaces. */
  seen?: string
  /** The bytes of new blobs, by CID. */
  files?: Record<string, [bytes: Uint8Array<ArrayBuffer>, type: string]>
  /** When it first left. From then on the feed may hold it, so it is shown on top of `base` instead. */
  sentAt?: number
  base?: PrivateRecord
  outcome?: 'applied' | 'refused'
  /** In a rejection: the status, name and message of the error. */
  refusal?: [number, string, string]
}

export const writeKey = ({ n }: QueuedWrite): string => `w${n}`

// Lets a long queue for one record be replayed without patching it all again.
const results = new WeakMap<QueuedWrite, [before?: ReplicaRecord, after?: ReplicaRecord]>()

/** The record with the user's writes replayed on top. */
export function replay(
  record: ReplicaRecord | undefined,
  writes: QueuedWrite[],
  did: string,
): ReplicaRecord | undefined {
  for (const write of writes) {
    const known = results.get(write)
    const after = known && known[0] === record ? known[1] : applyWrite(record, write, did)
    results.set(write, [record, after])
    record = after
  }
  return record
}

function applyWrite(
  record: ReplicaRecord | undefined,
  write: QueuedWrite,
  did: string,
): ReplicaRecord | undefined {
  const { action, uri, clique, patch } = write
  if (write.outcome === 'refused' || (patch && !record)) return record
  if (action === 'delete') return undefined
  try {
    const value = patch ? applyPatch(record!.value, patch) : write.value!
    return {
      ...(record ?? { uri, createdBy: did, ...(clique && { clique }) }),
      cid: '',
      value,
      updatedBy: did,
      pending: true,
    }
  } catch {
    // The record has changed so that the patch no longer fits, and the host will say so.
    return record
  }
}

/** A copy of JSON in which `replace` has had a say on each blob. */
export function mapBlobs<T>(json: T, replace: (blob: BlobJson) => unknown): T {
  return (
    json &&
    JSON.parse(
      JSON.stringify(json),
      (_, value) => (value?.$type === 'blob' && replace(value)) || value,
    )
  )
}

export function fileOf({ files }: QueuedWrite, cid: string): Blob | undefined {
  const file = files?.[cid]
  return file && new Blob([file[0]], { type: file[1] })
}
