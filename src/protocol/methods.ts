// One row for each method of the lexicons. Scopes, admission and calls to other hosts follow from it.
import type { Schemas } from '../../codegen/schemas.js'
import type { Feature } from './features.js'

/** Each level includes those before it. */
export const LEVELS = ['read', 'write', 'share'] as const
export type Level = (typeof LEVELS)[number]

/**
 * Which accounts may call a method.
 * - `readers`: those with a session, and those of other hosts with a service token or a direct session
 * - `writers`: the same, but for deactivated accounts
 * - `owner`: those with a session, deactivated ones too, and stewards who name their home
 * - `activeOwner`: the same, but for deactivated accounts
 * - `stewards`: active accounts with a session or a direct session. No PDS passes these on
 * - `hosts`: service tokens only
 */
export type Audience = 'readers' | 'writers' | 'owner' | 'activeOwner' | 'stewards' | 'hosts'

/** `peers` is for calls that carry their service tokens in the body. */
export type Access = Audience | 'anyone' | 'operator' | 'peers'

/** These can name another's data, so the caller's PDS passes them on to the owner's host. */
const FORWARDED = ['readers', 'writers'] as const satisfies Access[]

export interface MethodRow {
  /** What an app with markers must hold in some collection. `all` takes `share` in every one. */
  level: Level | 'all'
  access: Access
  /**
   * What a host must list before it is called; for a forwarded method, about another's data. Null if
   * every release will do. One call can need more, for an option that came later.
   */
  feature: Feature | null
  /** It comes with each keystroke, so it has a budget of calls and bytes a second, and spends no write points. */
  isLive?: true
}

export const METHOD_ROWS = {
  'clique.acceptInvite': { level: 'write', access: 'writers', feature: 'roles' },
  'clique.addMembers': { level: 'share', access: 'writers', feature: 'roles' },
  'clique.createClique': { level: 'share', access: 'activeOwner', feature: null },
  'clique.createInvite': { level: 'share', access: 'writers', feature: 'roles' },
  'clique.deleteClique': { level: 'share', access: 'activeOwner', feature: null },
  'clique.describeInvite': { level: 'write', access: 'writers', feature: 'roles' },
  'clique.getMembers': { level: 'read', access: 'readers', feature: null },
  'clique.isMember': { level: 'read', access: 'readers', feature: null },
  'clique.leaveClique': { level: 'write', access: 'writers', feature: 'roles' },
  'clique.listCliques': { level: 'read', access: 'readers', feature: null },
  'clique.listInvites': { level: 'share', access: 'readers', feature: 'roles' },
  'clique.removeMembers': { level: 'share', access: 'writers', feature: 'roles' },
  'clique.revokeInvite': { level: 'share', access: 'writers', feature: 'roles' },
  'clique.updateClique': { level: 'share', access: 'activeOwner', feature: 'roles' },

  'document.appendUpdates': {
    level: 'write',
    access: 'writers',
    feature: 'documents',
    isLive: true,
  },
  'document.compactDocument': {
    level: 'write',
    access: 'writers',
    feature: 'documents',
    isLive: true,
  },
  'document.describeDocument': { level: 'read', access: 'owner', feature: 'documents' },
  'document.listUpdates': { level: 'read', access: 'readers', feature: 'documents', isLive: true },
  'document.rewindDocument': { level: 'write', access: 'activeOwner', feature: 'documents' },

  'home.cancelMove': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.createHome': { level: 'write', access: 'stewards', feature: 'homes' },
  'home.deleteHome': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.finishMove': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.getHome': { level: 'read', access: 'stewards', feature: 'homes' },
  'home.listHomes': { level: 'read', access: 'stewards', feature: 'homes' },
  'home.receiveHome': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.restoreHome': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.setJoined': { level: 'write', access: 'stewards', feature: 'homes' },
  'home.setRotationKey': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.setStewards': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.startMove': { level: 'share', access: 'stewards', feature: 'homes' },
  'home.updateHome': { level: 'share', access: 'stewards', feature: 'homes' },

  'inbox.listShares': { level: 'read', access: 'owner', feature: null },
  'inbox.setMuted': { level: 'all', access: 'activeOwner', feature: null },

  'internal.followClique': { level: 'all', access: 'hosts', feature: 'watches' },
  'internal.notifyOfClique': { level: 'all', access: 'hosts', feature: 'watches' },
  'internal.notifyOfUpdate': { level: 'all', access: 'hosts', feature: null },
  'internal.pullChanges': { level: 'all', access: 'peers', feature: 'watches' },
  'internal.watchFeeds': { level: 'all', access: 'peers', feature: 'watches' },

  'operator.eraseHome': { level: 'all', access: 'operator', feature: 'homes' },
  'operator.listHostedHomes': { level: 'all', access: 'operator', feature: 'homes' },
  'operator.listUsage': { level: 'all', access: 'operator', feature: null },
  'operator.setBlobTakedown': { level: 'all', access: 'operator', feature: null },
  'operator.setHomeTakedown': { level: 'all', access: 'operator', feature: 'homes' },
  'operator.setQuota': { level: 'all', access: 'operator', feature: null },
  'operator.setRecordTakedown': { level: 'all', access: 'operator', feature: null },

  'permissions.addPermission': { level: 'share', access: 'activeOwner', feature: null },
  'permissions.checkPermission': { level: 'read', access: 'owner', feature: null },
  'permissions.listAccess': { level: 'read', access: 'owner', feature: 'people' },
  'permissions.listAccessLog': { level: 'read', access: 'owner', feature: null },
  'permissions.listBlocked': { level: 'read', access: 'owner', feature: 'people' },
  'permissions.listPermissions': { level: 'read', access: 'owner', feature: null },
  'permissions.listReach': { level: 'read', access: 'owner', feature: 'people' },
  'permissions.removePermission': { level: 'share', access: 'activeOwner', feature: null },
  'permissions.setBlocked': { level: 'share', access: 'owner', feature: 'people' },

  'presence.listPresence': { level: 'read', access: 'readers', feature: 'documents', isLive: true },
  'presence.setPresence': { level: 'read', access: 'writers', feature: 'documents', isLive: true },

  'repo.applyWrites': { level: 'write', access: 'writers', feature: 'roles' },
  'repo.configureCollection': { level: 'write', access: 'activeOwner', feature: 'history' },
  'repo.countRecords': { level: 'read', access: 'readers', feature: 'queries' },
  'repo.createRecord': { level: 'write', access: 'writers', feature: 'roles' },
  'repo.deleteRecord': { level: 'write', access: 'writers', feature: 'roles' },
  'repo.describeRepo': { level: 'read', access: 'owner', feature: null },
  'repo.exportRepo': { level: 'read', access: 'owner', feature: null },
  'repo.getBlob': { level: 'read', access: 'readers', feature: null },
  'repo.getBlobUrl': { level: 'read', access: 'readers', feature: null },
  'repo.getRecord': { level: 'read', access: 'readers', feature: null },
  'repo.importRepo': { level: 'share', access: 'owner', feature: null },
  'repo.listDeleted': { level: 'read', access: 'owner', feature: 'people' },
  'repo.listRecords': { level: 'read', access: 'readers', feature: null },
  'repo.listVersions': { level: 'read', access: 'readers', feature: 'history' },
  'repo.patchRecord': { level: 'write', access: 'writers', feature: 'patches' },
  'repo.purgeVersions': { level: 'share', access: 'activeOwner', feature: 'history' },
  'repo.putRecord': { level: 'write', access: 'writers', feature: 'roles' },
  'repo.queryRecords': { level: 'read', access: 'readers', feature: 'queries' },
  'repo.restoreVersion': { level: 'write', access: 'writers', feature: 'history' },
  'repo.uploadBlob': { level: 'write', access: 'writers', feature: 'roles' },

  'server.createSession': { level: 'read', access: 'owner', feature: 'direct' },
  'server.describeServer': { level: 'all', access: 'anyone', feature: null },
  'server.exchangeTokens': { level: 'all', access: 'peers', feature: 'direct' },

  'sync.listChanges': { level: 'read', access: 'readers', feature: null },
  'sync.listChangesTogether': { level: 'read', access: 'readers', feature: 'transactions' },
  'sync.pushWrites': { level: 'write', access: 'writers', feature: 'pushes' },
} as const satisfies Record<keyof Schemas, MethodRow>

export type MethodName = keyof typeof METHOD_ROWS
export type AccessOf<Name extends MethodName> = (typeof METHOD_ROWS)[Name]['access']

export type ForwardedName = {
  [Name in MethodName]: AccessOf<Name> extends (typeof FORWARDED)[number] ? Name : never
}[MethodName]

export const NSID_PREFIX = 'network.habitat.'

export function isForwarded({ access }: Pick<MethodRow, 'access'>): boolean {
  return FORWARDED.some((one) => one === access)
}

/** Undefined for an NSID that is none of Pear's methods. */
export function rowOf(nsid: string): MethodRow | undefined {
  const name = nsid.slice(NSID_PREFIX.length)
  const isKnown = nsid.startsWith(NSID_PREFIX) && Object.hasOwn(METHOD_ROWS, name)
  return isKnown ? METHOD_ROWS[name as MethodName] : undefined
}
