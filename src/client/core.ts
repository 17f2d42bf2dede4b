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
export { type PrivateScopeRequest, privateScopeFor } from '../protocol/private-scopes.js'
export type { Operators, Query } from '../protocol/query.js'
export { ROLES, type Role } from '../protocol/roles.js'
export { PearClient } from './client.js'
export type { AgentLike, PearClientOptions, TextStorage } from './connection.js'
export { PearError } from './errors.js'
export type { Live } from './live.js'
export { LocalFirstClient } from './local-first-client.js'
export { indexedDbStore } from './replica/indexed-db.js'
export type { Replica } from './replica/replica.js'
export type { RecordSchema } from './replica/schema.js'
export type { ReplicaEdit, ReplicaState, ReplicaStore } from './replica/store.js'
export type {
  CreateOptions,
  Rejection,
  ReplicaOptions,
  ReplicaStatus,
  Writable,
} from './replica/types.js'
export type { ReplicaRecord } from './replica/writes.js'
export { type OAuthClientLike, resumeSession, type Session } from './session.js'
export type * from './types.js'
