import type { ReplicaStore } from './stores/store.js'

/** What the client needs of an @atproto/api `Agent` or `AtpAgent`, or an OAuth session. */
export interface AgentLike {
  readonly did?: string
  fetchHandler(path: string, init: RequestInit): Promise<Response>
  /** An OAuth session has it. Its scope tells the client which markers to ask for. */
  getTokenInfo?(refresh: boolean): Promise<{ scope?: string } | undefined>
}

/** `localStorage` fits, and so does React Native's `AsyncStorage`. */
export interface TextStorage {
  getItem(key: string): string | null | Promise<string | null>
  setItem(key: string, value: string): unknown
  removeItem(key: string): unknown
}

export interface PearClientOptions {
  /** Where replicas keep their records and unsent writes. By default those last only while the replica runs. */
  store?: ReplicaStore
  /** How many bytes of the blobs that were shown the `store` keeps, for offline use. By default 100 MB. */
  blobCacheBytes?: number
  /**
   * The URL of a Pear host that makes homes. With it, a user on any PDS can own private data and
   * cliques, finds them on every device, and can start a group that outlives its founder.
   */
  homeHost?: string
  /** On a PDS without Pear, whose records to list beside those of the owners of joined cliques. */
  sharers?: string[]
  /** Where to remember the user's cliques. By default `localStorage`, and outside a browser the `store`. */
  storage?: TextStorage
  /** False keeps all traffic on the user's own PDS. By default the client also talks to owners' hosts. */
  direct?: boolean
  /** The PLC directory in which to look owners up. By default the network's own. */
  plcUrl?: string
  /** For requests that do not go to the user's PDS. By default the global one. */
  fetch?: typeof fetch
  /** By default the global one. False makes do with plain requests. */
  WebSocket?: (new (url: string) => WebSocketLike) | false
}

export type WebSocketLike = Pick<WebSocket, 'send' | 'close' | 'addEventListener'>
