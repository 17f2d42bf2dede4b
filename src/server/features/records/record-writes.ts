// What a write to a record looks like, from the call to the commit.

import type { LexMap } from '@atproto/lex-data'
import type { Fields } from '../../../protocol/json.js'
import type { Patch } from '../../../protocol/patch.js'
import type { Caller } from '../../access/callers/caller.js'
import type { BlobReference } from '../../formats/data-model.js'
import type { Grant } from '../grants/entries.js'
import type { ValidRecord } from './record-validator.js'

interface Conditions {
  /** The CID that the record must have. Null if it must not exist. */
  swapRecord?: string | null
  /** The SHA-256 that the stored value must have, or what is at a patch's paths. Empty if there must be no record. */
  ifSeen?: { hash: string; isOfPaths?: boolean }
}

export interface Put extends Conditions {
  action: 'create' | 'put'
  collection: string
  rkey?: string
  record: LexMap
  validate?: boolean
  grantees?: object[]
  createGranteesClique?: boolean
}

export interface PatchWrite extends Conditions {
  action: 'patch'
  collection: string
  rkey: string
  patch: object
}

export interface Delete extends Conditions {
  action: 'delete'
  collection: string
  rkey: string
}

export interface Restore extends Conditions {
  action: 'restore'
  collection: string
  rkey: string
  cid: string
  /** A deleted record is to return to the clique that it was in. */
  inClique: boolean
}

/** Takes back the caller's own deletion. */
export interface Undelete extends Conditions {
  action: 'undelete'
  collection: string
  rkey: string
}

export type RecordWrite = Put | PatchWrite | Delete | Undelete

export type ValidPut = Omit<Put, 'record' | 'grantees'> & ValidRecord & { grants: Grant[] }
export type ValidPatch = Omit<PatchWrite, 'patch'> & { patch: Patch; blobs: BlobReference[] }
/** A write with all checked that needs no look at the store. */
export type ValidWrite = ValidPut | ValidPatch | Delete | Restore | Undelete

export interface WriteResult {
  uri: string
  cid?: string
  validationStatus?: string
  clique?: string
  /** After a patch. */
  value?: Fields
}

/** What each takes from the caller's write budget, as on the stock routes. */
export const WRITE_POINTS = { create: 3, put: 2, patch: 2, delete: 1, undelete: 3 }

export function blobsOf(write: ValidWrite): BlobReference[] {
  return 'blobs' in write ? write.blobs : []
}

/** What the app's scopes rule out whatever is stored. */
export function assertInScope({ scopes }: Caller, { action, collection }: RecordWrite): void {
  scopes.assertRead(collection)
  if (action === 'undelete') scopes.assertWrite(collection, 'create')
  else if (action !== 'put') scopes.assertWrite(collection, action === 'patch' ? 'update' : action)
}
