import { BlobPermission, RepoPermission } from '@atproto/oauth-scopes'
import { rowOf } from '../../../protocol/methods.js'
import { parseMarker } from '../../../protocol/private-scopes.js'
import { type Scopes, type WriteAction, isInScope, scopeMissing } from './scopes.js'

/** The scopes of `scopeFor`: `rpc:` for each method, and `repo:` for each collection. */
export class RepoScopes implements Scopes {
  readonly collections?: string[]
  readonly writeCollections?: string[]
  readonly text: string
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
    this.writeCollections = this.collections
    this.text = ['atproto', ...this.#repo, ...this.#blob].join(' ')
  }

  assertMethod(nsid: string): void {
    // It shows nothing that several calls of listChanges would not.
    if (
      this.methods.includes(nsid.replace(/(\.listChanges)Together$/, '$1')) ||
      this.methods.includes(nsid)
    )
      return
    const error = scopeMissing(`rpc:${nsid}?aud=*`)
    error.errorMessage += ', or for a marker such as "rpc:<collection>.privateRead?aud=*"'
    throw error
  }

  assertServiceToken(nsid: string): void {
    if (parseMarker(nsid)) throw scopeMissing(`rpc:${nsid}?aud=*`)
    this.assertMethod(nsid)
    this.assertRead('*')
    if (rowOf(nsid)?.level === 'read') return
    for (const action of ['create', 'update', 'delete'] as const) this.assertWrite('*', action)
    if (nsid.endsWith('.uploadBlob')) this.assertUpload('application/octet-stream')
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
