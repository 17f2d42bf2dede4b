import { LEVELS, type Level, rowOf } from '../../../protocol/methods.js'
import { ALL_COLLECTIONS, markerOf, parseMarker } from '../../../protocol/private-scopes.js'
import { type Scopes, scopeMissing } from './scopes.js'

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
    const level = rowOf(nsid)?.level ?? 'all'
    if (level === 'all') return this.#assert('*', 'share')
    if (!this.markers.some((marker) => reaches(marker.level, level)))
      this.#assert('<collection>', level)
  }

  assertServiceToken(nsid: string): void {
    const marker = parseMarker(nsid)
    if (marker) return this.#assert(marker.collection, marker.level)
    const level = rowOf(nsid)?.level ?? 'all'
    this.#assert('*', level === 'all' ? 'share' : level)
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
