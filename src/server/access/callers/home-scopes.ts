import type { XRPCError } from '@atproto/xrpc-server'
import { invalid } from '../../errors.js'
import { type Scopes, type WriteAction, isInScope } from './scopes.js'

/** What a steward's app may do in a group's home: what it may anywhere, within the home's collections. */
export class HomeScopes implements Scopes {
  readonly collections?: string[]
  readonly writeCollections?: string[]
  readonly cliqueCollections?: string[]
  readonly app?: string

  constructor(
    private readonly held: Scopes,
    private readonly ofHome: string[],
  ) {
    // An app that reaches all of a home's collections is not confined there.
    const within = (reached?: string[]): string[] | undefined => {
      const common = ofHome.filter((nsid) => isInScope(reached, nsid))
      return common.length === ofHome.length ? undefined : common
    }
    this.collections = within(held.collections)
    this.writeCollections = within(held.writeCollections)
    this.cliqueCollections = this.collections
    this.app = held.app
  }

  assertMethod(nsid: string): void {
    this.held.assertMethod(nsid)
  }

  assertServiceToken(): void {
    throw invalid('A home gives out no tokens')
  }

  assertRead(collection: string): void {
    for (const nsid of this.#named(collection)) this.held.assertRead(nsid)
  }

  assertWrite(collection: string, action: WriteAction): void {
    for (const nsid of this.#named(collection)) this.held.assertWrite(nsid, action)
  }

  assertShare(collection: string): void {
    for (const nsid of this.#named(collection)) this.held.assertShare(nsid)
  }

  assertShareOnWrite(collection: string): void {
    this.assertShare(collection)
  }

  /** An app that may only read here must not fill the home with blobs. */
  assertUpload(): void {
    if (this.writeCollections?.length === 0) this.assertWrite('*', 'create')
  }

  #named(collection: string): string[] {
    if (collection === '*') return this.ofHome
    if (this.ofHome.includes(collection)) return [collection]
    throw notInHome(collection)
  }
}

function notInHome(collection: string): XRPCError {
  return invalid(
    `This home was not made for ${collection}. A steward can add it, with updateHome`,
    'CollectionNotInHome',
  )
}
