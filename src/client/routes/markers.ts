import { LEVELS } from '../../protocol/methods.js'
import { ALL_COLLECTIONS, markerOf, parseMarker } from '../../protocol/private-scopes.js'
import { isScopeError } from '../errors.js'
import { PROBE_MS, RECHECK_MS } from '../tuning.js'
import type { Pds } from './pds.js'

const MOST_TOKENS = 100
const HIGHEST_FIRST = [...LEVELS].reverse()

/**
 * Gets tokens for the app's markers from the user's PDS. An OAuth session says which markers the app
 * holds. Otherwise the client tries each level, for every collection that it has been asked about.
 */
export class Markers {
  /** Rises when a new session could open more than the last. */
  generation = 0
  /** Whether the tokens cover all that the app may do, and not just the collections that were noted. */
  isComplete = false
  /** Those that were noted. */
  readonly collections = new Set<string>()
  readonly #refused = new Set<string>()
  #refusedSince = Date.now()

  constructor(
    private readonly did: string,
    private readonly pds: Pds,
  ) {}

  note(collection: string): void {
    if (this.collections.has(collection)) return
    this.collections.add(collection)
    if (!this.isComplete) this.generation++
  }

  /** After a refusal for want of a scope. The user may have signed in again, with more. */
  doubt(): void {
    if (Date.now() - this.#refusedSince < RECHECK_MS) return
    this.#refusedSince = Date.now()
    this.#refused.clear()
    this.generation++
  }

  /** For each collection, one for the highest marker that the app holds. */
  async tokensFor(audience: string): Promise<string[]> {
    const granted = await this.#granted()
    const candidates = (collection: string, levels: typeof HIGHEST_FIRST): string[] =>
      levels
        .map((level) => markerOf(collection, level))
        .filter((marker) => !this.#refused.has(marker) && (granted?.has(marker) ?? true))

    const forAll = await this.#first(audience, candidates(ALL_COLLECTIONS, HIGHEST_FIRST))
    const level = forAll && parseMarker(forAll.marker)!.level
    const higher = level ? HIGHEST_FIRST.slice(0, HIGHEST_FIRST.indexOf(level)) : HIGHEST_FIRST
    const collections = new Set(this.collections)
    for (const marker of granted ?? []) collections.add(parseMarker(marker)!.collection)
    collections.delete(ALL_COLLECTIONS)
    const each = await Promise.all(
      [...collections].map((collection) => this.#first(audience, candidates(collection, higher))),
    )
    const tokens = [forAll, ...each].flatMap((one) => one?.token ?? [])
    this.isComplete = (granted !== undefined || level === 'share') && tokens.length <= MOST_TOKENS
    return tokens.slice(0, MOST_TOKENS)
  }

  /** The collections that the app's markers name. Undefined if it has one for all, or does not say. */
  async confinement(): Promise<string[] | undefined> {
    const named = [...((await this.#granted()) ?? [])].map((one) => parseMarker(one)!.collection)
    const collections = [...new Set(named)]
    const isConfined = collections.length > 0 && !collections.includes(ALL_COLLECTIONS)
    return isConfined && collections.length <= MOST_TOKENS ? collections : undefined
  }

  async #granted(): Promise<Set<string> | undefined> {
    const info = await this.pds.agent.getTokenInfo?.(false).catch(() => undefined)
    const markers = (info?.scope ?? '').split(/[\s?&=:]/).filter(parseMarker)
    return markers.length > 0 ? new Set(markers) : undefined
  }

  async #first(
    aud: string,
    markers: string[],
  ): Promise<{ marker: string; token: string } | undefined> {
    for (const marker of markers) {
      const request = { as: this.did, params: { aud, lxm: marker }, timeoutMs: PROBE_MS }
      try {
        const shape = { token: 'string' }
        const { token } = await this.pds.query<typeof shape>(
          'server.getServiceAuth',
          shape,
          request,
        )
        return { marker, token }
      } catch (error) {
        if (!isScopeError(error)) throw error
        this.#refused.add(marker)
      }
    }
    return undefined
  }
}
