import type { Patch } from '../../protocol/patch.js'
import type { Intent } from '../engine/writes.js'
import type { PearError } from '../errors.js'
import type { GranteeInput, RecordValue } from '../types.js'
import type { Reading } from './schema.js'
import type { ReplicaStore } from '../stores/store.js'

export interface ReplicaOptions<T = RecordValue> extends Reading<T> {
  subjects?: string[]
  /** In place of `subjects`: it holds and fetches only the records that were created in these, up to 20. */
  cliques?: string[]
  /** In place of the client's. */
  store?: ReplicaStore
  /** Changes per request. */
  limit?: number
}

/** `offline` and `error` keep the copy and the queue, and keep trying. An `error` needs someone to act. */
export type ReplicaStatus = 'loading' | 'syncing' | 'live' | 'offline' | 'error' | 'stopped'

export interface SyncState {
  status: ReplicaStatus
  pending: number
  error?: unknown
  retryAt?: number
}

/** A value to write. A `Blob` or a `File` can stand for a blob, and is uploaded before its record. */
export type Writable<T> = T extends { mimeType: string }
  ? T | Blob
  : T extends string
    ? // A format such as `uri` has a pattern for its type, which a record's own `uri` would not fit.
      {} extends Record<T, never>
      ? string
      : T
    : T extends Uint8Array | number | boolean
      ? T
      : T extends object
        ? { [K in keyof T as Exclude<K, '$type'>]: Writable<T[K]> }
        : T

export interface CreateOptions {
  /** Create it in this clique, which is in the store of the clique's owner. */
  clique?: string
  /** The owner's DID. By default the user. */
  repo?: string
  rkey?: string
  grantees?: GranteeInput[]
}

export interface PatchOptions {
  /** The host rejects the patch with `InvalidSwap` if someone has changed what is at its paths, unseen. */
  ifUnchanged?: boolean
}

export interface DeleteOptions {
  /** The host rejects the delete with `InvalidSwap` if someone has changed or deleted the record unseen, or if it has a document. */
  ifUnchanged?: boolean
}

export interface Rejection<T = RecordValue> {
  uri: string
  action: Intent['action']
  /** `InvalidSwap` is a put over a change that the person had not seen. */
  error: PearError
  /** The record as the person left it, with each new blob as a `Blob`. A delete has none. */
  value?: Writable<T>
  patch?: Patch
  /** The record's clique, or the one that a create was for. */
  clique?: string
  /** Takes it out of `rejections`, in every tab and for good. */
  dismiss(): Promise<void>
}
