import { ALL_COLLECTIONS, LEVELS, type Level, markerOf } from '../../../protocol/private-scopes.js'
import { type Scopes, scopeMissing } from './scopes.js'

// A method that is not here, such as muting, reaches every collection and takes the top level in all.
const METHODS: Record<Level, string[]> = {
  read: [
    'repo.getRecord',
    'repo.listRecords',
    'repo.queryRecords',
    'repo.countRecords',
    'repo.listVersions',
    'repo.getBlob',
    'repo.getBlobUrl',
    'repo.describeRepo',
    'repo.exportRepo',
    'sync.listChanges',
    'inbox.listShares',
    'permissions.listPermissions',
    'permissions.checkPermission',
    'permissions.listAccessLog',
    'clique.listCliques',
    'clique.getMembers',
    'clique.isMember',
  ],
  write: [
    'repo.createRecord',
    'repo.putRecord',
    'repo.deleteRecord',
    'repo.applyWrites',
    'repo.uploadBlob',
    'repo.patchRecord',
    'repo.restoreVersion',
    'repo.configureCollection',
    'sync.pushWrites',
    'clique.describeInvite',
    'clique.acceptInvite',
    'clique.leaveClique',
  ],
  share: [
    'repo.purgeVersions',
    'permissions.addPermission',
    'permissions.removePermission',
    'clique.createClique',
    'clique.deleteClique',
    'clique.addMembers',
    'clique.removeMembers',
    'clique.updateClique',
    'clique.createInvite',
    'clique.listInvites',
    'clique.revokeInvite',
  ],
}

export const LEVEL_OF_METHOD = new Map<string, Level>(
  LEVELS.flatMap((level) =>
    METHODS[level].map((name) => [`network.habitat.${name}`, level] as const),
  ),
)

/** The scopes of `privateScopeFor`: a level in each private collection. */
export class MarkerScopes implements Scopes {
  readonly collections?: string[]
  readonly writeCollections?: string[]
  readonly cliqueCollections?: string[]
  readonly text: string

  constructor(
    private readonly markers: { collection: string; level: Level }[],
    readonly app: string,
  ) {
    const reached = (needed: Level): string[] | undefined => {
      const names = markers.flatMap(({ collection, level }) =>
        reaches(level, needed) ? collection : [],
      )
      return names.includes(ALL_COLLECTIONS) ? undefined : [...new Set(names)]
    }
    this.text = markers
      .map(({ collection, level }) => `rpc:${markerOf(collection, level)}?aud=*`)
      .join(' ')
    this.collections = reached('read')
    this.writeCollections = reached('write')
    this.cliqueCollections = this.collections
  }

  assertMethod(nsid: string): void {
    const level = LEVEL_OF_METHOD.get(nsid)
    if (!level) return this.#assert('*', 'share')
    if (!this.markers.some((marker) => reaches(marker.level, level)))
      this.#assert('<collection>', level)
  }

  assertServiceToken(nsid: string): void {
    this.#assert('*', LEVEL_OF_METHOD.get(nsid) ?? 'share')
  }

  assertRead(collection: string): void {
    this.#assert(collection, 'read')
  }

  assertWrite(collection: string): void {
    this.#assert(collection, 'write')
  }

  assertShare(collection: string): void {
    this.#assert(collection, 'share')
  }

  assertShareOnWrite(collection: string): void {
    this.#assert(collection, 'share')
  }

  // Whoever may call uploadBlob may upload any type.
  assertUpload(): void {}

  #assert(collection: string, level: Level): void {
    const isHeld = this.markers.some(
      (marker) =>
        [collection, ALL_COLLECTIONS].includes(marker.collection) && reaches(marker.level, level),
    )
    if (!isHeld) throw scopeMissing(`rpc:${markerOf(collection, level)}?aud=*`)
  }
}

function reaches(held: Level, needed: Level): boolean {
  return LEVELS.indexOf(held) >= LEVELS.indexOf(needed)
}
