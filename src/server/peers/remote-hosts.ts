import type { l } from '@atproto/lex-schema'
import { XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../codegen/index.js'
import type { Feature } from '../../protocol/features.js'
import type { Plain } from '../../protocol/plain.js'
import { denied, invalid, isNamed, upstreamFailure } from '../errors.js'
import { checkDataModel } from '../formats/data-model.js'
import type { Outbound, OutboundResponse } from '../host/outbound.js'
import { withDeadline } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'
import { type Directory, repoInactive, repoNotFound } from './directory.js'

export interface RemoteCall {
  /** The account here in whose name the call is made. */
  as: string
  /** The account whose host is called. The token is addressed to them, so it opens nobody else's data. */
  to: string
  params?: Record<string, string | number | boolean | string[] | undefined>
  body?: object
  headers?: Record<string, string>
  /** Set if a host that lacks this feature would ignore a part of the call. */
  needs?: Feature
  timeoutMs?: number
  isLongPoll?: boolean
  signal?: AbortSignal
}

// Leaves a list time to answer within five seconds.
export const CALL_TIMEOUT_MS = 4500
const PROBE_REUSE_MS = 10 * 60_000

// Refusals are rebuilt from their names, so that another host's words never reach the caller.
const REFUSALS = new Map<string, () => XRPCError>([
  ['Forbidden', denied],
  ['RecordNotFound', () => invalid('There is no such record', 'RecordNotFound')],
  ['InvalidCursor', () => invalid("The owner's host refuses the cursor", 'InvalidCursor')],
  ['RepoTakendown', () => repoInactive('takendown')],
  ['RepoDeactivated', () => repoInactive('deactivated')],
  ['RepoNotFound', repoNotFound],
  ['BadJwtAudience', repoNotFound],
])

/** Whether the error says that the owner has nothing to show, rather than that nobody could tell. */
export function isOwnerGone(error: unknown): boolean {
  return isNamed(error, 'RepoNotFound', 'RepoTakendown', 'RepoDeactivated')
}

export function nonsense(): XRPCError {
  return upstreamFailure("The owner's host gave an answer that is not valid")
}

/** Calls Pear on the host of another account. */
export class RemoteHosts {
  readonly #probes = new BoundedMap<string, { at: number; features?: string[] }>(10_000)

  constructor(
    private readonly outbound: Outbound,
    private readonly directory: Directory,
  ) {}

  async query<M extends l.Query>(
    method: M,
    call: RemoteCall,
  ): Promise<Plain<l.InferMethodOutputBody<M>>> {
    const json = parseJson((await this.send(method.nsid, call)).body)
    try {
      checkDataModel(json, '', 3)
      method.output.schema!.validate(json)
    } catch {
      throw nonsense()
    }
    return json as Plain<l.InferMethodOutputBody<M>>
  }

  /** Resolves only to a successful response. */
  async send(nsid: string, call: RemoteCall): Promise<OutboundResponse> {
    const attempt = async (signal: AbortSignal): Promise<OutboundResponse> => {
      const origin = await this.#originOf(call.to, false)
      try {
        return await this.#sendTo(origin, nsid, call, signal)
      } catch (error) {
        if (isNamed(error, 'Forbidden', 'RecordNotFound') || signal.aborted) throw error
        // The cached DID document may be from before a move.
        const latest = await this.#originOf(call.to, true)
        if (latest === origin) throw error
        return this.#sendTo(latest, nsid, call, signal)
      }
    }
    return withDeadline(call.timeoutMs ?? CALL_TIMEOUT_MS, attempt, call.signal).catch((error) => {
      throw error instanceof XRPCError ? error : upstreamFailure("The owner's host does not answer")
    })
  }

  async #originOf(did: string, isInDoubt: boolean): Promise<string> {
    const location = await this.directory.locate(did, isInDoubt)
    if (location.at !== 'elsewhere') throw repoNotFound()
    return location.origin
  }

  async #sendTo(
    origin: string,
    nsid: string,
    call: RemoteCall,
    signal: AbortSignal,
  ): Promise<OutboundResponse> {
    const features = await this.#featuresOf(origin, call.needs, signal)
    if (!features) throw invalid("The owner's host does not run Pear", 'HostWithoutPear')
    if (call.needs && !features.includes(call.needs)) {
      throw invalid("The owner's host runs a release of Pear that cannot do this", 'HostTooOld')
    }
    const query = new URLSearchParams()
    for (const [name, value] of Object.entries(call.params ?? {})) {
      for (const item of [value ?? []].flat()) query.append(name, String(item))
    }
    const send = async (isRetry: boolean): Promise<OutboundResponse> => {
      const token = await this.outbound.serviceToken(call.as, call.to, nsid, isRetry)
      return this.outbound.send({
        origin,
        path: `/xrpc/${nsid}${query.size > 0 ? `?${query}` : ''}`,
        headers: {
          ...call.headers,
          ...(call.body && { 'content-type': 'application/json' }),
          authorization: `Bearer ${token}`,
        },
        body: call.body && JSON.stringify(call.body),
        isLongPoll: call.isLongPoll,
        signal,
      })
    }
    let response = await send(false)
    // A reused token may be from before a key rotation.
    if (errorNameOf(response) === 'BadJwtSignature') response = await send(true)
    const name = errorNameOf(response)
    if (name === undefined) return response
    const refusal = response.status < 500 && REFUSALS.get(name)
    if (refusal) throw refusal()
    this.#probes.delete(origin)
    throw upstreamFailure(`The owner's host answered with status ${response.status}`)
  }

  /** Undefined without Pear. Asked with no token, so such a host learns nothing, and is then left alone for a while. */
  async #featuresOf(
    origin: string,
    needs: Feature | undefined,
    signal: AbortSignal,
  ): Promise<string[] | undefined> {
    const known = this.#probes.get(origin)
    const isEnough = known?.features && (!needs || known.features.includes(needs))
    if (known && (isEnough || Date.now() - known.at < PROBE_REUSE_MS)) return known.features
    const describe = network.habitat.server.describeServer.main
    const { status, body } = await this.outbound.send({
      origin,
      path: `/xrpc/${describe.nsid}`,
      signal,
    })
    if (status === 429 || (status >= 500 && status !== 501)) {
      throw upstreamFailure(`The owner's host answered with status ${status}`)
    }
    const description = status === 200 && parseJson(body)
    const features = describe.output.schema.matches(description)
      ? (description.features ?? [])
      : undefined
    this.#probes.set(origin, { at: Date.now(), features })
    return features
  }
}

function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString())
  } catch {
    return undefined
  }
}

function errorNameOf({ status, body }: OutboundResponse): string | undefined {
  if (status === 200 || status === 206) return undefined
  const name = (parseJson(body) as { error?: unknown } | null)?.error
  return typeof name === 'string' ? name : ''
}
