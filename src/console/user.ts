import type { Home, PearClient } from 'pear-pds/client'
import { createContext } from 'preact'
import { useContext } from 'preact/hooks'
import { visible } from './format.js'

export interface Account {
  did: string
  pear: PearClient
  /** Whether their PDS runs Pear. If not, all of their data is in homes. */
  hasPear: boolean
  /** Those on this host of which they are a steward. */
  homes: Home[]
}

/** Who is signed in, and whose data the open page manages. */
export interface User extends Account {
  /** The user, or one of their homes. */
  owner: string
  home?: Home
  /** The home's DID, as the owner's methods take it. */
  repo?: string
  /** The address of a page about the same owner. */
  link(...parts: string[]): string
  reloadHomes(): void
  /** Loads a thing once while this page is open. A failure is not kept. */
  once<T>(key: string, load: () => Promise<T>): Promise<T>
}

export const UserContext = createContext<User | undefined>(undefined)

export function useUser(): User {
  return useContext(UserContext)!
}

export function newCache(): User['once'] {
  const loads = new Map<string, Promise<unknown>>()
  return <T>(key: string, load: () => Promise<T>): Promise<T> => {
    if (!loads.has(key)) {
      loads.set(key, load())
      loads.get(key)!.catch(() => loads.delete(key))
    }
    return loads.get(key) as Promise<T>
  }
}

export function homeName({ name, isOwn, did }: Home): string {
  return visible(name) ?? (isOwn ? 'Your own home' : `Unnamed home ${did.slice(-6)}`)
}
