import type { PearClientOptions } from '../options.js'
import { withDeadline } from '../timing.js'
import { DIRECT_TIMEOUT_MS } from '../tuning.js'
import { OWN_HOST, type Pds } from './pds.js'

interface Location {
  at: number
  /** Undefined if it cannot be found out, and null if the DID has been retired. */
  origin: Promise<string | null | undefined>
}

interface DidDocument {
  id: string
  alsoKnownAs?: string[]
  service: { id: string; serviceEndpoint: string }[]
}

const PLC_URL = 'https://plc.directory'
const REUSE_MS = 3_600_000
const UNKNOWN_REUSE_MS = 30_000
const DOUBT_MS = 10_000
const LOOPBACK = /^https?:\/\/(localhost|127(\.\d+){3}|\[::1\])(:\d+)?(\/|$)/

export function isLoopback(url: string): boolean {
  return LOOPBACK.test(url)
}

/** Finds the host of an owner. It reads DID documents itself, since a PDS can keep an old one for a day. */
export class Locator {
  /** The DIDs that have been seen to name a handle. */
  readonly accounts = new Set<string>()
  readonly #locations = new Map<string, Location>()
  readonly #confirming = new Map<string, Promise<string | null | undefined>>()
  #plcUrl?: string

  constructor(
    private readonly pds: Pds,
    private readonly options: PearClientOptions,
  ) {}

  /** With `isInDoubt`, as after a failure of the host, it looks again unless it has only just done so. */
  async originOf(did: string, isInDoubt = false): Promise<string | null | undefined> {
    const known = this.#locations.get(did)
    const before = await known?.origin
    const reuseMs = isInDoubt ? DOUBT_MS : before ? REUSE_MS : UNKNOWN_REUSE_MS
    if (known && Date.now() - known.at < reuseMs) return before
    if (this.#locations.get(did) !== known) return this.originOf(did)
    // While the directory is away, the owner is taken to be where they were.
    const origin = this.#find(did, isInDoubt).catch(() => before)
    this.#locations.set(did, { at: Date.now(), origin })
    return origin
  }

  /** By a DID document that is fetched now, where there is a directory to ask. Rejects if that fails. */
  confirmedOriginOf(did: string): Promise<string | null | undefined> {
    const confirm = async (): Promise<string | null | undefined> => {
      const origin = await (this.#plcUrl ? this.#resolve(did) : this.#find(did, true))
      this.#locations.set(did, { at: Date.now(), origin: Promise.resolve(origin) })
      return origin
    }
    const found = this.#confirming.get(did) ?? confirm().finally(() => this.#confirming.delete(did))
    this.#confirming.set(did, found)
    return found
  }

  async #find(did: string, isInDoubt: boolean): Promise<string | null | undefined> {
    const own = await this.pds.describe(OWN_HOST)
    const isPublic = this.pds.url !== undefined && !this.#isLocal
    this.#plcUrl ??= this.options.plcUrl ?? own?.plcUrl ?? (isPublic ? PLC_URL : undefined)
    if (own) return this.#resolve(did)
    const resolved = await this.#resolve(did).catch(() => undefined)
    if (resolved !== undefined) return resolved

    // The host that the proxy reaches may name any origin. That is safe, since a token is for one origin.
    const proxy = `${did}#atproto_pds`
    if (isInDoubt) this.pds.forget(proxy)
    const described = await this.pds.describe(proxy)
    // A network on this machine has a directory of its own, which only its hosts know.
    if (this.#isLocal) this.#plcUrl ??= this.#allowed(described?.plcUrl)
    const latest = this.#isLocal ? await this.#resolve(did).catch(() => undefined) : undefined
    return latest === undefined ? this.#allowed(described?.origin) : latest
  }

  async #resolve(did: string): Promise<string | null | undefined> {
    const site = did.startsWith('did:web:') && decodeURIComponent(did.slice('did:web:'.length))
    const base = site
      ? this.#allowed(`${this.#isLocal ? 'http' : 'https'}://${site}`)
      : this.#plcUrl
    if (!base) return undefined
    const url = `${base.replace(/\/$/, '')}/${site ? '.well-known/did.json' : did}`
    const { fetch = globalThis.fetch } = this.options
    return withDeadline(DIRECT_TIMEOUT_MS, undefined, async (signal) => {
      const response = await fetch(url, { signal, cache: 'no-cache' })
      if (response.status === 410 && !site) return null
      const { id, alsoKnownAs, service }: DidDocument = await response.json()
      if (id !== did) throw new Error('The DID cannot be resolved')
      if (alsoKnownAs?.length) this.accounts.add(did)
      const pds = service.find((one) => one.id.replace(did, '') === '#atproto_pds')
      return this.#allowed(pds?.serviceEndpoint)
    })
  }

  get #isLocal(): boolean {
    return LOOPBACK.test(this.pds.url ?? '')
  }

  /** The origin of a URL that is safe to call: on this machine if the user's PDS is, and otherwise HTTPS elsewhere. */
  #allowed(url?: string): string | undefined {
    const origin = /^https?:\/\/[\w.[\]:-]+(?=\/|$)/.exec(url ?? '')?.[0].toLowerCase()
    if (!origin || LOOPBACK.test(origin) !== this.#isLocal) return undefined
    return this.#isLocal || origin.startsWith('https:') ? origin.replace(/:443$/, '') : undefined
  }
}
