import { signedOut } from './errors.js'
import { type InTurn, takingTurns } from './timing.js'

/** What the client needs of an @atproto/api `Agent` or `AtpAgent`, or an OAuth session. */
export interface AgentLike {
  readonly did?: string
  fetchHandler(path: string, init: RequestInit): Promise<Response>
}

/** `localStorage` fits, and so does React Native's `AsyncStorage`. */
export interface TextStorage {
  getItem(key: string): string | null | Promise<string | null>
  setItem(key: string, value: string): unknown
  removeItem(key: string): unknown
}

export interface PearClientOptions {
  /** On a PDS without Pear, whose records to list beside those of the owners of joined cliques. */
  sharers?: string[]
  /** Where to remember the user's cliques. In a browser it is `localStorage` by default. */
  storage?: TextStorage
}

/** One client's state. Plain functions work on it, because a bundler can drop and rename those, unlike methods. */
export interface Connection {
  agent: AgentLike
  options: PearClientOptions
  /** For each route, when it was asked, and its host's features. Undefined for a host without Pear. */
  probes: Map<string, [at: number, features: Promise<string[] | undefined>]>
  /** Stands in for storage that is missing or failing. */
  unsaved: Map<string, string>
  /** For changes to storage. */
  inTurn: InTurn
  /** They hear when the user's cliques change. */
  listeners: Set<() => void>
}

export function connect(agent: AgentLike, options: PearClientOptions = {}): Connection {
  return {
    agent,
    options,
    probes: new Map(),
    unsaved: new Map(),
    inTurn: takingTurns(),
    listeners: new Set(),
  }
}

export function userOf({ agent }: Connection): string {
  if (!agent.did) throw signedOut('AuthMissing', 'The agent is not signed in')
  return agent.did
}

/** Tells followers that the user's cliques have changed. */
export function announce({ listeners }: Connection): void {
  for (const listener of listeners) listener()
}

/** Listens for that, and to a browser's events where there are any. Returns a way to stop. */
export function onNews(
  { listeners }: Connection,
  events: string[],
  listener: () => void,
): () => void {
  listeners.add(listener)
  for (const name of events) globalThis.addEventListener?.(name, listener)
  return () => {
    listeners.delete(listener)
    for (const name of events) globalThis.removeEventListener?.(name, listener)
  }
}
