import { ownerIn } from '../keys.js'
import type { PrivateRecord } from '../types.js'
import type { ReplicaEdit, ReplicaStore, Version } from './store.js'
import type { QueuedWrite } from './writes.js'

type Draft = Partial<Pick<ReplicaEdit, 'changes' | 'rows' | 'cursor'>>

/** All that a replica holds. Tabs that share a store change it in turns, each edit on top of the last. */
export class LocalState {
  /** As the feed has them. */
  readonly records = new Map<string, PrivateRecord>()
  /** The queue, in order. */
  readonly writes = new Map<string, QueuedWrite>()
  /** Refused writes that the app has yet to hear of. */
  readonly rejections = new Map<string, QueuedWrite>()
  /** For each owner, the writes that have had no answer. */
  readonly unanswered = new Map<string, Map<string, QueuedWrite>>()
  /** The rest of the queue, which waits for the feed. */
  readonly answered = new Map<string, QueuedWrite>()
  /** The name by which hosts know this queue, and its last number. */
  client?: { id: string; last: number }
  cursor?: string
  /** Why the last save failed. */
  error?: unknown
  readonly #queues = new Map<string, QueuedWrite[]>()
  #saved: Version = {}
  /** What is in memory alone, and goes with the next save. */
  #unsaved?: ReplicaEdit
  #turn: Promise<unknown> = Promise.resolve()

  /** `onChange` gets the records that may look different, the edit, and whether it is news to the other tabs. */
  constructor(
    private readonly name: string,
    private readonly store: ReplicaStore | undefined,
    private readonly onChange: (
      uris: Iterable<string>,
      edit?: ReplicaEdit,
      isNews?: boolean,
    ) => void,
  ) {}

  queueOf(uri: string): QueuedWrite[] {
    return this.#queues.get(uri) ?? []
  }

  /** Runs after all that was asked for earlier. */
  inTurn<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#turn.then(work)
    this.#turn = result.catch(() => undefined)
    return result
  }

  /** `make` runs again if another tab got in first. If the store fails, only what `mustSave` is dropped. */
  change(
    make: () => Draft | undefined | Promise<Draft | undefined>,
    mustSave?: boolean,
  ): Promise<void> {
    return this.inTurn(async () => {
      for (let draft; (draft = await make());) {
        const own = {
          changes: [],
          rows: [],
          cursor: this.cursor,
          ...draft,
          revision: (this.#saved.revision ?? 0) + 1,
        }
        const unsaved = this.#unsaved
        const edit = unsaved
          ? {
              ...own,
              changes: unsaved.changes.concat(own.changes),
              rows: unsaved.rows.concat(own.rows),
            }
          : own
        try {
          if (!(await this.#save(edit))) {
            await this.load()
            continue
          }
          this.#unsaved = this.error = undefined
        } catch (error) {
          this.error = error ?? new Error('The store failed')
          if (mustSave) this.onChange([])
          if (mustSave) throw this.error
          this.#unsaved = edit
        }
        if (!this.#unsaved) this.#saved = { cursor: edit.cursor, revision: edit.revision }
        return this.onChange(this.#apply(own), this.#unsaved ? own : edit, !this.#unsaved)
      }
    })
  }

  /** Takes in what another tab has saved. */
  hear(edit: ReplicaEdit): Promise<unknown> {
    return this.inTurn(() => {
      const ahead = edit.revision! - (this.#saved.revision ?? 0)
      if (ahead < 1) return
      if (ahead > 1 || this.#unsaved) return this.load().catch(() => undefined)
      this.#saved = { cursor: edit.cursor, revision: edit.revision }
      return this.onChange(this.#apply(edit), edit)
    })
  }

  async load(): Promise<void> {
    const { records = [], rows = [], cursor, revision } = (await this.store?.load(this.name)) ?? {}
    const uris = [...this.records.keys(), ...this.#queues.keys()]
    for (const map of [
      this.records,
      this.writes,
      this.rejections,
      this.unanswered,
      this.answered,
      this.#queues,
    ])
      map.clear()
    this.client = this.#unsaved = undefined
    this.#saved = { cursor, revision }
    for (const record of records) this.records.set(record.uri, record)
    this.onChange(
      new Set([...uris, ...this.records.keys(), ...this.#apply({ changes: [], rows, cursor })]),
    )
  }

  async #save(edit: ReplicaEdit): Promise<boolean> {
    const { store, name } = this
    if (store?.commit) return store.commit(name, edit, this.#saved)
    if (edit.cursor !== this.#saved.cursor)
      await store?.save(name, edit.changes, { from: this.#saved.cursor, to: edit.cursor })
    return true
  }

  #apply({ changes, rows, cursor }: ReplicaEdit): Set<string> {
    const { records } = this
    const uris = new Set<string>()
    for (const { action, did, ...record } of changes) {
      const named =
        action === 'reset'
          ? [...records.keys()].filter((uri) => ownerIn(uri) === did)
          : [record.uri!]
      for (const uri of named) {
        uris.add(uri)
        setOrDelete(records, uri, action === 'put' ? (record as PrivateRecord) : undefined)
      }
    }
    for (const [key, value] of rows) {
      if (key === 'client') {
        this.client = value as LocalState['client']
        continue
      }
      const table = key[0] === 'w' ? this.writes : this.rejections
      const write = value as QueuedWrite | undefined
      const old = table.get(key)
      setOrDelete(table, key, write)
      const uri = (write ?? old)?.uri
      if (!uri || table !== this.writes) continue
      const open = this.unanswered.get(ownerIn(uri)) ?? new Map<string, QueuedWrite>()
      this.unanswered.set(ownerIn(uri), open)
      setOrDelete(open, key, write?.outcome ? undefined : write)
      setOrDelete(this.answered, key, write?.outcome && write)
      const queue = this.queueOf(uri)
      queue.splice(old ? queue.indexOf(old) : queue.length, 1, ...(write ? [write] : []))
      setOrDelete(this.#queues, uri, queue[0] && queue)
      uris.add(uri)
    }
    this.cursor = cursor
    return uris
  }
}

function setOrDelete<T>(map: Map<string, T>, key: string, value?: T): void {
  if (value) map.set(key, value)
  else map.delete(key)
}
