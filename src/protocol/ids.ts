export interface RecordKey {
  owner: string
  collection: string
  rkey: string
}

export type Grantee =
  | { $type: 'network.habitat.grantee#didGrantee'; did: string; expiresAt?: string }
  | { $type: 'network.habitat.grantee#clique'; clique: string; expiresAt?: string }
  | { $type: 'network.habitat.grantee#anyone'; expiresAt?: string }

/** The id of the grantee that stands for every signed-in account. */
export const ANYONE = 'anyone'

/** No record can be in it. A client queues a new clique as if it were one. */
export const CLIQUE_COLLECTION = 'network.habitat.clique'

export function collectionUri(owner: string, collection: string): string {
  return `habitat://${owner}/${collection}`
}

export function recordUri({ owner, collection, rkey }: RecordKey): string {
  return `${collectionUri(owner, collection)}/${rkey}`
}

export function splitRecordUri(uri: string): RecordKey | undefined {
  const [, owner, collection, rkey] = /^habitat:\/\/([^/]+)\/([^/]+)\/([^/]+)$/.exec(uri) ?? []
  return owner && collection && rkey ? { owner, collection, rkey } : undefined
}

export function isClique(grantee: string): boolean {
  return grantee.startsWith('clique:')
}

export function cliqueOwner(clique: string): string {
  return clique.slice('clique:'.length, clique.indexOf('/'))
}

/** Turns a DID, a clique id or `ANYONE` into the union that the lexicons use. */
export function toGrantee(id: string): Grantee {
  if (id === ANYONE) return { $type: 'network.habitat.grantee#anyone' }
  return isClique(id)
    ? { $type: 'network.habitat.grantee#clique', clique: id }
    : { $type: 'network.habitat.grantee#didGrantee', did: id }
}
