import { type IDBPDatabase, type IDBPTransaction, openDB, unwrap } from 'idb'
import {
  type FullStore,
  type NamedCommit,
  type NamedLoad,
  type ReplicaEdit,
  type ReplicaState,
  type Version,
  fullStore,
  isAt,
  ownerPrefix,
} from './store.js'

// `records` has each record at [name, uri]. `cursors` has a name's cursor at the name, its revision
// at [name], and each row at [name, key]. Every release has used these two, so the version is 1.
const TABLES = ['records', 'cursors']
const LAST = '\uffff'

type Transaction<Mode extends IDBTransactionMode> = IDBPTransaction<unknown, string[], Mode>

/** Keeps records and unsent writes in the browser. It can hold several accounts' data. */
export function indexedDbStore(databaseName = 'pear'): Required<FullStore> {
  let connection: Promise<IDBPDatabase> | undefined
  let hasAskedToPersist = false

  async function open(): Promise<IDBPDatabase> {
    const db = await openDB(databaseName, 1, {
      upgrade: (created) => TABLES.forEach((table) => created.createObjectStore(table)),
      blocking: () => db.close(),
    })
    return db
  }

  async function begin<Mode extends IDBTransactionMode>(
    mode: Mode,
    durability: IDBTransactionDurability = 'relaxed',
  ): Promise<Transaction<Mode>> {
    const attempt = async (): Promise<Transaction<Mode>> =>
      (await (connection ??= open())).transaction(TABLES, mode, { durability })
    return attempt().catch(() => {
      // Browsers close connections, as when a page is in the background.
      connection = undefined
      return attempt()
    })
  }

  /** A frozen page would keep its transaction open, and block the other tabs. So the work is undone, and done again when the page resumes. */
  async function transact<Mode extends IDBTransactionMode, T>(
    mode: Mode,
    work: (tx: Transaction<Mode>) => Promise<T>,
    durability?: IDBTransactionDurability,
  ): Promise<T> {
    const tx = await begin(mode, durability)
    let isUndone = false
    const undo = (): void => {
      try {
        tx.abort()
        isUndone = true
      } catch {
        // It is being committed, which needs the page no more.
      }
    }
    globalThis.document?.addEventListener?.('freeze', undo)
    try {
      return (await Promise.all([work(tx), tx.done]))[0]
    } catch (error) {
      if (!isUndone) throw error
    } finally {
      globalThis.document?.removeEventListener?.('freeze', undo)
    }
    return transact(mode, work, durability)
  }

  const store = fullStore({
    together: {
      load: (loads) => transact('readonly', (tx) => Promise.all(loads.map((one) => load(tx, one)))),

      async commit(commits) {
        const isDurable = commits.some(({ edit }) => edit?.isDurable)
        if (isDurable && !hasAskedToPersist) {
          hasAskedToPersist = true
          // Otherwise the browser may evict the database when its disk runs low.
          globalThis.navigator?.storage?.persist?.().catch(() => undefined)
        }
        return transact(
          'readwrite',
          (tx) => applyIfAt(tx, commits),
          isDurable ? 'strict' : 'relaxed',
        )
      },
    },

    async names() {
      const all = IDBKeyRange.bound('', LAST)
      return (await transact('readonly', (tx) =>
        tx.objectStore('cursors').getAllKeys(all),
      )) as string[]
    },

    async delete(name) {
      const deleteAll = (tx: Transaction<'readwrite'>): Promise<unknown> =>
        Promise.all([
          tx.objectStore('records').delete(startingWith(name)),
          ...[startingWith(name), name, [name]].map((key) => tx.objectStore('cursors').delete(key)),
        ])
      await transact('readwrite', deleteAll, 'strict')
    },
  })
  return { ...store, id: `indexeddb ${databaseName}` }
}

async function versionOf(tx: Transaction<IDBTransactionMode>, name: string): Promise<Version> {
  const rest = tx.objectStore('cursors')
  const [cursor, revision] = await Promise.all([rest.get(name), rest.get([name])])
  return { cursor, revision }
}

async function load(
  tx: Transaction<'readonly'>,
  { name, unless }: NamedLoad,
): Promise<ReplicaState | undefined> {
  const version = await versionOf(tx, name)
  if (unless && isAt(version, unless)) return undefined
  const [records, rows] = await Promise.all([
    tx.objectStore('records').getAll(startingWith(name)),
    tx.objectStore('cursors').getAll(startingWith(name)),
  ])
  return { records, rows, ...version }
}

async function applyIfAt(tx: Transaction<'readwrite'>, commits: NamedCommit[]): Promise<boolean> {
  const stored = await Promise.all(commits.map(({ name }) => versionOf(tx, name)))
  if (!commits.every(({ from }, index) => isAt(stored[index]!, from))) return false
  try {
    for (const { name, edit } of commits) if (edit) apply(tx, name, edit)
  } catch (error) {
    tx.abort()
    throw error
  }
  // Otherwise it waits for this tab to hear each request's result, and a tab that is frozen now would block the others.
  tx.commit?.()
  return true
}

function apply(tx: Transaction<'readwrite'>, name: string, edit: ReplicaEdit): void {
  // Unwrapped, since only the transaction's outcome matters, and a promise for each record is slow.
  const [records, rest] = [unwrap(tx.objectStore('records')), unwrap(tx.objectStore('cursors'))]
  for (const { action, did, ...record } of edit.changes) {
    if (action === 'put') records.put(record, [name, record.uri!])
    else if (action === 'remove') records.delete([name, record.uri!])
    else records.delete(startingWith(name, ownerPrefix(did)))
  }
  for (const row of edit.rows) {
    if (row[1] === undefined) rest.delete([name, row[0]])
    else rest.put(row, [name, row[0]])
  }
  rest.put(edit.cursor, name)
  rest.put(edit.revision, [name])
}

function startingWith(name: string, prefix = ''): IDBKeyRange {
  return IDBKeyRange.bound([name, prefix], [name, prefix + LAST])
}
