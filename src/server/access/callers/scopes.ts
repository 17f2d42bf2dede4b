import type { XRPCError } from '@atproto/xrpc-server'
import { forbidden } from '../../errors.js'

/** With a service token, this holds the call to an app's scopes. It can only narrow, so it needs no signature. */
export const SCOPES_HEADER = 'pear-scopes'

export type WriteAction = 'create' | 'update' | 'delete'

/**
 * What an app may do in the name of its user. Each check throws a 403 that names the fix.
 * A collection may be `*`, for something that reaches them all.
 */
export interface Scopes {
  /** The only collections that the app may touch. Undefined means all. */
  readonly collections?: string[]
  /** The only collections in which it may write. Undefined means all. */
  readonly writeCollections?: string[]
  /** The app sees only the cliques that are granted in these, and its own. Undefined means all. */
  readonly cliqueCollections?: string[]
  /** A hash of the OAuth client's id, for an app with markers. */
  readonly app?: string
  /** The scopes as another host can parse them. Undefined if they confine nothing. */
  readonly text?: string
  assertMethod(nsid: string): void
  /** A token for a method cannot be confined, so it takes that method in every collection. One for a marker takes its level. */
  assertServiceToken(nsid: string): void
  assertRead(collection: string): void
  assertWrite(collection: string, action: WriteAction): void
  /** For a change of entries, or of a clique that is granted there. */
  assertShare(collection: string): void
  /** For new `grantees` on a write. */
  assertShareOnWrite(collection: string): void
  /** Any one of the types is enough. */
  assertUpload(...mimeTypes: string[]): void
}

export const EVERYTHING: Scopes = {
  assertMethod: () => undefined,
  assertServiceToken: () => undefined,
  assertRead: () => undefined,
  assertWrite: () => undefined,
  assertShare: () => undefined,
  assertShareOnWrite: () => undefined,
  assertUpload: () => undefined,
}

export function isInScope(collections: string[] | undefined, collection: string): boolean {
  return collections === undefined || collections.includes(collection)
}

/** Those of `asked` that are in scope. Undefined means all, on either side. */
export function withinScope(
  collections: string[] | undefined,
  asked?: string[],
): string[] | undefined {
  return asked?.filter((nsid) => isInScope(collections, nsid)) ?? collections
}

export function scopeMissing(scope: string): XRPCError {
  return forbidden(`For private data, the app must ask for the scope "${scope}"`, 'ScopeMissing')
}

/** Passes if the app may create or may change records there. */
export function assertSomeWrite(scopes: Scopes, collection: string): void {
  try {
    scopes.assertWrite(collection, 'create')
  } catch {
    scopes.assertWrite(collection, 'update')
  }
}

export function mayUpdate(scopes: Scopes, collection: string): boolean {
  try {
    scopes.assertWrite(collection, 'update')
    return true
  } catch {
    return false
  }
}
