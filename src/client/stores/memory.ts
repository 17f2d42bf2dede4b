import { fromText, toText } from './row-text.js'
import {
  type FullStore,
  type NamedLoad,
  type ReplicaEdit,
  type ReplicaState,
  type Row,
  type Version,
  fullStore,
  isAt,
  ownerPrefix,
} from './store.js'

interface Kept extends Version {
  /** As text, so that nothing is shared with a caller. */
  records: Map<string, string>
  rows: Map<string, string>
}

/** Lasts as long as the object does, so unlike no store at all, it outlives a replica or a client. */
export function memoryStore(): FullStore {
  const names = new Map<string, Kept>()
  const keptAt = (name: string): Kept => names.get(name) ?? { records: new Map(), rows: new Map() }

  function load({ name, unless }: NamedLoad): ReplicaState | undefined {
    const { records, rows, ...version } = keptAt(name)
    if (unless && isAt(version, unless)) return undefined
    return {
      records: [...records.values()].map((text) => JSON.parse(text)),
      rows: [...rows].map(([key, text]): Row => [key, fromText(text)]),
      cursor: version.cursor,
      revision: version.revision,
    }
  }

  /** Does all that can throw, and gives the rest to do. */
  function prepare(name: string, edit: ReplicaEdit): () => void {
    const changes = edit.changes.map(({ action, did, ...record }) => ({
      action,
      did,
      uri: record.uri!,
      text: JSON.stringify(record),
    }))
    const texts = edit.rows.map(([key, value]) => ({
      key,
      text: value === undefined ? value : toText(value),
    }))
    return () => {
      const { records, rows } = keptAt(name)
      for (const { action, did, uri, text } of changes) {
        if (action === 'put') records.set(uri, text)
        else if (action === 'remove') records.delete(uri)
        else
          for (const one of records.keys())
            if (one.startsWith(ownerPrefix(did))) records.delete(one)
      }
      for (const { key, text } of texts) {
        if (text === undefined) rows.delete(key)
        else rows.set(key, text)
      }
      names.set(name, { records, rows, cursor: edit.cursor, revision: edit.revision })
    }
  }

  return fullStore({
    together: {
      load: async (loads) => loads.map(load),
      async commit(commits) {
        if (!commits.every(({ name, from }) => isAt(keptAt(name), from))) return false
        for (const apply of commits.map(({ name, edit }) => edit && prepare(name, edit))) apply?.()
        return true
      },
    },
    names: async () => [...names.keys()],
    delete: async (name) => void names.delete(name),
  })
}
