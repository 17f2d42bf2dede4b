import type { network } from '../../codegen/index.js'
import type { Grantee } from '../protocol/ids.js'
import type { Plain } from '../protocol/plain.js'

/** A record's value, as JSON: bytes are `{ $bytes }`, links `{ $link }`, and blobs `BlobJson`. */
export type RecordValue = Record<string, unknown>

export interface BlobJson {
  $type: 'blob'
  ref: { $link: string }
  mimeType: string
  size: number
}

/** A DID, a handle, a clique id, or the lexicon's union. */
export type GranteeInput = string | Grantee

type Friendly<T> = Omit<Plain<T>, 'repo' | 'grantees' | 'grantee' | '$type' | 'record'> &
  ('grantees' extends keyof T ? { grantees?: GranteeInput[] } : unknown) &
  ('record' extends keyof T ? { record: object } : unknown)

/** The lexicons' defaults make `limit` required on the way out, but not on the way in. */
export type Params<T> = Omit<Plain<T>, 'limit'> & { limit?: number }

export type CreateInput = Friendly<network.habitat.repo.createRecord.$InputBody>
export type PutInput = Friendly<network.habitat.repo.putRecord.$InputBody>
export type DeleteInput = Friendly<network.habitat.repo.deleteRecord.$InputBody>
export type Write = { create: CreateInput } | { update: PutInput } | { delete: DeleteInput }
export type AddPermissionInput = Friendly<network.habitat.permissions.addPermission.$InputBody>
export type RemovePermissionInput =
  Friendly<network.habitat.permissions.removePermission.$InputBody>

export type Created = Plain<network.habitat.repo.createRecord.$OutputBody>
export type Stored = Plain<network.habitat.repo.putRecord.$OutputBody>
export type WriteResult = Plain<network.habitat.repo.applyWrites.Result>
export type PrivateRecord = Plain<network.habitat.repo.getRecord.$OutputBody>
export type ListedRecord = Plain<network.habitat.repo.listRecords.Record>
export type ListParams = Params<network.habitat.repo.listRecords.$Params>
export type RecordPage = Plain<network.habitat.repo.listRecords.$OutputBody>
export type ChangesParams = Params<network.habitat.sync.listChanges.$Params>
export type ChangePage = Plain<network.habitat.sync.listChanges.$OutputBody>
export type Change = Plain<network.habitat.sync.listChanges.Change>
export type RepoDescription = Plain<network.habitat.repo.describeRepo.$OutputBody>
export type ServerDescription = Plain<network.habitat.server.describeServer.$OutputBody>
export type BlobUrl = Plain<network.habitat.repo.getBlobUrl.$OutputBody>
export type ImportCounts = Plain<network.habitat.repo.importRepo.$OutputBody>
export type Permission = Plain<network.habitat.permissions.defs.Permission>
export type PermissionsParams = Params<network.habitat.permissions.listPermissions.$Params>
export type PermissionCheck = Plain<network.habitat.permissions.checkPermission.$OutputBody>
export type AccessEvent = Plain<network.habitat.permissions.listAccessLog.Event>
export type Clique = Plain<network.habitat.clique.listCliques.Clique>
export type Share = Plain<network.habitat.inbox.listShares.Share>
