import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import { parseCollection } from '../../formats/identifiers.js'

export interface HomeDetails {
  name?: string
  collections: string[]
  isOwn: boolean
}

const MOST_COLLECTIONS = 100

export function parseHomeCollections({ scopes }: Caller, given: string[]): string[] {
  const collections = [...new Set(given.map(parseCollection))]
  if (collections.length === 0 || collections.length > MOST_COLLECTIONS)
    throw invalid(`A home is made for 1 to ${MOST_COLLECTIONS} collections`)
  for (const collection of collections) scopes.assertShare(collection)
  return collections
}

/** For a home that is made, or that moves here. */
export function parseHomeDetails(
  caller: Caller,
  { name, collections = [], own = false }: { name?: string; collections?: string[]; own?: boolean },
): HomeDetails {
  return { name, isOwn: own, collections: own ? [] : parseHomeCollections(caller, collections) }
}
