import type { Change, PrivateRecord } from '../types.js'

/** All that a store holds under one name. */
export interface ReplicaState extends Version {
  records: PrivateRecord[]
  /** What `commit` has stored beside the records, in any order. */
  rows?: Row[]
}

/** A key, and a value of JSON and `Uint8Array`s. No value deletes the row. */
export type Row = [key: string, value?: unknown]

export interface ReplicaEdit extends Version {
  /** In order. A `put` stores all but its `action` and `did`. A `reset` removes every record of its `did`. */
  changes: Change[]
  rows: Row[]
  /** Set if the edit holds something that exists nowhere else, and so must survive a power cut. */
  isDurable?: boolean
}

export interface Version {
  cursor?: string
  revision?: number
}

/**
 * Keeps records and unsent writes between visits, under names that the client chooses.
 * `checkStore` tests what a store must guarantee, and docs/stores.md lists it.
 */
export interface ReplicaStore {
  /** The same for all objects that stand for one database, so that their replicas share an engine. */
  readonly id?: string
  /** From one moment: never a part of an edit. A name that was never used has no records. */
  load(name: string): Promise<ReplicaState>
  /** Saves the changes and the new cursor together, and only if the stored cursor is `from`. */
  save(name: string, changes: Change[], cursor: { from?: string; to?: string }): Promise<void>
  /**
   * Saves all of the edit, if the stored cursor and revision are `from`, and resolves to whether they were.
   * It takes the place of `save`. Without it, the replica is only for reading.
   */
  commit?(name: string, edit: ReplicaEdit, from: Version): Promise<boolean>
  /** Those in use. With it, the client also finds an earlier release's writes in replicas that are no longer opened. */
  names?(): Promise<string[]>
  /** Leaves no trace of the name. Without it, `clear` empties the name with `commit`. */
  delete?(name: string): Promise<void>
}

/** A store that has every method. */
export type FullStore = Required<Omit<ReplicaStore, 'id'>> & Pick<ReplicaStore, 'id'>

export function isAt(stored: Version, from: Version): boolean {
  return stored.cursor === from.cursor && stored.revision === from.revision
}

/** Adds `save`, for programs that call it. */
export function withSave(store: Omit<FullStore, 'save'>): FullStore {
  return {
    ...store,
    async save(name, changes, { from, to }) {
      const { revision } = await store.load(name)
      await store.commit(
        name,
        { changes, rows: [], cursor: to, revision },
        { cursor: from, revision },
      )
    },
  }
}

/** The URIs of an owner's records start with this. */
export function ownerPrefix(did: string): string {
  return `habitat://${did}/`
}

/** Deletes a name, or with a store that cannot, empties it. */
export async function erase(store: ReplicaStore, name: string): Promise<void> {
  if (store.delete) return store.delete(name)
  for (let isDone = false; !isDone;) {
    const { records, rows = [], cursor, revision } = await store.load(name)
    const owners = new Set(records.map(({ uri }) => uri.split('/')[2]!))
    const changes = [...owners].map((did) => ({ action: 'reset', did }))
    if (!store.commit) return store.save(name, changes, { from: cursor })
    const edit = { changes, rows: rows.map(([key]): Row => [key]), revision: (revision ?? 0) + 1 }
    isDone = await store.commit(name, { ...edit, isDurable: true }, { cursor, revision })
  }
}
