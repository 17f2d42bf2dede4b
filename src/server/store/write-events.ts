import type { Effect } from './sql/schema.js'

/** What an owner's transaction has done. The writers report it, and do not know who listens. */
export type WriteEvent = RecordEvent | EntryEvent | MembersEvent | CliqueEvent

interface RecordEvent {
  kind: 'record'
  action: 'put' | 'delete' | 'takedown'
  collection: string
  rkey: string
}

export interface EntryEvent {
  kind: 'entry'
  /** `expire` is the removal of an entry that had already ceased to count. */
  action: 'put' | 'remove' | 'expire'
  collection: string
  /** Empty for the whole collection. */
  rkey: string
  grantee: string
  effect: Effect
  /** Whether the grantee had no entry in the collection until now. */
  isFirstInCollection?: boolean
  /** The effect of the entry that this one replaced. */
  replaced?: Effect
}

export interface MembersEvent {
  kind: 'members'
  action: 'add' | 'remove'
  clique: string
  dids: string[]
}

export interface CliqueEvent {
  kind: 'clique'
  action: 'create' | 'delete'
  clique: string
}
