import { fromText, toText } from './row-text.js'
import { type FullStore, type Row, type Version, isAt, ownerPrefix, withSave } from './store.js'

interface Kept extends Version {
  /** As text, so that nothing is shared with a caller. */
  records: Map<string, string>
  rows: Map<string, string>
}

/** Lasts as long as the object does, so unlike no store at all, it outlives a replica or a client. */
export function memoryStore(): FullStore {
  const names = new Map<string, Kept>()
  const keptAt = (name: string): Kept => names.get(name) ?? { records: new Map(), rows: new Map() }

  return withSave({
    async load(name) {
      const { records, rows, cursor, revision } = keptAt(name)
      return {
        records: [...records.values()].map((text) => JSON.parse(text)),
        rows: [...rows].map(([key, text]): Row => [key, fromText(text)]),
        cursor,
        revision,
      }
    },

    async commit(name, edit, from) {
      const kept = keptAt(name)
      if (!isAt(kept, from)) return false
      const { records, rows } = kept
      for (const { action, did, ...record } of edit.changes) {
        if (action === 'put') records.set(record.uri!, JSON.stringify(record))
        else if (action === 'remove') records.delete(record.uri!)
        else
          for (const uri of records.keys())
            if (uri.startsWith(ownerPrefix(did))) records.delete(uri)
      }
      for (const [key, value] of edit.rows) {
        if (value === undefined) rows.delete(key)
        else rows.set(key, toText(value))
      }
      names.set(name, { records, rows, cursor: edit.cursor, revision: edit.revision })
      return true
    },

    names: async () => [...names.keys()],
    delete: async (name) => void names.delete(name),
  })
}
