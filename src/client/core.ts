// All of the pear-client package. pear-pds/client adds to it.
export { accountName, accountNames } from '../protocol/account-names.js'
export {
  cliqueOwner,
  type Grantee,
  type RecordKey,
  recordUri,
  splitRecordUri,
} from '../protocol/ids.js'
export { inviteIn } from '../protocol/invites.js'
export type { Patch } from '../protocol/patch.js'
export { fieldPath } from '../protocol/paths.js'
export {
  type PrivateScopeRequest,
  markerScopeFor,
  privateScopeFor,
} from '../protocol/private-scopes.js'
export type { Operators, Query } from '../protocol/query.js'
export { ROLES, type Role } from '../protocol/roles.js'
export { sortIndex } from '../protocol/sort-index.js'
export { PearClient } from './client.js'
export type { RefusedEdits } from './engine/edits.js'
export type { ReplicaRecord } from './engine/replay.js'
export { type ErrorName, PearError, isOffline, isPearError } from './errors.js'
export type { Live } from './live.js'
export { LocalFirstClient } from './local-first-client.js'
export type { AgentLike, PearClientOptions, TextStorage } from './options.js'
export { roleFor } from './own-role.js'
export type { Present, Room } from './presence.js'
export { type Readable, readable } from './readable.js'
export type { ListQuery, PatchFor, QueryFor, ValueAt } from './replica/paths.js'
export type { Replica } from './replica/replica.js'
export { keyFor } from './engine/ids.js'
export type { Transaction } from './replica/transaction.js'
export type { RecordSchema } from './replica/schema.js'
export type {
  CreateOptions,
  DeleteOptions,
  PatchOptions,
  Rejection,
  ReplicaOptions,
  ReplicaStatus,
  SyncState,
  Writable,
} from './replica/types.js'
export { type OAuthClientLike, resumeSession, type Session } from './session.js'
export { checkStore } from './stores/check-store.js'
export { indexedDbStore } from './stores/indexed-db.js'
export { memoryStore } from './stores/memory.js'
export { type SqliteDatabase, sqliteStore } from './stores/sqlite.js'
export type {
  FullStore,
  NamedCommit,
  NamedLoad,
  ReplicaEdit,
  ReplicaState,
  ReplicaStore,
  Row,
  Together,
  Version,
} from './stores/store.js'
export type * from './types.js'
