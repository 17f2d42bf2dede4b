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

  const store = fullStore({
    together: {
      async load(loads) {
        const tx = await begin('readonly')
        return (await Promise.all([Promise.all(loads.map((one) => load(tx, one))), tx.done]))[0]
      },

      async commit(commits) {
        const isDurable = commits.some(({ edit }) => edit?.isDurable)
        if (isDurable && !hasAskedToPersist) {
          hasAskedToPersist = true
          // Otherwise the browser may evict the database when its disk runs low.
          globalThis.navigator?.storage?.persist?.().catch(() => undefined)
        }
        const tx = await begin('readwrite', isDurable ? 'strict' : 'relaxed')
        return (await Promise.all([applyIfAt(tx, commits), tx.done]))[0]
      },
    },

    async names() {
      const tx = await begin('readonly')
      const names = tx.objectStore('cursors').getAllKeys(IDBKeyRange.bound('', LAST))
      return (await Promise.all([names, tx.done]))[0] as string[]
    },

    async delete(name) {
      const tx = await begin('readwrite', 'strict')
      const rest = tx.objectStore('cursors')
      await Promise.all([
        tx.objectStore('records').delete(startingWith(name)),
        ...[startingWith(name), name, [name]].map((key) => rest.delete(key)),
        tx.done,
      ])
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
