import { type Call, describeServer } from '../../codegen/calls.js'
import { accountName } from '../protocol/account-names.js'
import type { Feature } from '../protocol/features.js'
import { parseAnswer } from './answers.js'
import {
  PearError,
  errorOf,
  invalidAnswer,
  isPearError,
  isSessionError,
  signedOut,
} from './errors.js'
import { withDeadline } from './timing.js'
import { toJson } from './values.js'

/** What the client needs of an @atproto/api `Agent` or `AtpAgent`, or an OAuth session. */
export interface AgentLike {
  readonly did?: string
  fetchHandler(path: string, init: RequestInit): Promise<Response>
}

export interface Request {
  /** Whose data it is about. On a PDS without Pear, the call goes to their host. */
  owner?: string
  /** Set if a host that lacks this feature would ignore a part of the call. */
  needs?: Feature | false
  params?: object
  json?: object
  bytes?: { body: BodyInit; type: string }
  signal?: AbortSignal
  /** How long the answer has to begin. A slow link then gets a minute for the rest. */
  timeoutMs?: number
}

// Pear ignores this header. A PDS without Pear chokes on it, instead of forwarding to its AppView.
const OWN_HOST = '#do-not-forward'
const BODY_MS = 60_000
const PROBE_MS = 20_000
const RECHECK_MS = 60_000

/** Sends calls by the route that suits the user's host. */
export class Transport {
  /** For each route, its host's features. Undefined for a host without Pear. */
  readonly #probes = new Map<string, { at: number; features: Promise<string[] | undefined> }>()

  constructor(private readonly agent: AgentLike) {}

  get did(): string {
    if (!this.agent.did) throw signedOut('AuthMissing', 'The agent is not signed in')
    return this.agent.did
  }

  async hasPear(): Promise<boolean> {
    return (await this.#features(OWN_HOST)) !== undefined
  }

  async call<Output>(method: Call<Output>, request: Request = {}): Promise<Output> {
    return parseAnswer(method, await this.open(method, request, (response) => response.text()))
  }

  async open<T>(
    [method]: Call,
    request: Request,
    read: (response: Response) => T | Promise<T>,
  ): Promise<T> {
    return this.#send(`network.habitat.${method}`, request, await this.route(request), read)
  }

  /** The `atproto-proxy` for a call. No body goes to a host that has not shown that it runs Pear. */
  async route({ owner, needs, json, bytes }: Request): Promise<string> {
    let proxy = OWN_HOST
    if (!(await this.hasPear())) {
      const did = owner && (await this.resolve(owner))
      if (!did || (did === this.did && (json || bytes))) {
        throw new PearError(
          400,
          'HostWithoutPear',
          'Your PDS does not run Pear, so it cannot keep private data',
        )
      }
      proxy = `${did}#atproto_pds`
      if (!needs && !json && !bytes) return proxy
    }
    const features = await this.#features(proxy, needs)
    if (!features) throw ownerWithoutPear()
    if (!needs || features.includes(needs)) return proxy
    throw new PearError(
      400,
      'HostTooOld',
      `${proxy === OWN_HOST ? 'Your' : "The owner's"} host runs a release of Pear that cannot do this`,
    )
  }

  async resolve(account: string): Promise<string> {
    const handle = accountName(account)
    if (/^did:/i.test(handle)) return handle
    return this.#didFrom('identity.resolveHandle', { handle })
  }

  async #didFrom(method: string, params?: object): Promise<string> {
    const answer = await this.#send(`com.atproto.${method}`, { params }, undefined, (response) =>
      response.json().catch(() => undefined),
    )
    if (typeof answer?.did !== 'string') throw invalidAnswer()
    return answer.did
  }

  async #features(proxy: string, needs?: Feature | false): Promise<string[] | undefined> {
    const known = this.#probes.get(proxy)
    const found = known && (await known.features)
    if (
      known &&
      ((found && (!needs || found.includes(needs))) || Date.now() - known.at < RECHECK_MS)
    )
      return found
    const features = this.#send(
      `network.habitat.${describeServer[0]}`,
      { timeoutMs: PROBE_MS },
      proxy,
      (response) => response.text(),
    )
      .then((text) => parseAnswer(describeServer, text).features ?? [])
      .catch((error) => {
        if (isPearError(error, 'HostWithoutPear', 'MethodNotImplemented', 'XRPCNotSupported'))
          return undefined
        // A proxy gives this name also to a DID that it could not look up, which is an outage.
        if (
          isPearError(error, 'InvalidRequest') &&
          (proxy === OWN_HOST || /no service configured/i.test(error.message))
        )
          return undefined
        this.#probes.delete(proxy)
        throw error
      })
    this.#probes.set(proxy, { at: Date.now(), features })
    return features
  }

  #send<T>(
    nsid: string,
    request: Request,
    proxy: string | undefined,
    read: (response: Response) => T | Promise<T>,
  ): Promise<T> {
    const { params = {}, json, bytes } = request
    const query = Object.entries(params)
      .flatMap(([name, value]) =>
        [value ?? []].flat().map((item) => `${name}=${encodeURIComponent(item)}`),
      )
      .join('&')
    const payload = json ? { body: JSON.stringify(toJson(json)), type: 'application/json' } : bytes
    const headers = {
      ...(proxy && { 'atproto-proxy': proxy }),
      ...(payload && { 'content-type': payload.type }),
    }
    return withDeadline(request.timeoutMs, request.signal, async (signal, extend) => {
      const init = {
        method: payload ? 'POST' : 'GET',
        headers,
        body: payload?.body,
        duplex: 'half',
        signal,
      }
      const response = await this.agent
        .fetchHandler(`/xrpc/${nsid}${query && `?${query}`}`, init)
        .catch((error) => {
          // The OAuth client's errors for a session that is over name its account in `sub`.
          throw error?.sub ? signedOut('ExpiredToken', error.message) : error
        })
      extend(BODY_MS)
      if (response.ok) return read(response)
      throw await this.#explained(await errorOf(response), proxy)
    })
  }

  async #explained(error: PearError, proxy?: string): Promise<PearError> {
    if (!isSessionError(error) || !this.agent.did) return error
    if (!proxy || proxy === OWN_HOST) return signedOut(error.error, error.message, error.status)
    // A host without Pear refuses the proxy's token in the same words. This throws if the session is over.
    await this.#didFrom('server.getSession')
    return ownerWithoutPear()
  }
}

function ownerWithoutPear(): PearError {
  return new PearError(400, 'HostWithoutPear', "The owner's host does not run Pear")
}
