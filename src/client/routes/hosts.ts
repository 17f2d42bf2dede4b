import * as calls from '../../../codegen/calls.js'
import { audienceOf } from '../../protocol/direct.js'
import { parseAnswer } from '../answers.js'
import { PearError, isPearError } from '../errors.js'
import type { PearClientOptions } from '../options.js'
import { type InTurn, takingTurns } from '../timing.js'
import { DIRECT_TIMEOUT_MS, PROBE_MS, RECHECK_MS } from '../tuning.js'
import { DESCRIBE, type Description } from './description.js'
import { HeldRequests } from './held-requests.js'
import { HostLink, type Issued, type SessionSource } from './host-link.js'
import { Locator } from './locator.js'
import { Markers } from './markers.js'
import { OWN_HOST, type Pds } from './pds.js'
import { type Read, type Request, nsidOf, sendRequest, textOf } from './request.js'

/** The hosts that one account's client talks to itself, each through one link. */
export class Hosts {
  readonly markers: Markers
  readonly locator: Locator
  /** For looks at the user's homes, and the last of them. */
  readonly inTurn: InTurn = takingTurns()
  discovered?: { start: number; end: number; owners: string; found: object }
  /** The last refusal to keep the owners whose cliques the user has joined. */
  joinedRefusal?: { until: number; error: unknown }
  /** The keys of the homes whose creation has failed, for a retry. */
  readonly creations = new Map<string, string>()
  readonly #links = new Map<string, HostLink>()
  readonly #held = new Map<string, HeldRequests>()
  readonly #descriptions = new Map<string, { at: number; found: Promise<Description> }>()

  constructor(
    readonly did: string,
    readonly pds: Pds,
    private readonly options: PearClientOptions,
  ) {
    this.markers = new Markers(did, pds)
    this.locator = new Locator(pds, options)
  }

  /** To the user's own host, if that runs a Pear with a socket. */
  async own(): Promise<HostLink | undefined> {
    if (this.pds.runsPear !== undefined && this.pds.runsPear !== 'yes') return undefined
    const { origin, features } = (await this.pds.describe(OWN_HOST)) ?? {}
    if (!origin || !features?.includes('direct')) return undefined
    return this.#link(origin, {
      generation: () => 0,
      issue: async () => {
        const request = { as: this.did, json: {}, timeoutMs: PROBE_MS }
        const text = await this.pds.send(nsidOf(calls.createSession), request, textOf, OWN_HOST)
        const issued = parseAnswer(calls.createSession, text)
        if (issued.origin === origin) return issued
        // The user has moved, and their new host's session must not go to the old one.
        this.pds.forget(OWN_HOST)
        throw new NoDirectRoute()
      },
    })
  }

  /** To the owner's host, if that is another, and the client may and can talk to it. */
  async of(owner: string): Promise<HostLink | undefined> {
    const origin = await this.originOf(owner)
    if (!origin) return undefined
    if (this.pds.runsPear === 'yes') {
      const own = await this.own()
      // Other hosts take no marker tokens from an earlier release's accounts.
      if (!own || own.origin === origin) return undefined
    }
    return this.at(origin)
  }

  /** To any host with the direct route, be it the user's own. */
  async at(origin: string): Promise<HostLink> {
    const own = await this.own()
    if (own?.origin === origin) return own
    return this.#link(origin, {
      generation: () => this.markers.generation,
      issue: () => this.#exchangeTokens(origin),
    })
  }

  /** Undefined if that is not known, and null if the owner's DID has been retired. */
  async originOf(owner: string, isInDoubt = false): Promise<string | null | undefined> {
    if (this.options.direct === false || owner === this.did) return undefined
    return this.locator.originOf(owner, isInDoubt)
  }

  /** Rejects if the host is down. One that cannot be talked to directly is asked again after a while. */
  async describe(origin: string): Promise<Description> {
    const known = this.#descriptions.get(origin)
    if (known) {
      const found = await known.found
      if (found.features?.includes('direct') || Date.now() - known.at < RECHECK_MS) return found
    }
    const found = this.#send(origin, nsidOf(DESCRIBE), { timeoutMs: DIRECT_TIMEOUT_MS }, textOf)
      .then((text) => parseAnswer(DESCRIBE, text))
      .catch((error): Description => {
        if (error instanceof PearError && [400, 401, 404, 501].includes(error.status))
          return { limits: {} }
        this.#descriptions.delete(origin)
        throw error
      })
    this.#descriptions.set(origin, { at: Date.now(), found })
    return found
  }

  /** A plain request under the link's session. */
  async send<T>(link: HostLink, nsid: string, request: Request, read: Read<T>): Promise<T> {
    const send = async (): Promise<T> => {
      const authorization = `Bearer ${await link.token()}`
      // The session is this account's, whoever is signed in by now.
      for (const did of [this.did, request.as]) this.pds.assertUser(did)
      return this.#send(link.origin, nsid, request, read, { authorization })
    }
    return send().catch((error) => {
      if (!isPearError(error, 'InvalidSession')) throw error
      link.forgetSession()
      return send()
    })
  }

  heldRequests(host: string): HeldRequests {
    if (!this.#held.has(host)) this.#held.set(host, new HeldRequests())
    return this.#held.get(host)!
  }

  wake(hasNetworkChanged = false): void {
    this.discovered = undefined
    for (const held of this.#held.values()) held.wake()
    for (const link of this.#links.values()) link.wake(hasNetworkChanged)
  }

  closeIdle(): void {
    for (const link of this.#links.values()) link.closeIdle()
  }

  close(): void {
    for (const link of this.#links.values()) link.close()
  }

  #link(origin: string, source: SessionSource): HostLink {
    const endHeldRequests = (): void => this.#held.forEach((held) => held.endAll())
    const link =
      this.#links.get(origin) ?? new HostLink(origin, source, this.options, endHeldRequests)
    this.#links.set(origin, link)
    return link
  }

  async #exchangeTokens(origin: string): Promise<Issued> {
    // First, since a PDS without Pear would pass the tokens on to its AppView.
    if (!(await this.describe(origin)).features?.includes('direct')) throw new NoDirectRoute()
    // From the origin that gets the tokens, and never from what a host says of itself.
    const tokens = await this.markers.tokensFor(audienceOf(origin))
    if (tokens.length === 0) throw new NoDirectRoute()
    const request = { json: { tokens }, timeoutMs: PROBE_MS }
    try {
      const text = await this.#send(origin, nsidOf(calls.exchangeTokens), request, textOf)
      return parseAnswer(calls.exchangeTokens, text)
    } catch (error) {
      this.#descriptions.delete(origin)
      // Its refusal is no verdict on a call, and says nothing of the user's own session.
      throw error instanceof PearError && error.status < 429 ? new NoDirectRoute() : error
    }
  }

  #send<T>(
    origin: string,
    nsid: string,
    request: Request,
    read: Read<T>,
    headers?: Record<string, string>,
  ): Promise<T> {
    const { fetch = globalThis.fetch } = this.options
    // A redirect would carry a token to an origin that it is not for.
    const atOrigin = (path: string, init: RequestInit): Promise<Response> =>
      fetch(origin + path, { ...init, redirect: 'error' })
    return sendRequest(atOrigin, nsid, request, read, headers)
  }
}

/** The host is up, but gives this client no session. */
export class NoDirectRoute extends Error {}
