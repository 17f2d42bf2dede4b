import type { Readable } from 'node:stream'
import type { Role } from '../protocol/roles.js'

/** A message refuses the call, and goes to the caller. Nothing lets it through. */
type Verdict = string | undefined | void

/** An operator's say over what is stored. docs/hooks.md has the rules. */
export interface PearHooks {
  beforeWrite?(write: PendingWrite): Verdict | Promise<Verdict>
  beforeUpload?(upload: PendingUpload): Verdict | Promise<Verdict>
  beforeCreateHome?(home: PendingHome): Verdict | Promise<Verdict>
  afterCommit?(commit: Commit): unknown
}

interface Parties {
  /** Whose store it is. */
  owner: string
  /** Who asked. */
  actor: string
}

export interface PendingWrite extends Parties {
  /** `append` and `compact` are for the record's document. */
  action: 'create' | 'update' | 'delete' | 'import' | 'append' | 'compact'
  collection: string
  uri: string
  /** What the record would be, also after a patch or a restore. */
  value?: Record<string, unknown>
  /** For a document: the new updates, or the snapshot. */
  updates?: Uint8Array[]
}

export interface PendingUpload extends Parties {
  cid: string
  mimeType: string
  size: number
  open(): Promise<Readable>
}

export interface PendingHome {
  /** Who asked. */
  actor: string
  /** The origin of their PDS. */
  pds: string
  name?: string
  /** Empty for a person's own home. */
  collections: string[]
  isOwn: boolean
  /** Set if it exists already, and is moving here. */
  did?: string
}

export interface Commit extends Parties {
  changes: CommittedChange[]
}

export type CommittedChange =
  | { kind: 'record'; action: 'create' | 'update' | 'delete' | 'takedown'; uri: string }
  | { kind: 'document'; action: 'append' | 'compact' | 'rewind'; uri: string }
  | {
      kind: 'entry'
      action: 'put' | 'remove' | 'expire'
      uri: string
      grantee: string
      effect: 'allow' | 'deny'
      role: Role
    }
  | { kind: 'block'; action: 'block' | 'unblock'; did: string }
  | { kind: 'clique'; action: 'create' | 'update' | 'delete'; clique: string }
  | {
      kind: 'clique'
      action: 'addMember' | 'removeMember' | 'setRole'
      clique: string
      member: string
      role?: Role
    }
