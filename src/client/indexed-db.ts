import type { ReplicaStore } from './replica.js'

const TABLES = ['records', 'cursors']

/** Keeps replicas in the browser. To forget them all, as at sign-out, delete the database. */
export function indexedDbStore(databaseName = 'pear'): ReplicaStore {
  let opening: Promise<IDBDatabase> | undefined
  const open = (): Promise<IDBDatabase> => {
    if (opening) return opening
    const request = indexedDB.open(databaseName, 1)
    request.onupgradeneeded = () =>
      TABLES.forEach((table) => request.result.createObjectStore(table))
    return (opening = settled(request).then((db) => {
      db.onversionchange = () => db.close()
      return db
    }))
  }
  const startingWith = (name: string, prefix: string): IDBKeyRange =>
    IDBKeyRange.bound([name, prefix], [name, `${prefix}\uffff`])

  return {
    async load(name) {
      const tx = (await open()).transaction(TABLES)
      const [records, cursor] = await Promise.all([
        settled(tx.objectStore('records').getAll(startingWith(name, ''))),
        settled(tx.objectStore('cursors').get(name)),
      ])
      return { records, cursor }
    },

    async save(name, changes, { from, to }) {
      const tx = (await open()).transaction(TABLES, 'readwrite')
      const records = tx.objectStore('records')
      const cursors = tx.objectStore('cursors')
      if ((await settled(cursors.get(name))) !== from) return
      for (const { action, did, uri = '', cid, value } of changes) {
        if (action === 'put') records.put({ uri, cid, value }, [name, uri])
        else
          records.delete(
            action === 'remove' ? [name, uri] : startingWith(name, `habitat://${did}/`),
          )
      }
      cursors.put(to, name)
      await new Promise((resolve, reject) => {
        tx.oncomplete = resolve
        tx.onabort = () => reject(tx.error)
      })
    },
  }
}

function settled<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result)
    request.onerror = () => reject(request.error)
  })
}
