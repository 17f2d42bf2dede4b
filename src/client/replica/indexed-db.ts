import type { ReplicaStore } from './store.js'

// The queue lives in `cursors`, under keys that the first release never reads, so the version is still 1.
const TABLES = ['records', 'cursors']

/** Keeps replicas in the browser. To forget them all, as at sign-out, delete the database. */
export function indexedDbStore(databaseName = 'pear'): Required<ReplicaStore> {
  let connection: Promise<IDBDatabase> | undefined

  function open(): Promise<IDBDatabase> {
    const request = indexedDB.open(databaseName, 1)
    request.onupgradeneeded = () =>
      TABLES.forEach((table) => request.result.createObjectStore(table))
    return settled(request).then((db) => ((db.onversionchange = () => db.close()), db))
  }

  async function begin(
    mode?: IDBTransactionMode,
    isRetry?: boolean,
  ): Promise<[IDBObjectStore, IDBObjectStore]> {
    try {
      const tx = (await (connection ??= open())).transaction(TABLES, mode)
      return TABLES.map((table) => tx.objectStore(table)) as [IDBObjectStore, IDBObjectStore]
    } catch (error) {
      // Browsers close connections, as when a page is in the background.
      connection = undefined
      if (isRetry) throw error
      return begin(mode, true)
    }
  }

  const startingWith = (name: string, prefix = ''): IDBKeyRange =>
    IDBKeyRange.bound([name, prefix], [name, `${prefix}\uffff`])

  const commit: ReplicaStore['commit'] = async (name, edit, from) => {
    const [records, rest] = await begin('readwrite')
    const [cursor, revision] = await Promise.all(
      [name, [name]].map((key) => settled(rest.get(key))),
    )
    if (cursor !== from.cursor || (edit.revision && revision !== from.revision)) return false
    const tx = rest.transaction
    try {
      for (const { action, did, ...record } of edit.changes) {
        if (action === 'put') records.put(record, [name, record.uri!])
        else
          records.delete(
            action === 'remove' ? [name, record.uri!] : startingWith(name, `habitat://${did}/`),
          )
      }
      for (const row of edit.rows) {
        if (row[1]) rest.put(row, [name, row[0]])
        else rest.delete([name, row[0]])
      }
      rest.put(edit.cursor, name)
      rest.put(edit.revision ?? revision, [name])
    } catch (error) {
      tx.abort()
      throw error
    }
    return new Promise((resolve, reject) => {
      tx.oncomplete = () => resolve(true)
      tx.onabort = () => reject(tx.error)
    })
  }

  return {
    commit,
    async load(name) {
      const [table, rest] = await begin()
      const all = startingWith(name)
      const [records, rows, cursor, revision] = await Promise.all(
        [table.getAll(all), rest.getAll(all), rest.get(name), rest.get([name])].map(settled),
      )
      return { records, rows, cursor, revision }
    },
    async save(name, changes, { from, to }) {
      await commit(name, { changes, rows: [], cursor: to }, { cursor: from })
    },
  }
}

function settled<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result)
    request.onerror = () => reject(request.error)
  })
}
