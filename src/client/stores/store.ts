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
  /** Without it, names are saved one by one, and a tab that closes between two leaves a part of a transaction. */
  readonly together?: Together
}

/** `load` and `commit` for several names at one moment. No name comes twice in a call. */
export interface Together {
  /** In the order asked. It gives nothing for a name whose stored version is `unless`. */
  load(loads: NamedLoad[]): Promise<(ReplicaState | undefined)[]>
  /** Saves all of the edits, if every name is at its `from`, and resolves to whether they were. */
  commit(commits: NamedCommit[]): Promise<boolean>
}

export interface NamedLoad {
  name: string
  unless?: Version
}

export interface NamedCommit {
  name: string
  from: Version
  /** Without it, the name stays as it is, and must only be at `from`. */
  edit?: ReplicaEdit
}

/** A store that has every method. */
export type FullStore = Required<Omit<ReplicaStore, 'id'>> & Pick<ReplicaStore, 'id'>

/** That of a shipped store knows the methods which it stands for. */
type ShippedTogether = Together & { single?: Pick<ReplicaStore, 'load' | 'commit'> }

export function isAt(stored: Version, from: Version): boolean {
  return stored.cursor === from.cursor && stored.revision === from.revision
}

/** Adds the methods for one name. */
export function fullStore(store: Omit<FullStore, 'load' | 'commit' | 'save'>): FullStore {
  const { together } = store
  const load: FullStore['load'] = async (name) => (await together.load([{ name }]))[0]!
  const commit: FullStore['commit'] = (name, edit, from) => together.commit([{ name, edit, from }])
  const save: FullStore['save'] = async (name, changes, { from, to }) => {
    const { revision } = await load(name)
    await commit(name, { changes, rows: [], cursor: to, revision }, { cursor: from, revision })
  }
  const shipped: ShippedTogether = { ...together, single: { load, commit } }
  return { ...store, load, commit, save, together: shipped }
}

/** An app may wrap a shipped store's `load` and `commit`, as to encrypt. Its `together` would go around that, so it is left unused. */
export function togetherOf(store?: ReplicaStore): Together | undefined {
  if (!store?.commit || !store.together) return undefined
  const { single = store }: ShippedTogether = store.together
  return single.load === store.load && single.commit === store.commit ? store.together : undefined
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
