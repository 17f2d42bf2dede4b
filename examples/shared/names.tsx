// People's handles, and the names of cliques. The last one seen serves while offline.
import { type JSX, useSyncExternalStore } from 'react'
import { handleOf } from './session.ts'

const KEY = 'name of '
const asked = new Set<string>()
const listeners = new Set<() => void>()

function subscribe(listener: () => void): () => void {
  listeners.add(listener)
  return () => void listeners.delete(listener)
}

/** For members only. Looking up a `did:web` contacts the server that it names, and a record can name any. */
export function learnName(did: string): void {
  if (!asked.has(did) && navigator.onLine) {
    asked.add(did)
    handleOf(did).then(
      (handle) => {
        if (handle && asked.has(did)) localStorage.setItem(KEY + did, handle)
        for (const listener of listeners) listener()
      },
      () => setTimeout(() => asked.delete(did), 5000),
    )
  }
}

export function nameOf(id = '', otherwise = 'Someone'): string {
  if (id.startsWith('did:plc:')) learnName(id)
  return localStorage.getItem(KEY + id) ?? otherwise
}

/** For a clique, so that it can still be named when it is gone. */
export function keepName(id: string, name: string): void {
  localStorage.setItem(KEY + id, name)
}

export function useName(did: string, otherwise?: string): string {
  return useSyncExternalStore(subscribe, () => nameOf(did, otherwise))
}

export function Name({ did, otherwise }: { did: string; otherwise?: string }): JSX.Element {
  const name = useName(did, otherwise)
  return (
    <span className="name" title={name}>
      {name}
    </span>
  )
}

export function forgetNames(): void {
  asked.clear()
  for (const key of Object.keys(localStorage)) if (key.startsWith(KEY)) localStorage.removeItem(key)
}
