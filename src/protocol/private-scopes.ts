// Markers are `rpc:` scopes that name no real method, so they give nothing on a PDS's public routes.

/** Each level includes those before it. */
export const LEVELS = ['read', 'write', 'share'] as const
export type Level = (typeof LEVELS)[number]

/** Stands for every collection. */
export const ALL_COLLECTIONS = 'network.habitat.all'

const SUFFIXES = { read: '.privateRead', write: '.privateWrite', share: '.privateShare' }

// What a PDS without Pear passes on to an owner's host. It wants a scope for each.
const PROXIED: Record<Level, string[]> = {
  read: [
    'repo.getRecord',
    'repo.listRecords',
    'repo.queryRecords',
    'repo.countRecords',
    'repo.listVersions',
    'repo.getBlob',
    'repo.getBlobUrl',
    'sync.listChanges',
    'clique.getMembers',
    'clique.isMember',
    'clique.listCliques',
    'server.describeServer',
  ],
  write: [
    'repo.createRecord',
    'repo.putRecord',
    'repo.patchRecord',
    'repo.deleteRecord',
    'repo.applyWrites',
    'repo.restoreVersion',
    'repo.uploadBlob',
    'sync.pushWrites',
    'clique.describeInvite',
    'clique.acceptInvite',
    'clique.leaveClique',
  ],
  share: [
    'clique.addMembers',
    'clique.removeMembers',
    'clique.createInvite',
    'clique.listInvites',
    'clique.revokeInvite',
  ],
}

/** Each is a list of NSIDs. `*` means every collection. */
export type PrivateScopeRequest = Partial<Record<Level, string[]>>

export function markerOf(collection: string, level: Level): string {
  return `${collection === '*' ? ALL_COLLECTIONS : collection}${SUFFIXES[level]}`
}

export function parseMarker(nsid: string): { collection: string; level: Level } | undefined {
  const level = LEVELS.find((one) => nsid.endsWith(SUFFIXES[one]))
  return level && { collection: nsid.slice(0, -SUFFIXES[level].length), level }
}

/** The shortest OAuth scope string for these private collections, on a PDS with Pear or without. */
export function privateScopeFor(request: PrivateScopeRequest): string {
  for (const [level, collections = []] of Object.entries(request)) {
    if (!LEVELS.includes(level as Level))
      throw new TypeError(`Expected read, write or share, not ${level}`)
    if (!Array.isArray(collections)) throw new TypeError(`${level} must be a list of collections`)
    const bad = collections.find((nsid) => !/^(\*|[a-z][a-z\d-]*(\.[a-z\d-]+){2,})$/i.test(nsid))
    if (bad !== undefined) throw new TypeError(`${bad} is not the NSID of a collection`)
  }
  const covered = new Set<string>()
  const names: string[] = []
  for (const level of [...LEVELS].reverse()) {
    const asked = (request[level] ?? []).map((nsid) => (nsid === '*' ? ALL_COLLECTIONS : nsid))
    for (const collection of asked.includes(ALL_COLLECTIONS) ? [ALL_COLLECTIONS] : asked) {
      if (!covered.has(collection) && !covered.has(ALL_COLLECTIONS))
        names.push(markerOf(collection, level))
      covered.add(collection)
    }
    if (covered.size > 0) names.push(...PROXIED[level].map((method) => `network.habitat.${method}`))
  }
  if (names.length === 0) throw new TypeError('Name at least one collection')
  return `atproto rpc?${names
    .sort()
    .map((name) => `lxm=${name}&`)
    .join('')}aud=*`
}
