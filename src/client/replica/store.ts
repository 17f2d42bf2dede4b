import type { Change, PrivateRecord } from '../types.js'

export interface ReplicaState {
  records: PrivateRecord[]
  cursor?: string
  /** What `commit` has stored beside the records, in the order of the keys. */
  rows?: Row[]
  revision?: number
}

/** A key, and a value that `structuredClone` can copy. No value deletes the row. */
export type Row = [key: string, value?: unknown]

export interface ReplicaEdit extends Version {
  changes: Change[]
  rows: Row[]
}

export interface Version {
  cursor?: string
  revision?: number
}

/** Keeps a replica between visits. `name` is unique to the account, collection and subjects. */
export interface ReplicaStore {
  load(name: string): Promise<ReplicaState>
  /** Saves the changes and the new cursor together, and only if the stored cursor is `from`. */
  save(name: string, changes: Change[], cursor: { from?: string; to?: string }): Promise<void>
  /**
   * Saves all of the edit, if the stored cursor and revision are `from`, and resolves to whether they were.
   * It takes the place of `save`. Without it, the replica is only for reading.
   */
  commit?(name: string, edit: ReplicaEdit, from: Version): Promise<boolean>
}
