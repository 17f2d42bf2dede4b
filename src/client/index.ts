export { lexicons } from '../../codegen/documents.js'
export { type Ability, type ScopeRequest, scopeFor } from '../protocol/scopes.js'
export * from './core.js'
