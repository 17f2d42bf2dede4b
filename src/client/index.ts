export { lexicons } from '../../codegen/documents.js'
export { type Grantee, type RecordKey, recordUri, splitRecordUri } from '../protocol/ids.js'
export { type Ability, type ScopeRequest, scopeFor } from '../protocol/scopes.js'
export { type PrivateScopeRequest, privateScopeFor } from '../protocol/private-scopes.js'
export { accountName, accountNames } from '../protocol/account-names.js'
export { type PearClientOptions, PearClient } from './client.js'
export { indexedDbStore } from './indexed-db.js'
export type {
  Replica,
  ReplicaOptions,
  ReplicaState,
  ReplicaStatus,
  ReplicaStore,
} from './replica.js'
export { cliqueOwner } from '../protocol/ids.js'
export { inviteIn } from '../protocol/invites.js'
export type { Patch } from '../protocol/patch.js'
export { ROLES, type Role } from '../protocol/roles.js'
export { PearError } from './errors.js'
export type { Live } from './live.js'
export type { TextStorage } from './memory.js'
export type { AgentLike } from './transport.js'
export type * from './types.js'
