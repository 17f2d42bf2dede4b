import type { Readable } from 'node:stream'
import type { l } from '@atproto/lex-schema'
import { XRPCError } from '@atproto/xrpc-server'
import type { Feature } from '../../protocol/features.js'
import { rowOf } from '../../protocol/methods.js'
import type { Plain } from '../../protocol/plain.js'
import { TooManyRequests, invalid, isNamed, upstreamFailure } from '../errors.js'
import type { Outbound, OutboundResponse } from '../host/outbound.js'
import { chunked, withDeadline } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'
import {
  UnresolvedDid,
  errorNameOf,
  explainedRefusalOf,
  outageOf,
  outputOf,
  refusalOf,
} from './answers.js'
import type { Directory } from './directory.js'
import { HostFeatures } from './host-features.js'

interface Request {
  params?: Record<string, string | number | boolean | string[] | undefined>
  body?: object
  /** A body that is not JSON. It can be sent only once. */
  bytes?: Readable
  /** Lets the host's own words for what is wrong with the input reach the caller. */
  explainsRefusals?: boolean
  headers?: Record<string, string>
  /** Set if the call needs a later feature than its method's row names. */
  needs?: Feature
  /** How long the host has to begin its answer. */
  timeoutMs?: number
  isLongPoll?: boolean
  signal?: AbortSignal
}

export interface RemoteCall extends Request {
  /** The account here in whose name the call is made. */
  as: string
  /** The account whose host is called. The token is addressed to them, so it opens nobody else's data. */
  to: string
}

/** A call about several accounts of one host. Without `as`, it carries its tokens in its body. */
export interface HostCall extends Request {
  as?: string
  origin: string
}

/** Accounts that one call can cover. `origin` is missing if the DID cannot be resolved. */
export interface HostGroup {
  origin?: string
  dids: string[]
}

// Leaves a list time to answer within five seconds, if a host is down.
export const CALL_TIMEOUT_MS = 4500
const ANSWER_MS = 30_000
const ACCOUNTS_PER_CALL = 50

type Timing = { signal: AbortSignal; onAnswer(): void }
type TokenSource = (isRetry: boolean) => Promise<string> | undefined

/** Calls Pear on other hosts. */
export class RemoteHosts {
  readonly features: HostFeatures
  /** For each caller, host and method that has had a 429, when its Retry-After ends. */
  readonly #pauses = new BoundedMap<string, number>(10_000)

  constructor(
    private readonly outbound: Outbound,
    private readonly directory: Directory,
  ) {
    this.features = new HostFeatures(outbound)
  }

  async query<M extends l.Query>(
    method: M,
    call: RemoteCall,
  ): Promise<Plain<l.InferMethodOutputBody<M>>> {
    return outputOf(method, await this.send(method.nsid, call))
  }

  /** Resolves only to a successful response. */
  send(nsid: string, call: RemoteCall): Promise<OutboundResponse> {
    const token: TokenSource = (isRetry) =>
      this.outbound.serviceToken(call.as, call.to, nsid, isRetry)
    return timed(call, async (timing) => {
      const origin = await this.originOf(call.to)
      try {
        return await this.#sendTo(nsid, { ...call, origin }, token, timing)
      } catch (error) {
        if (isNamed(error, 'Forbidden', 'RecordNotFound') || timing.signal.aborted) throw error
        // The cached DID document may be from before a move.
        const latest = await this.directory.locate(call.to, true)
        if (latest.at !== 'elsewhere' || latest.origin === origin || call.bytes?.readableDidRead)
          throw error
        return this.#sendTo(nsid, { ...call, origin: latest.origin }, token, timing)
      }
    })
  }

  sendToHost(nsid: string, call: HostCall): Promise<OutboundResponse> {
    const { as, origin } = call
    const token: TokenSource = (isRetry) =>
      as ? this.outbound.hostToken(as, origin, nsid, isRetry) : undefined
    return timed(call, (timing) => this.#sendTo(nsid, { needs: 'watches', ...call }, token, timing))
  }

  /** For the body of a `HostCall`. */
  hostToken(as: string, origin: string, nsid: string, isRetry = false): Promise<string> {
    return this.outbound.hostToken(as, origin, nsid, isRetry)
  }

  /** Whether the host takes one call for several of its accounts. Rejects if it is down. */
  async takesBatches(origin: string): Promise<boolean> {
    return (await this.features.of(origin, 'watches'))?.includes('watches') ?? false
  }

  /** Rejects if the host is still down, or has asked for a pause. */
  async probe(origin: string): Promise<void> {
    this.#assertNotPaused(origin)
    await this.features.ask(origin)
  }

  async originOf(did: string, isInDoubt = false): Promise<string> {
    const location = await this.directory.locate(did, isInDoubt)
    if (location.at === 'nowhere') throw new UnresolvedDid()
    if (location.at === 'here') throw upstreamFailure('The account has just moved to this host')
    return location.origin
  }

  /** After a failure of their host: they may have moved, so later calls get a fresh DID document. */
  doubt(dids: string[]): void {
    for (const did of dids) this.directory.locate(did, true).catch(() => undefined)
  }

  /** The same accounts give the same groups. */
  async groupByHost(dids: string[]): Promise<HostGroup[]> {
    const sorted = dids.toSorted()
    const locate = (did: string): Promise<string | undefined> =>
      withDeadline(CALL_TIMEOUT_MS / 2, () => this.originOf(did)).catch(() => undefined)
    const origins = await Promise.all(sorted.map(locate))
    return [...Map.groupBy(sorted, (_, index) => origins[index])].flatMap(([origin, all]) =>
      chunked(all, ACCOUNTS_PER_CALL).map((some) => ({ origin, dids: some })),
    )
  }

  async #sendTo(
    nsid: string,
    call: HostCall,
    tokenOf: TokenSource,
    timing: Timing,
  ): Promise<OutboundResponse> {
    const { as, origin, needs = rowOf(nsid)?.feature ?? undefined } = call
    const pause = as ? `${as} ${origin} ${nsid}` : origin
    this.#assertNotPaused(pause)
    const features = await this.features.of(origin, needs)
    if (!features) throw invalid("The owner's host does not run Pear", 'HostWithoutPear')
    if (needs && !features.includes(needs)) {
      throw invalid("The owner's host runs a release of Pear that cannot do this", 'HostTooOld')
    }
    const query = new URLSearchParams()
    for (const [name, value] of Object.entries(call.params ?? {})) {
      for (const item of [value ?? []].flat()) query.append(name, String(item))
    }
    const send = async (isRetry: boolean): Promise<OutboundResponse> => {
      const token = await tokenOf(isRetry)
      return this.outbound.send({
        ...timing,
        origin,
        path: `/xrpc/${nsid}${query.size > 0 ? `?${query}` : ''}`,
        headers: {
          ...call.headers,
          ...(call.body && { 'content-type': 'application/json' }),
          ...(token && { authorization: `Bearer ${token}` }),
        },
        body: call.bytes ?? (call.body && JSON.stringify(call.body)),
        isLongPoll: call.isLongPoll,
      })
    }
    let response = await send(call.bytes !== undefined)
    // A reused token may be from before a key rotation.
    if (errorNameOf(response) === 'BadJwtSignature' && !call.bytes) response = await send(true)
    if (errorNameOf(response) === undefined) return response
    const refusal = refusalOf(response) ?? (call.explainsRefusals && explainedRefusalOf(response))
    if (refusal) throw refusal
    const outage = outageOf(response)
    if (outage instanceof TooManyRequests)
      this.#pauses.set(pause, Date.now() + 1000 * outage.retryAfterSeconds)
    else this.features.forget(origin)
    throw outage
  }

  #assertNotPaused(key: string): void {
    const seconds = Math.ceil(((this.#pauses.get(key) ?? 0) - Date.now()) / 1000)
    if (seconds > 0)
      throw new TooManyRequests("The owner's host takes no more requests for now", seconds)
  }
}

function timed(
  call: Request,
  send: (timing: Timing) => Promise<OutboundResponse>,
): Promise<OutboundResponse> {
  return withDeadline(
    call.timeoutMs ?? CALL_TIMEOUT_MS,
    (signal, extend) => send({ signal, onAnswer: () => extend(ANSWER_MS) }),
    call.signal,
  ).catch((error) => {
    throw error instanceof XRPCError ? error : upstreamFailure("The owner's host does not answer")
  })
}
