import { type ReplicaStore, erase } from '../stores/store.js'
import { clearBlobCache } from './blob-cache.js'
import { FEED_ROW, type Meta, metaIn } from './format.js'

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
  const listed = rows.flatMap(([key]) =>
    key.startsWith(FEED_ROW) ? key.slice(FEED_ROW.length) : [],
  )
  const found = ((await store.names?.()) ?? []).filter((name) => name.startsWith(`${did} `))
  for (const name of new Set([...feeds, ...listed, ...found])) await erase(store, name)
  if (store.commit) await clearBlobCache(store, did)
  // Last, since it lists the others for a second try.
  if (store.commit) await erase(store, did)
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
