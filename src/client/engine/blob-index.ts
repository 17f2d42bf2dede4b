// A store loads a name whole, so each cached blob has a name of its own, and one more name lists them.
import { type ReplicaStore, type Row, erase } from '../stores/store.js'

export interface Place {
  /** The feed in whose replica it was last seen. */
  feed: string
  uri: string
  cid: string
}

export interface Entry extends Place {
  size: number
  usedAt: number
}

export function blobName(did: string, { uri, cid }: Place): string {
  return `${indexName(did)} ${uri} ${cid}`
}

/** `pick` gives the entries that are to be there. The bytes of the others go first. */
export async function changeIndex(
  store: ReplicaStore,
  did: string,
  pick: (entries: Entry[]) => Entry[],
): Promise<Map<string, Entry>> {
  for (;;) {
    const { rows = [], revision } = await store.load(indexName(did))
    const before = new Map(rows as [string, Entry][])
    const index = new Map(pick([...before.values()]).map((one) => [blobName(did, one), one]))
    const gone = [...before.keys()].filter((name) => !index.has(name))
    const edits: Row[] = [...index].filter(([name, entry]) => before.get(name) !== entry)
    if (gone.length + edits.length === 0) return index
    for (const name of gone) await erase(store, name)
    const edit = { changes: [], rows: edits.concat(gone.map((name): Row => [name])) }
    const next = { ...edit, revision: (revision ?? 0) + 1 }
    if (await store.commit!(indexName(did), next, { revision })) return index
  }
}

export async function clearBlobCache(store: ReplicaStore, did: string): Promise<void> {
  const { rows = [] } = await store.load(indexName(did))
  for (const [name] of rows) await erase(store, name)
  if (rows.length > 0 || store.delete) await erase(store, indexName(did))
}

function indexName(did: string): string {
  return `pear blobs ${did}`
}
