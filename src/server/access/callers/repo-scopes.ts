import { BlobPermission, RepoPermission } from '@atproto/oauth-scopes'
import { type Scopes, type WriteAction, isInScope, scopeMissing } from './scopes.js'

/** The scopes of `scopeFor`: `rpc:` for each method, and `repo:` for each collection. */
export class RepoScopes implements Scopes {
  readonly collections?: string[]
  readonly #repo: RepoPermission[]
  readonly #blob: BlobPermission[]

  constructor(
    scopes: string[],
    private readonly methods: string[],
  ) {
    this.#repo = scopes.flatMap((scope) => RepoPermission.fromString(scope) ?? [])
    this.#blob = scopes.flatMap((scope) => BlobPermission.fromString(scope) ?? [])
    const collections = new Set<string>(this.#repo.flatMap(({ collection }) => collection))
    this.collections = collections.has('*') ? undefined : [...collections]
  }

  assertMethod(nsid: string): void {
    if (this.methods.includes(nsid)) return
    const error = scopeMissing(`rpc:${nsid}?aud=*`)
    error.errorMessage += ', or for a marker such as "rpc:<collection>.privateRead?aud=*"'
    throw error
  }

  assertServiceToken(nsid: string): void {
    this.assertMethod(nsid)
    this.assertRead('*')
  }

  assertRead(collection: string): void {
    if (!isInScope(this.collections, collection)) throw scopeMissing(`repo:${collection}`)
  }

  assertWrite(collection: string, action: WriteAction): void {
    if (!this.#repo.some((permission) => permission.matches({ collection, action }))) {
      throw scopeMissing(`repo:${collection}?action=${action}`)
    }
  }

  assertShare(collection: string): void {
    this.assertWrite(collection, 'update')
  }

  // The write's own action covers its grantees.
  assertShareOnWrite(): void {}

  assertUpload(...types: string[]): void {
    if (!types.some((mime) => this.#blob.some((permission) => permission.matches({ mime })))) {
      throw scopeMissing(`blob:${types[0]}`)
    }
  }
}
