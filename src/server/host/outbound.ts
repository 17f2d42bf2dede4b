import type { IncomingHttpHeaders } from 'node:http'
import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'
import { createServiceJwt } from '@atproto/xrpc-server'
import PQueue from 'p-queue'
import { BoundedMap } from '../util/bounded-map.js'

export interface OutboundRequest {
  origin: string
  path: string
  headers?: Record<string, string>
  /** Makes it a POST. */
  body?: string
  /** A long poll, which must not take the place of a call that someone is waiting for. */
  isLongPoll?: boolean
  signal: AbortSignal
}

export interface OutboundResponse {
  status: number
  headers: IncomingHttpHeaders
  body: Buffer
}

const RESPONSE_BYTES = 6_000_000
const CALLS_PER_ORIGIN = 32
// A token lives for a minute, and signing one costs more than the call that it is for.
const TOKEN_REUSE_MS = 20_000

/** Calls to other hosts, through the PDS's agent, which refuses private addresses. */
export class Outbound {
  readonly #calls = new PQueue({ concurrency: 256 })
  readonly #longPolls = new PQueue({ concurrency: 2048 })
  readonly #origins = new BoundedMap<string, PQueue>(1000)
  readonly #tokens = new BoundedMap<string, { at: number; token: Promise<string> }>(10_000)
  readonly maxResponseBytes: number

  constructor(private readonly ctx: AppContext) {
    this.maxResponseBytes = Math.min(RESPONSE_BYTES, ctx.cfg.proxy.maxResponseSize)
  }

  serviceToken(issuer: string, audience: string, method: string, fresh = false): Promise<string> {
    const key = `${issuer} ${audience} ${method}`
    const known = this.#tokens.get(key)
    if (known && !fresh && Date.now() - known.at < TOKEN_REUSE_MS) return known.token
    const token = this.ctx.serviceAuthJwt(issuer as DidString, audience, method)
    this.#tokens.set(key, { at: Date.now(), token })
    token.catch(() => this.#tokens.delete(key))
    return token
  }

  async signToken(claims: {
    iss: string
    aud: string
    lxm: string
    exp?: number
  }): Promise<string> {
    return createServiceJwt({
      ...claims,
      keypair: await this.ctx.actorStore.keypair(claims.iss as DidString),
    })
  }

  async send(request: OutboundRequest): Promise<OutboundResponse> {
    const options = { throwOnTimeout: true } as const
    const send = (): Promise<OutboundResponse> => this.#send(request)
    if (request.isLongPoll) return this.#longPolls.add(send, options)
    const queue = this.#origins.get(request.origin) ?? new PQueue({ concurrency: CALLS_PER_ORIGIN })
    this.#origins.set(request.origin, queue)
    return queue.add(() => this.#calls.add(send, options), options)
  }

  async #send({ origin, path, headers, body, signal }: OutboundRequest): Promise<OutboundResponse> {
    signal.throwIfAborted()
    const method = body === undefined ? 'GET' : 'POST'
    const response = await this.ctx.proxyAgent.request({
      origin,
      path,
      method,
      headers,
      body,
      signal,
    })
    // Leaving the loop early destroys the body with an error, which needs a listener.
    response.body.on('error', () => undefined)
    const chunks: Buffer[] = []
    let size = 0
    for await (const chunk of response.body) {
      size += chunk.length
      if (size > this.maxResponseBytes) throw new Error('The answer is too large')
      chunks.push(chunk)
    }
    return { status: response.statusCode, headers: response.headers, body: Buffer.concat(chunks) }
  }
}
