import type { Feature } from '../../protocol/features.js'
import { parseAnswer } from '../answers.js'
import {
  PearError,
  SignedOut,
  isPearError,
  isScopeError,
  isSessionError,
  signedOut,
  upstreamFailure,
} from '../errors.js'
import type { AgentLike } from '../options.js'
import { PROBE_MS, RECHECK_MS } from '../tuning.js'
import { DESCRIBE, type Description } from './description.js'
import { type Read, type Request, nsidOf, sendRequest, textOf } from './request.js'

// Pear ignores this header. A PDS without Pear chokes on it, instead of forwarding to its AppView.
export const OWN_HOST = '#do-not-forward'

interface Probe {
  at: number
  /** Undefined for a host without Pear. */
  description: Promise<Description | undefined>
}

/** The user's own PDS: the calls that it answers, and those that it passes on to an owner's host. */
export class Pds {
  /** Its address, once it has answered, if the agent lets that be seen. */
  url?: string
  /** What its last answer said of Pear. `probably not` is from a PDS that fails where others refuse. */
  runsPear?: 'yes' | 'no' | 'probably not'
  /** By the value of `atproto-proxy`. */
  readonly #probes = new Map<string, Probe>()

  constructor(readonly agent: AgentLike) {}

  get user(): string {
    const { did } = this.agent
    if (!did) throw signedOut('AuthMissing', 'The agent is not signed in')
    return did
  }

  assertUser(did?: string): void {
    if (did && this.user !== did) throw signedOut('AuthMissing', 'Another account is signed in')
  }

  /** The host behind `proxy`, or undefined if it has no Pear. One that lacks what is needed is asked again later. */
  async describe(proxy: string, needs?: Feature | false): Promise<Description | undefined> {
    const known = this.#probes.get(proxy)
    if (known) {
      const found = await known.description
      const isEnough = needs ? found?.features?.includes(needs) : found
      if (isEnough || Date.now() - known.at < RECHECK_MS) return found
      if (this.#probes.get(proxy) !== known) return this.describe(proxy, needs)
    }
    const description = proxy === OWN_HOST ? this.#probeOwnHost() : this.#probeOwner(proxy)
    this.#probes.set(proxy, { at: Date.now(), description })
    description.catch(() => this.#probes.delete(proxy))
    return description
  }

  async hasPear(): Promise<boolean> {
    return !!(await this.describe(OWN_HOST))
  }

  forget(proxy: string): void {
    this.#probes.delete(proxy)
  }

  /** One of the PDS's own queries. `shape` is as in answers.ts. */
  async query<T>(method: string, shape: object, request: Request = {}): Promise<T> {
    const text = await this.send(`com.atproto.${method}`, request, textOf)
    return parseAnswer<T>([method, shape], text)
  }

  async send<T>(nsid: string, request: Request, read: Read<T>, proxy?: string): Promise<T> {
    this.assertUser(request.as)
    const headers: Record<string, string> = proxy ? { 'atproto-proxy': proxy } : {}
    try {
      return await sendRequest(this.#fetch, nsid, request, read, headers)
    } catch (error) {
      if (error instanceof SignedOut || !isSessionError(error) || !this.agent.did) throw error
      if (!proxy || proxy === OWN_HOST) throw signedOut(error.error, error.message, error.status)
      // The words are the same if the owner's host refused the proxy. This throws if the session is over.
      await this.query('server.getSession', { did: 'string' })
      throw new TurnedAway()
    }
  }

  readonly #fetch = async (path: string, init: RequestInit): Promise<Response> => {
    const response = await this.agent.fetchHandler(path, init).catch((error) => {
      // The OAuth client's errors for a session that is over name its account in `sub`.
      throw error?.sub ? signedOut('ExpiredToken', error.message) : error
    })
    // After a redirect it would be a captive portal's.
    if (response.url && !response.redirected) this.url = response.url
    return response
  }

  async #ask(proxy: string): Promise<Description> {
    const text = await this.send(nsidOf(DESCRIBE), { timeoutMs: PROBE_MS }, textOf, proxy)
    return parseAnswer(DESCRIBE, text)
  }

  async #probeOwnHost(isRetry = false): Promise<Description | undefined> {
    try {
      const description = await this.#ask(OWN_HOST)
      this.runsPear = 'yes'
      return description
    } catch (error) {
      // Pear takes no scope for this call, so only a PDS that would forward it asks for one.
      if (isUnknownMethod(error) || isPearError(error, 'InvalidRequest') || isScopeError(error)) {
        this.runsPear = 'no'
        return undefined
      }
      if (!(error instanceof PearError) || ![400, 404, 500, 501].includes(error.status)) throw error
      if (isSessionError(error)) throw error
      if (isRetry) {
        this.runsPear = 'probably not'
        return undefined
      }
      // Some PDSes crash on the header. It is no outage if the PDS answers otherwise, and then fails again.
      await this.query('server.describeServer', { did: 'string' }, { timeoutMs: PROBE_MS })
      return this.#probeOwnHost(true)
    }
  }

  async #probeOwner(proxy: string, isRetry = false): Promise<Description | undefined> {
    try {
      return await this.#ask(proxy)
    } catch (error) {
      // Once can be a token that was being renewed. Pear never turns this call away.
      if (error instanceof TurnedAway) return isRetry ? undefined : this.#probeOwner(proxy, true)
      // A proxy gives this name also to a DID that it could not look up, which is an outage.
      const hasNoService =
        isPearError(error, 'InvalidRequest') && /no service configured/i.test(error.message)
      if (hasNoService || isUnknownMethod(error)) return undefined
      throw error
    }
  }
}

/** A forwarded call came back unauthenticated, though the user's session works. */
export class TurnedAway extends PearError {
  constructor() {
    const { status, error, message } = upstreamFailure('The call did not get through your PDS')
    super(status, error, message)
  }
}

function isUnknownMethod(error: unknown): boolean {
  return isPearError(error, 'HostWithoutPear', 'MethodNotImplemented', 'XRPCNotSupported')
}
