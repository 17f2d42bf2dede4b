import { type ReplicaStore, erase } from './store.js'

/** A store in the place of `localStorage`. Each key is a name, with one row. */
export function textStorageIn(store: ReplicaStore): {
  getItem(key: string): Promise<string | null>
  setItem(key: string, value: string): Promise<void>
  removeItem(key: string): Promise<void>
} {
  return {
    getItem: async (key) => ((await store.load(key)).rows?.[0]?.[1] as string | undefined) ?? null,
    async setItem(key, value) {
      for (let isSaved = false; !isSaved;) {
        const { revision } = await store.load(key)
        const edit = { changes: [], revision: (revision ?? 0) + 1, isDurable: true }
        isSaved = await store.commit!(key, { ...edit, rows: [['text', value]] }, { revision })
      }
    },
    removeItem: (key) => erase(store, key),
  }
}
