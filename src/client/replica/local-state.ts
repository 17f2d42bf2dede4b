import { ownerIn } from '../keys.js'
import { type InTurn, takingTurns } from '../timing.js'
import type { PrivateRecord } from '../types.js'
import type { ReplicaEdit, ReplicaStore, Version } from './store.js'
import type { QueuedWrite } from './writes.js'

type Draft = Partial<Pick<ReplicaEdit, 'changes' | 'rows' | 'cursor'>>

/** All that a replica holds. Tabs that share a store change it in turns, each edit on top of the last. */
export interface LocalState {
  /** As the feed has them. */
  records: Map<string, PrivateRecord>
  /** The queue, in order. */
  writes: Map<string, QueuedWrite>
  /** Refused writes that the app has yet to hear of. */
  rejections: Map<string, QueuedWrite>
  /** For each owner, the writes that have had no answer. */
  unanswered: Map<string, Map<string, QueuedWrite>>
  /** The rest of the queue, which waits for the feed. */
  answered: Map<string, QueuedWrite>
  /** The queue again, for each record. */
  queues: Map<string, QueuedWrite[]>
  /** The name by which hosts know this queue, and its last number. */
  client?: { id: string; last: number }
  cursor?: string
  /** Why the last save failed. */
  error?: unknown
  inTurn: InTurn
  /** `make` runs again if another tab got in first. If the store fails, only what `mustSave` is dropped. */
  change(
    make: () => Draft | undefined | Promise<Draft | undefined>,
    mustSave?: boolean,
  ): Promise<void>
  /** Takes in what another tab has saved. */
  hear(edit: ReplicaEdit): Promise<unknown>
  load(): Promise<void>
}

export function queueOf(state: LocalState, uri: string): QueuedWrite[] {
  return state.queues.get(uri) ?? []
}

export function unansweredFor(state: LocalState, owner: string): QueuedWrite[] {
  return [...(state.unanswered.get(owner)?.values() ?? [])]
}

/** What the record's queued writes are shown on top of. */
export function baseOf(state: LocalState, uri: string): PrivateRecord | undefined {
  const [first] = queueOf(state, uri)
  return first?.sentAt ? first.base : state.records.get(uri)
}

/** `onChange` gets the records that may look different, the edit, and whether it is news to the other tabs. */
export function createLocalState(
  name: string,
  store: ReplicaStore | undefined,
  onChange: (uris: Iterable<string>, edit?: ReplicaEdit, isNews?: boolean) => void,
): LocalState {
  let saved: Version = {}
  /** What is in memory alone, and goes with the next save. */
  let unsaved: ReplicaEdit | undefined

  const save = async (edit: ReplicaEdit): Promise<boolean> => {
    if (store?.commit) return store.commit(name, edit, saved)
    if (edit.cursor !== saved.cursor)
      await store?.save(name, edit.changes, { from: saved.cursor, to: edit.cursor })
    return true
  }

  const state: LocalState = {
    ...emptyTables(),
    inTurn: takingTurns(),

    change: (make, mustSave) =>
      state.inTurn(async () => {
        for (let draft; (draft = await make());) {
          const own = {
            changes: [],
            rows: [],
            cursor: state.cursor,
            ...draft,
            revision: (saved.revision ?? 0) + 1,
          }
          const edit = unsaved
            ? {
                ...own,
                changes: unsaved.changes.concat(own.changes),
                rows: unsaved.rows.concat(own.rows),
              }
            : own
          try {
            if (!(await save(edit))) {
              await state.load()
              continue
            }
            unsaved = state.error = undefined
            saved = { cursor: edit.cursor, revision: edit.revision }
          } catch (error) {
            state.error = error ?? new Error('The store failed')
            if (mustSave) {
              onChange([])
              throw state.error
            }
            unsaved = edit
          }
          return onChange(apply(state, own), unsaved ? own : edit, !unsaved)
        }
      }),

    hear: (edit) =>
      state.inTurn(() => {
        const ahead = edit.revision! - (saved.revision ?? 0)
        if (ahead < 1) return
        if (ahead > 1 || unsaved) return state.load().catch(() => undefined)
        saved = { cursor: edit.cursor, revision: edit.revision }
        return onChange(apply(state, edit), edit)
      }),

    async load() {
      const { records = [], rows = [], cursor, revision } = (await store?.load(name)) ?? {}
      const uris = [...state.records.keys(), ...state.queues.keys()]
      Object.assign(state, emptyTables())
      state.client = unsaved = undefined
      saved = { cursor, revision }
      for (const record of records) state.records.set(record.uri, record)
      const queued = apply(state, { changes: [], rows, cursor })
      onChange(new Set([...uris, ...state.records.keys(), ...queued]))
    },
  }
  return state
}

type Table = 'records' | 'writes' | 'rejections' | 'unanswered' | 'answered' | 'queues'

function emptyTables(): Pick<LocalState, Table> {
  return {
    records: new Map(),
    writes: new Map(),
    rejections: new Map(),
    unanswered: new Map(),
    answered: new Map(),
    queues: new Map(),
  }
}

/** Gives the records that the edit touches. */
function apply(state: LocalState, { changes, rows, cursor }: ReplicaEdit): Set<string> {
  const uris = new Set<string>()
  for (const { action, did, ...record } of changes) {
    const named =
      action === 'reset'
        ? [...state.records.keys()].filter((uri) => ownerIn(uri) === did)
        : [record.uri!]
    for (const uri of named) {
      uris.add(uri)
      setOrDelete(state.records, uri, action === 'put' ? (record as PrivateRecord) : undefined)
    }
  }
  for (const [key, value] of rows) {
    const write = value as QueuedWrite | undefined
    if (key === 'client') state.client = value as LocalState['client']
    else if (key[0] !== 'w') setOrDelete(state.rejections, key, write)
    else {
      const old = state.writes.get(key)
      const uri = (write ?? old)?.uri
      if (!uri) continue
      const open = state.unanswered.get(ownerIn(uri)) ?? new Map<string, QueuedWrite>()
      const queue = queueOf(state, uri)
      queue.splice(old ? queue.indexOf(old) : queue.length, 1, ...(write ? [write] : []))
      setOrDelete(open, key, write?.outcome ? undefined : write)
      setOrDelete(state.unanswered, ownerIn(uri), open)
      setOrDelete(state.writes, key, write)
      setOrDelete(state.answered, key, write?.outcome && write)
      setOrDelete(state.queues, uri, queue[0] && queue)
      uris.add(uri)
    }
  }
  state.cursor = cursor
  return uris
}

export function setOrDelete<T>(map: Map<string, T>, key: string, value?: T): void {
  if (value) map.set(key, value)
  else map.delete(key)
}
