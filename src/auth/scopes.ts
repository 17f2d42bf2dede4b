import { BlobPermission, RepoPermission, RpcPermission } from '@atproto/oauth-scopes'
import type { XRPCError } from '@atproto/xrpc-server'
import { forbidden } from '../errors.js'

export type WriteAction = 'create' | 'update' | 'delete'

/** What an app may do in the name of its user. Each check throws a 403 that names the fix. */
export interface Scopes {
  /** The only collections that the app may touch. Undefined means all. */
  readonly collections?: string[]
  assertMethod(nsid: string): void
  assertRead(collection: string): void
  /** `collection` may be `*`, for a change that reaches them all. */
  assertWrite(collection: string, action: WriteAction): void
  assertUpload(mimeType: string): void
}

export const EVERYTHING: Scopes = {
  assertMethod: () => undefined,
  assertRead: () => undefined,
  assertWrite: () => undefined,
  assertUpload: () => undefined,
}

/** Only explicit scopes count: `transition:generic` was handed out before there was private data. */
export class OAuthScopes implements Scopes {
  readonly collections?: string[]
  readonly #methods: Set<string>
  readonly #repo: RepoPermission[]
  readonly #blob: BlobPermission[]

  constructor(scopes: string[], serviceDid: string) {
    const rpc = scopes.flatMap((scope) => RpcPermission.fromString(scope) ?? [])
    const audiences = ['*', `${serviceDid}#atproto_pds`]
    this.#methods = new Set(rpc.flatMap(({ aud, lxm }) => (audiences.includes(aud) ? lxm : [])))
    this.#repo = scopes.flatMap((scope) => RepoPermission.fromString(scope) ?? [])
    this.#blob = scopes.flatMap((scope) => BlobPermission.fromString(scope) ?? [])
    const collections = new Set<string>(this.#repo.flatMap(({ collection }) => collection))
    this.collections = collections.has('*') ? undefined : [...collections]
  }

  assertMethod(nsid: string): void {
    if (!this.#methods.has(nsid)) throw missing(`rpc:${nsid}?aud=*`)
  }

  assertRead(collection: string): void {
    if (!isInScope(this.collections, collection)) throw missing(`repo:${collection}`)
  }

  assertWrite(collection: string, action: WriteAction): void {
    if (!this.#repo.some((permission) => permission.matches({ collection, action }))) {
      throw missing(`repo:${collection}?action=${action}`)
    }
  }

  assertUpload(mime: string): void {
    if (!this.#blob.some((permission) => permission.matches({ mime })))
      throw missing(`blob:${mime}`)
  }
}

export function isInScope(collections: string[] | undefined, collection: string): boolean {
  return collections === undefined || collections.includes(collection)
}

function missing(scope: string): XRPCError {
  return forbidden(`For private data, the app must ask for the scope "${scope}"`, 'ScopeMissing')
}
