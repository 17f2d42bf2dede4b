import { type IDBPDatabase, type IDBPTransaction, openDB, unwrap } from 'idb'
import {
  type FullStore,
  type ReplicaEdit,
  type Version,
  isAt,
  ownerPrefix,
  withSave,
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

  const store = withSave({
    async load(name) {
      const tx = await begin('readonly')
      const rest = tx.objectStore('cursors')
      const [records, rows, cursor, revision] = await Promise.all([
        tx.objectStore('records').getAll(startingWith(name)),
        rest.getAll(startingWith(name)),
        rest.get(name),
        rest.get([name]),
        tx.done,
      ])
      return { records, rows, cursor, revision }
    },

    async commit(name, edit, from) {
      if (edit.isDurable && !hasAskedToPersist) {
        hasAskedToPersist = true
        // Otherwise the browser may evict the database when its disk runs low.
        globalThis.navigator?.storage?.persist?.().catch(() => undefined)
      }
      const tx = await begin('readwrite', edit.isDurable ? 'strict' : 'relaxed')
      const [isSaved] = await Promise.all([applyIfAt(tx, name, edit, from), tx.done])
      return isSaved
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

async function applyIfAt(
  tx: Transaction<'readwrite'>,
  name: string,
  edit: ReplicaEdit,
  from: Version,
): Promise<boolean> {
  const stored = tx.objectStore('cursors')
  const [cursor, revision] = await Promise.all([stored.get(name), stored.get([name])])
  if (!isAt({ cursor, revision }, from)) return false
  // Unwrapped, since only the transaction's outcome matters, and a promise for each record is slow.
  const [records, rest] = [unwrap(tx.objectStore('records')), unwrap(stored)]
  try {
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
  } catch (error) {
    tx.abort()
    throw error
  }
  return true
}

function startingWith(name: string, prefix = ''): IDBKeyRange {
  return IDBKeyRange.bound([name, prefix], [name, prefix + LAST])
}
