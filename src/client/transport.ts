import { isCid, toBase64 } from '@atproto/lex-data'
import { accountName } from '../protocol/account-names.js'

/** What the client needs of an @atproto/api `Agent` or `AtpAgent`. */
export interface AgentLike {
  readonly did?: string
  fetchHandler(path: string, init: RequestInit): Promise<Response>
}

/** A refusal. `error` is the name from the lexicon, such as `InvalidSwap`. */
export class PearError extends Error {
  override readonly name = 'PearError'

  constructor(
    readonly status: number,
    readonly error: string,
    message: string,
    /** From a 429: how long the host asks to be left alone. */
    readonly retryAfterSeconds?: number,
  ) {
    super(message)
  }
}

export function isPearError(error: unknown, ...names: string[]): error is PearError {
  return error instanceof PearError && names.includes(error.error)
}

export interface Request {
  params?: object
  json?: object
  bytes?: { body: BodyInit; type: string }
  signal?: AbortSignal
  /** How long the answer has to begin. A slow link then gets a minute for the rest. */
  timeoutMs?: number
}

// Pear ignores this header. A PDS without Pear chokes on it, instead of forwarding to its AppView.
const DO_NOT_FORWARD = '#do-not-forward'
const BODY_MS = 60_000
const NO_PEAR_RECHECK_MS = 60_000

/** Sends calls by the route that suits the user's host. */
export class Transport {
  #probe?: { at: number; hasPear: Promise<boolean> }

  constructor(private readonly agent: AgentLike) {}

  get did(): string {
    if (!this.agent.did) throw new PearError(401, 'AuthMissing', 'The agent is not signed in')
    return this.agent.did
  }

  async hasPear(): Promise<boolean> {
    const known = this.#probe
    if (known && ((await known.hasPear) || Date.now() - known.at < NO_PEAR_RECHECK_MS))
      return known.hasPear
    const hasPear = this.#send('network.habitat.server.describeServer', {}, DO_NOT_FORWARD).then(
      async (response) => 'limits' in (await response.json().catch(() => ({}))),
      (error) => {
        if (error instanceof PearError && [400, 404, 501].includes(error.status)) return false
        this.#probe = undefined
        throw error
      },
    )
    this.#probe = { at: Date.now(), hasPear }
    return hasPear
  }

  /** Calls the user's own host, and sends nothing unless it runs Pear. */
  async own(method: string, request: Request): Promise<Response> {
    if (!(await this.hasPear())) {
      throw new PearError(
        400,
        'HostWithoutPear',
        'Your PDS does not run Pear, so it cannot keep private data',
      )
    }
    return this.#send(`network.habitat.${method}`, request, DO_NOT_FORWARD)
  }

  /** Reads from an owner: through Pear on the user's host, or else through its stock proxy. */
  async read(owner: string, method: string, request: Request): Promise<Response> {
    if (await this.hasPear()) return this.own(method, request)
    return this.#send(
      `network.habitat.${method}`,
      request,
      `${await this.resolve(owner)}#atproto_pds`,
    )
  }

  async resolve(account: string): Promise<string> {
    const handle = accountName(account)
    if (/^did:/i.test(handle)) return handle
    const params = { handle }
    const { did } = await json<{ did: string }>(
      this.#send('com.atproto.identity.resolveHandle', { params }),
    )
    return did
  }

  async #send(
    nsid: string,
    { params, json, bytes, signal, timeoutMs }: Request,
    proxy?: string,
  ): Promise<Response> {
    const query = new URLSearchParams()
    for (const [name, value] of Object.entries(params ?? {})) {
      for (const item of [value ?? []].flat()) query.append(name, String(item))
    }
    const payload = json
      ? { body: JSON.stringify(json, toLexJson), type: 'application/json' }
      : bytes
    const late = new AbortController()
    const timer = timeoutMs && setTimeout(() => late.abort(), timeoutMs)
    const limits = timeoutMs ? [late.signal, AbortSignal.timeout(timeoutMs + BODY_MS)] : []
    const init = {
      method: payload ? 'POST' : 'GET',
      headers: {
        ...(proxy && { 'atproto-proxy': proxy }),
        ...(payload && { 'content-type': payload.type }),
      },
      body: payload?.body,
      duplex: 'half',
      signal: timeoutMs ? AbortSignal.any([...limits, ...(signal ? [signal] : [])]) : signal,
    }
    const response = await this.agent
      .fetchHandler(`/xrpc/${nsid}${query.size > 0 ? `?${query}` : ''}`, init)
      .finally(() => clearTimeout(timer))
    if (!response.ok) throw await errorOf(response)
    return response
  }
}

export async function json<T>(response: Promise<Response>): Promise<T> {
  const text = await (await response).text()
  return (text === '' ? undefined : JSON.parse(text)) as T
}

export async function errorOf(response: Response): Promise<PearError> {
  const body = await response.json().catch(() => undefined)
  return new PearError(
    response.status,
    body?.error ?? 'Unknown',
    body?.message ?? `Status ${response.status}`,
    Number(response.headers.get('retry-after')) || undefined,
  )
}

// A BlobRef of @atproto/api has a `toJSON` that is already right.
function toLexJson(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key]
  if (original instanceof Uint8Array) return { $bytes: toBase64(original) }
  if (typeof original === 'number' && !Number.isFinite(original)) {
    throw new TypeError(`${key} is ${original}, which JSON would turn into null`)
  }
  return isCid(original) ? { $link: original.toString() } : value
}
