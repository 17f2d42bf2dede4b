import { ownerIn } from '../keys.js'
import { type ReplicaStore, type Row, erase } from '../stores/store.js'
import { changeIndex, clearBlobCache } from './blob-index.js'
import {
  DOCUMENT_ROW,
  FEED_ROW,
  type Meta,
  cursorsText,
  documentName,
  feedKeyOf,
  metaIn,
  parseCursors,
} from './format.js'

export const CLEARED = { kind: 'cleared' } as const

/** For the lock and the channel of the tabs that share this account's data in this store. */
export function tabsName(did: string, store: ReplicaStore, { id }: Meta): string {
  return `pear ${did} ${id} ${store.id ?? ''}`
}

/** Stops the account's other tabs, and deletes its data. `feeds` are those that the caller has had open. */
export async function clearAccount(
  store: ReplicaStore,
  did: string,
  feeds: string[],
): Promise<void> {
  const { rows = [] } = await store.load(did)
  const meta = metaIn(rows)
  if (meta && globalThis.BroadcastChannel) {
    const channel = new BroadcastChannel(tabsName(did, store, meta))
    channel.postMessage(CLEARED)
    channel.close()
  }
  const found = ((await store.names?.()) ?? []).filter((name) => name.startsWith(`${did} `))
  for (const name of new Set([...feeds, ...feedsIn(rows), ...found])) await erase(store, name)
  for (const [key] of rows)
    if (key.startsWith(DOCUMENT_ROW))
      await erase(store, documentName(did, key.slice(DOCUMENT_ROW.length)))
  if (store.commit) await clearBlobCache(store, did)
  // Last, since it lists the others for a second try.
  if (store.commit) await erase(store, did)
}

/** Deletes a clique's records from the feeds that name it, with their blobs and documents. */
export async function clearClique(store: ReplicaStore, did: string, clique: string): Promise<void> {
  const key = clique.slice(clique.indexOf('/'))
  const { rows = [] } = await store.load(did)
  for (const name of feedsIn(rows)) {
    // By its key, since a feed may name it by the user's DID in place of their home's.
    if (!feedKeyOf(name).cliques?.some((one) => one.endsWith(key))) continue
    for (let isDone = false; !isDone;) {
      const { records, cursor, revision } = await store.load(name)
      const uris = new Set(
        records.flatMap((record) => (record.clique === clique ? record.uri : [])),
      )
      if (uris.size === 0) break
      await changeIndex(store, did, (entries) => entries.filter(({ uri }) => !uris.has(uri)))
      for (const [row] of rows) {
        const uri = row.slice(DOCUMENT_ROW.length)
        if (row.startsWith(DOCUMENT_ROW) && uris.has(uri))
          await erase(store, documentName(did, uri))
      }
      const changes = [...uris].map((uri) => ({ action: 'remove', did: ownerIn(uri), uri }))
      // From the start, or they would be missing after a return to the clique.
      const sources = Object.keys(parseCursors(cursor)).map((source) => [source, ''])
      const edit = { changes, rows: [], cursor: cursorsText(Object.fromEntries(sources)) }
      isDone = await store.commit!(name, { ...edit, revision: revision! + 1 }, { cursor, revision })
    }
  }
}

function feedsIn(rows: Row[] = []): string[] {
  return rows.flatMap(([key]) => (key.startsWith(FEED_ROW) ? key.slice(FEED_ROW.length) : []))
}

/** For a tab that hears of a clearing, and may have saved something as it went on. Resolves to whether it did clear. */
export async function clearLeftovers(
  store: ReplicaStore,
  did: string,
  feeds: string[],
  own?: Meta,
): Promise<boolean> {
  const meta = metaIn((await store.load(did)).rows)
  // A frozen tab can hear of it after the user has signed in again.
  if (meta && meta.id !== own?.id) return false
  await clearAccount(store, did, feeds)
  return true
}
