import type { IncomingHttpHeaders } from 'node:http'
import type { Readable } from 'node:stream'
import { promisify } from 'node:util'
import { gunzip } from 'node:zlib'
import type { Keypair } from '@atproto/crypto'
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
  body?: string | Readable
  /** A long poll, which must not take the place of a call that someone is waiting for. */
  isLongPoll?: boolean
  /** Called when the answer begins, which ends the wait for a host that may be down. */
  onAnswer?(): void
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
const HOST_TOKEN_SECONDS = 300
const HOST_TOKEN_REUSE_MS = 240_000
// An answer may be slow, as over a thin link, but not silent.
const BODY_SILENCE_MS = 4500

/** Calls to other hosts, through the PDS's agent, which refuses private addresses. */
export class Outbound {
  readonly #calls = new PQueue({ concurrency: 256 })
  readonly #longPolls = new PQueue({ concurrency: 2048 })
  readonly #origins = new BoundedMap<string, PQueue>(1000)
  readonly #tokens = new BoundedMap<string, { at: number; token: Promise<string> }>(10_000)
  readonly maxResponseBytes: number
  /** Finds the key of a DID that is not an account's. It is set once the store is open. */
  homeKey?: (did: string) => Promise<Keypair | undefined>

  constructor(private readonly ctx: AppContext) {
    this.maxResponseBytes = Math.min(RESPONSE_BYTES, ctx.cfg.proxy.maxResponseSize)
  }

  serviceToken(issuer: string, audience: string, method: string, fresh = false): Promise<string> {
    const sign = (): Promise<string> => this.signToken({ iss: issuer, aud: audience, lxm: method })
    return this.#reused(`${issuer} ${audience} ${method}`, fresh ? 0 : TOKEN_REUSE_MS, sign)
  }

  /** For all accounts of the host at `origin`. It names the address, because a host could claim any DID. */
  hostToken(issuer: string, origin: string, method: string, fresh = false): Promise<string> {
    const exp = Math.floor(Date.now() / 1000) + HOST_TOKEN_SECONDS
    const sign = (): Promise<string> =>
      this.signToken({ iss: issuer, aud: origin, lxm: method, exp })
    return this.#reused(`${issuer} ${origin} ${method}`, fresh ? 0 : HOST_TOKEN_REUSE_MS, sign)
  }

  #reused(key: string, reuseMs: number, sign: () => Promise<string>): Promise<string> {
    const known = this.#tokens.get(key)
    if (known && Date.now() - known.at < reuseMs) return known.token
    const token = sign()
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
      keypair:
        (await this.homeKey?.(claims.iss)) ??
        (await this.ctx.actorStore.keypair(claims.iss as DidString)),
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

  async #send({
    origin,
    path,
    headers,
    body,
    signal,
    onAnswer,
  }: OutboundRequest): Promise<OutboundResponse> {
    signal.throwIfAborted()
    const method = body === undefined ? 'GET' : 'POST'
    const response = await this.ctx.proxyAgent.request({
      origin,
      path,
      method,
      headers: { 'accept-encoding': 'gzip', ...headers },
      body,
      signal,
      // The caller's signal ends the wait. The PDS's own limit is shorter than a watch.
      headersTimeout: 60_000,
      bodyTimeout: BODY_SILENCE_MS,
    })
    onAnswer?.()
    // Leaving the loop early destroys the body with an error, which needs a listener.
    response.body.on('error', () => undefined)
    const chunks: Buffer[] = []
    let size = 0
    for await (const chunk of response.body) {
      size += chunk.length
      if (size > this.maxResponseBytes) throw new Error('The answer is too large')
      chunks.push(chunk)
    }
    const bytes = Buffer.concat(chunks)
    const isPacked = response.headers['content-encoding'] === 'gzip'
    return {
      status: response.statusCode,
      headers: response.headers,
      body: isPacked ? await promisify(gunzip)(bytes, { maxOutputLength: RESPONSE_BYTES }) : bytes,
    }
  }
}
