import type { Effect, Rank } from './sql/schema.js'

/** What an owner's transaction has done. The writers report it, and do not know who listens. */
export type WriteEvent =
  | RecordEvent
  | DocumentEvent
  | EntryEvent
  | MembersEvent
  | CliqueEvent
  | RosterEvent
  | InviteEvent
  | BlobEvent
  | CollectionEvent
  | HomeEvent
  | BlockEvent

interface RecordEvent {
  kind: 'record'
  action: 'create' | 'update' | 'delete' | 'takedown'
  collection: string
  rkey: string
}

interface DocumentEvent {
  kind: 'document'
  action: 'append' | 'compact' | 'rewind'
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
  role: Rank
  /** Whether the grantee had no entry in the collection until now. */
  isFirstInCollection?: boolean
  /** The effect of the entry that this one replaced. */
  replaced?: Effect
}

export interface MembersEvent {
  kind: 'members'
  action: 'add' | 'remove' | 'setRole'
  clique: string
  /** Those whose place in the clique has changed, be it through a nested one. */
  dids: string[]
}

/** A direct change of one member. A `MembersEvent` also covers what follows from it through nested cliques. */
interface RosterEvent {
  kind: 'roster'
  action: 'addMember' | 'removeMember' | 'setRole'
  clique: string
  /** A DID, or a nested clique. */
  member: string
  role?: Rank
}

interface InviteEvent {
  kind: 'invite'
  action: 'create' | 'revoke'
  clique: string
  role: Rank
}

interface CollectionEvent {
  kind: 'collection'
  /** `reindex` is the host's own doing. */
  action: 'configure' | 'purgeVersions' | 'reindex'
  collection: string
  rkey?: string
}

export interface HomeEvent {
  kind: 'home'
  action:
    | 'addSteward'
    | 'removeSteward'
    | 'updateHome'
    | 'deleteHome'
    | 'restoreHome'
    | 'setRotationKey'
    | 'startMove'
    | 'cancelMove'
    | 'finishMove'
    | 'importRepo'
  steward?: string
}

export interface BlockEvent {
  kind: 'block'
  action: 'block' | 'unblock'
  did: string
}

interface BlobEvent {
  kind: 'blob'
  cid: string
}

export interface CliqueEvent {
  kind: 'clique'
  action: 'create' | 'update' | 'delete'
  clique: string
}
