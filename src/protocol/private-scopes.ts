// Markers are `rpc:` scopes that name no real method, so they give nothing on a PDS's public routes.
import { LEVELS, type Level, METHOD_ROWS, NSID_PREFIX, isForwarded } from './methods.js'

/** Stands for every collection. */
export const ALL_COLLECTIONS = 'network.habitat.all'

const DESCRIBE_SERVER = `${NSID_PREFIX}server.describeServer`
const SUFFIXES = { read: '.privateRead', write: '.privateWrite', share: '.privateShare' }

/** What a PDS without Pear passes on to an owner's host. It wants a scope for each, even one that anyone may call. */
function proxiedAt(level: Level): string[] {
  return Object.entries(METHOD_ROWS)
    .filter(([, row]) =>
      row.access === 'anyone' ? level === 'read' : isForwarded(row) && row.level === level,
    )
    .map(([name]) => NSID_PREFIX + name)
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

/**
 * The OAuth scope string for these private collections, on any PDS. Each marker is a scope of its own,
 * since some PDSes keep only the first `lxm` of one. The methods after them serve where the direct route cannot.
 */
export function markerScopeFor(request: PrivateScopeRequest): string {
  const names = namesFor(request)
  const isNeeded = (name: string): boolean => name === DESCRIBE_SERVER || !!parseMarker(name)
  const needed = names.filter(isNeeded).map((name) => `rpc:${name}?aud=*`)
  return ['atproto', ...needed, oneScope(names.filter((name) => !isNeeded(name)))].join(' ')
}

/** As `markerScopeFor`, in a single scope. Apps have this very text in their client metadata, so it cannot change. */
export function privateScopeFor(request: PrivateScopeRequest): string {
  return `atproto ${oneScope(namesFor(request))}`
}

function oneScope(names: string[]): string {
  return `rpc?${names.map((name) => `lxm=${name}&`).join('')}aud=*`
}

function namesFor(request: PrivateScopeRequest): string[] {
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
    if (covered.size > 0) names.push(...proxiedAt(level))
  }
  if (names.length === 0) throw new TypeError('Name at least one collection')
  return names.sort()
}
