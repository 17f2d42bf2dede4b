// Tells a device's other tabs of a sign-out. An engine with a store also hears of it on that store's own channel.
import type { Connection } from './connection.js'

/** Returns a way to stop listening. */
export function onClearing(
  connection: Connection,
  did: string | undefined,
  listener: () => void,
): () => void {
  const channel = did ? channelOf(connection, did) : undefined
  channel?.addEventListener('message', listener)
  return () => channel?.close()
}

export function announceClearing(connection: Connection, did: string): void {
  const channel = channelOf(connection, did)
  channel?.postMessage('cleared')
  channel?.close()
}

/** Outside a browser, one process can stand for many devices, and only a shared store makes two clients one. */
function channelOf({ options: { store } }: Connection, did: string): BroadcastChannel | undefined {
  const device = globalThis.document ? 'browser' : store?.id
  if (!device || !globalThis.BroadcastChannel) return undefined
  return new BroadcastChannel(`pear clearing ${did} ${device}`)
}
