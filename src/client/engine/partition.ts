import { ownerIn } from '../keys.js'
import type { ReplicaEdit, ReplicaState, ReplicaStore, Row, Version } from '../stores/store.js'
import type { Change, PrivateRecord } from '../types.js'

export type Edit = Partial<Omit<ReplicaEdit, 'revision'>>

/** What an edit or a load has touched. */
export interface Touched {
  uris: Set<string>
  rows: Set<string>
}

const FIRST_REVISIONS = 1_000_000_000

/** What is under one name in a store, in memory. If the store fails it runs ahead, and catches up with the next save. */
export class Partition {
  readonly records = new Map<string, PrivateRecord>()
  readonly rows = new Map<string, unknown>()
  cursor?: string
  /** The version that the store had last. */
  saved: Version = {}
  isLoaded = false
  /** Why the last load or save failed. */
  error?: unknown
  readonly #unsaved: Touched = { uris: new Set(), rows: new Set() }

  constructor(
    readonly name: string,
    private readonly store?: ReplicaStore,
  ) {}

  isRowSaved(key: string): boolean {
    return !this.#unsaved.rows.has(key)
  }

  async read(): Promise<ReplicaState | undefined> {
    return this.store?.load(this.name)
  }

  /** What the store must get for this edit: all that earlier failures have left, too. */
  toSave({ changes = [], rows = [], cursor = this.cursor, isDurable }: Edit): ReplicaEdit {
    return {
      changes: [...[...this.#unsaved.uris].map((uri) => this.#changeOf(uri)), ...changes],
      rows: [...[...this.#unsaved.rows].map((key): Row => [key, this.rows.get(key)]), ...rows],
      cursor,
      // From a random start, so that a tab from before the name was deleted cannot match by chance.
      revision: (this.saved.revision ?? Math.floor(Math.random() * FIRST_REVISIONS)) + 1,
      isDurable: isDurable || this.#unsaved.rows.size > 0,
    }
  }

  /** Resolves to false if another tab got in first. */
  async save(edit: ReplicaEdit): Promise<boolean> {
    const { name, store, saved } = this
    if (store?.commit) return store.commit(name, edit, saved)
    if (edit.cursor !== saved.cursor)
      await store?.save(name, edit.changes, { from: saved.cursor, to: edit.cursor })
    return true
  }

  /** Takes in an edit that the store has, whichever tab saved it. */
  applySaved(edit: ReplicaEdit): Touched {
    this.saved = { cursor: edit.cursor, revision: edit.revision }
    this.error = undefined
    this.#unsaved.uris.clear()
    this.#unsaved.rows.clear()
    return this.#apply(edit)
  }

  applyUnsaved(edit: Edit, error: unknown): Touched {
    this.error = error ?? new Error('The store failed')
    const touched = this.#apply({ ...edit, cursor: edit.cursor ?? this.cursor })
    for (const uri of touched.uris) this.#unsaved.uris.add(uri)
    for (const key of touched.rows) this.#unsaved.rows.add(key)
    return touched
  }

  /** Unsaved rows stay, since they exist nowhere else. Unsaved records go, with the cursor that brought them. */
  replace({ records = [], rows = [], cursor, revision }: Partial<ReplicaState> = {}): Touched {
    const touched = { uris: new Set(this.records.keys()), rows: new Set(this.rows.keys()) }
    this.records.clear()
    this.#unsaved.uris.clear()
    for (const key of touched.rows) if (this.isRowSaved(key)) this.rows.delete(key)
    for (const record of records) {
      this.records.set(record.uri, record)
      touched.uris.add(record.uri)
    }
    for (const [key, value] of rows) {
      if (this.isRowSaved(key)) this.rows.set(key, value)
      touched.rows.add(key)
    }
    if (this.#unsaved.rows.size === 0) this.error = undefined
    this.cursor = cursor
    this.saved = { cursor, revision }
    this.isLoaded = true
    return touched
  }

  /** Drops a row that the store never got. */
  forgetRow(key: string): void {
    if (this.#unsaved.rows.delete(key)) this.rows.delete(key)
  }

  #apply({ changes = [], rows = [], cursor }: Edit): Touched {
    const uris = new Set<string>()
    for (const { action, did, ...record } of changes) {
      const named =
        action === 'reset'
          ? [...this.records.keys()].filter((uri) => ownerIn(uri) === did)
          : [record.uri!]
      for (const uri of named) {
        uris.add(uri)
        if (action === 'put') this.records.set(uri, record as PrivateRecord)
        else this.records.delete(uri)
      }
    }
    for (const [key, value] of rows) {
      if (value === undefined) this.rows.delete(key)
      else this.rows.set(key, value)
    }
    this.cursor = cursor
    return { uris, rows: new Set(rows.map(([key]) => key)) }
  }

  #changeOf(uri: string): Change {
    const record = this.records.get(uri)
    return { action: record ? 'put' : 'remove', did: ownerIn(uri), uri, ...record }
  }
}
