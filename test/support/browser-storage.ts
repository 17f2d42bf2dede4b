/** All that the page's origin keeps, as a line for each entry: its place, its key and its value. */
export function storedIn(page): Promise<string[]> {
  return page.evaluate(async () => {
    const resultOf = (request) =>
      new Promise((resolve, reject) => {
        request.onsuccess = () => resolve(request.result)
        request.onerror = () => reject(request.error)
      })
    const bytesAsText = (_, value) =>
      value instanceof Uint8Array ? new TextDecoder().decode(value) : value
    const lines = Object.entries(localStorage).map((pair) => `localStorage ${pair.join(' ')}`)
    for (const { name } of await indexedDB.databases()) {
      const db = await resultOf(indexedDB.open(name))
      for (const table of db.objectStoreNames) {
        const store = db.transaction(table).objectStore(table)
        const [keys, values] = await Promise.all([store.getAllKeys(), store.getAll()].map(resultOf))
        lines.push(
          ...keys.map(
            (key, at) => `${name}/${table} ${JSON.stringify([key, values[at]], bytesAsText)}`,
          ),
        )
      }
      db.close()
    }
    return lines
  })
}
