import type { Readable } from 'node:stream'
import type { Caller } from '../../access/callers/caller.js'
import { withinScope } from '../../access/callers/scopes.js'
import type { ByteRange } from '../../host/blob-storage.js'
import type { BlobKey } from './blob-rows.js'

export interface BlobQuery extends BlobKey {
  /** Count only references from these collections. */
  collections?: string[]
}

/** A blob that has passed the access rule. */
export interface ReadableBlob {
  cid: string
  mimeType: string
  size: number
  open(range?: ByteRange): Promise<Readable>
}

export interface BlobLink {
  url: string
  expiresAt: string
}

/** Narrows a query to the collections that the caller's app may touch. */
export function confineQuery({ scopes }: Caller, query: BlobQuery): BlobQuery {
  return { ...query, collections: withinScope(scopes.collections, query.collections) }
}
