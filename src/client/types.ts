import type { Defs, Methods } from '../../codegen/plain.js'
import type { Grantee } from '../protocol/ids.js'
import type { Patch } from '../protocol/patch.js'
import type { Count } from '../protocol/query-pages.js'
import type { Query } from '../protocol/query.js'
import type { Role } from '../protocol/roles.js'
import type { PearError } from './errors.js'

type Input<M extends keyof Methods> = Methods[M]['input']
type Output<M extends keyof Methods> = Methods[M]['output']

/** A record's value, as JSON: bytes are `{ $bytes }`, links `{ $link }`, and blobs `BlobJson`. */
export type RecordValue = Record<string, unknown>

export interface BlobJson {
  $type: 'blob'
  ref: { $link: string }
  mimeType: string
  size: number
}

/** A DID, a handle, a clique id, `anyone`, or the lexicon's union. */
export type GranteeInput = string | Grantee

type Friendly<T> = Omit<T, 'repo' | 'grantees' | 'grantee' | 'record' | 'patch'> &
  ('repo' extends keyof T ? { /** The owner. By default the user. */ repo?: string } : unknown) &
  ('grantees' extends keyof T ? { grantees?: GranteeInput[] } : unknown) &
  ('record' extends keyof T ? { record: object } : unknown) &
  ('patch' extends keyof T ? { patch: Patch } : unknown)

/** The same input, with a record's URI in place of its key. */
export type ByUri<T> = Omit<T, 'repo' | 'collection' | 'rkey'> & { uri: string }
export type KeyOrUri<T> = T | ByUri<T>

export type Params<T> = Omit<T, 'limit'> & { limit?: number }

export type CreateInput = Friendly<Input<'repo.createRecord'>> & {
  /** Create the record in this clique, which is in the store of the clique's owner. */
  clique?: string
}
export type PutInput = Friendly<Input<'repo.putRecord'>>
export type PatchInput = Friendly<Input<'repo.patchRecord'>>
export type DeleteInput = Friendly<Input<'repo.deleteRecord'>>
export type Write =
  | { create: KeyOrUri<CreateInput> }
  | { update: KeyOrUri<PutInput> }
  | { patch: KeyOrUri<PatchInput> }
  | { delete: KeyOrUri<DeleteInput> }
export type AddPermissionInput = Friendly<Input<'permissions.addPermission'>>
export type RemovePermissionInput = Friendly<Input<'permissions.removePermission'>>
export type CliqueDetails = Omit<Input<'clique.updateClique'>, 'clique'>
export type NewClique = CliqueDetails & InRepo & { members?: string[] }
export type NewGroup = { name: string; collections: string[] }
export type InviteTerms = Omit<Input<'clique.createInvite'>, 'clique'>

export type Created = Output<'repo.createRecord'>
export type Stored = Output<'repo.putRecord'>
export type Patched = Output<'repo.patchRecord'>
export type WriteResult = Defs['repo.applyWrites#result']
export type PrivateRecord = Output<'repo.getRecord'>
export type ListedRecord = Defs['repo.listRecords#record']
export type ListParams = Methods['repo.listRecords']['params']
export type RecordPage = Output<'repo.listRecords'>
export type DocumentDescription = Output<'document.describeDocument'>
export type ChangesParams = Methods['sync.listChanges']['params']
export type ChangePage = Output<'sync.listChanges'> & {
  /** Only in the pages of `listChangesTogether`. */
  seenThrough?: { did: string; transaction: number }[]
}
export type Change = Defs['sync.listChanges#change']
export type RepoDescription = Output<'repo.describeRepo'>
export type ServerDescription = Output<'server.describeServer'>
export type BlobUrl = Output<'repo.getBlobUrl'>
export type ImportCounts = Output<'repo.importRepo'>
export type Permission = Defs['permissions.defs#permission']
export type PermissionsParams = Methods['permissions.listPermissions']['params']
export type PermissionCheck = Output<'permissions.checkPermission'>
export type AccessEvent = Defs['permissions.listAccessLog#event']
export type AccessLogParams = Methods['permissions.listAccessLog']['params']
export type AccessLogPage = Output<'permissions.listAccessLog'>
export type AccessParams = Methods['permissions.listAccess']['params']
export type AccessPage = Output<'permissions.listAccess'>
export type PersonAccess = Defs['permissions.listAccess#person']
export type ReachParams = Methods['permissions.listReach']['params']
export type ReachPage = Output<'permissions.listReach'>
export type Reach = Defs['permissions.listReach#reach']
export type Block = Defs['permissions.listBlocked#block']
export type DeletedRecord = Defs['repo.listDeleted#record']
export type Clique = Defs['clique.listCliques#clique'] & {
  /** In `followCliques`: it was made offline, and its host does not have it yet. */
  pending?: boolean
  /** Why its host has refused to make it. It stays listed until `deleteClique`. */
  error?: PearError
  /** In `followCliques`, for one in the user's own home: its id with their DID, as `createClique` gives it before that home exists. */
  alias?: string
}
export type Share = Defs['inbox.listShares#share']
export type NewInvite = Output<'clique.createInvite'>
export type OpenInvite = Defs['clique.listInvites#invite']
export type InviteOffer = Output<'clique.acceptInvite'>

export interface Member {
  did: string
  role: Role
  /** True if they are in the clique only through a nested one. */
  inherited?: boolean
  /** True for a steward of the home that owns the clique. */
  isSteward?: boolean
}

export interface CliqueState extends CliqueDetails {
  clique: string
  /** The user's. */
  role: Role
  /** Whether the user has the owner's powers: as the owner, or as a steward of the home that is. */
  isOwner: boolean
  members: Member[]
  /** The cliques that are members. Only the owner sees these. */
  nested: Defs['clique.getMembers#nested'][]
  revision?: string
  /** It was made offline, and its host does not have it yet. */
  pending?: boolean
}

export type QueryParams = Omit<Input<'repo.queryRecords'>, keyof Query | 'thenBy'> & Query
export type CountParams = Omit<Input<'repo.countRecords'>, keyof Query> & Omit<Query, 'sort'>
export type RecordCount = Count & { unreachable?: string[] }
export type RecordVersion = Defs['repo.listVersions#version']
export type CollectionSettings = Output<'repo.configureCollection'>
export type ConfigureInput = Input<'repo.configureCollection'>

export type Home = Defs['home.defs#home']
export interface NewHome {
  /** A label that only stewards see. */
  name?: string
  /** Where its stewards have the owner's powers. */
  collections: string[]
  /** The same for each try of one creation. Without it, only this client's own retries count as such. */
  key?: string
}
export type HomeChanges = Omit<Input<'home.updateHome'>, 'home'>

export interface InRepo {
  /** A home of which the user is a steward. By default the user's own data. */
  repo?: string
}
