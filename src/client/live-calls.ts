// The calls that keep a device in step. Each can safely be made twice, and goes on a socket if there is one.
import type { Call } from '../../codegen/calls.js'
import { LONGEST_SOCKET_WAIT_MS } from '../protocol/direct.js'
import { parseAnswer } from './answers.js'
import type { Connection } from './connection.js'
import {
  PearError,
  fromOwnersHost,
  isOutage,
  isPearError,
  isScopeError,
  upstreamFailure,
} from './errors.js'
import { assertSessionAt, callAt, homeOriginOf } from './home-routes.js'
import type { HeldRequests } from './routes/held-requests.js'
import type { HostLink } from './routes/host-link.js'
import { OWN_HOST } from './routes/pds.js'
import { type Request, nsidOf, textOf } from './routes/request.js'
import { SocketLost } from './routes/socket.js'
import { abandoned } from './timing.js'
import {
  assertReachable,
  call,
  hasPear,
  noteCollections,
  originForWrite,
  proxyFor,
  sendDirectly,
} from './transport.js'
import { DIRECT_TIMEOUT_MS, LONGEST_REST_MS } from './tuning.js'

export interface LiveRequest extends Request {
  /** On a Pear host, the call goes there even if the owner's host could be asked itself. */
  isViaOwnHost?: boolean
  /** The answer depends on all of the app's markers, and not on the collection that the call names. */
  needsAllMarkers?: boolean
}

const SOCKET_TRIES = 3

export async function liveCall<Output>(
  connection: Connection,
  method: Call<Output>,
  request: LiveRequest,
): Promise<Output> {
  return (await new LiveCall(connection, method, request, false).send()) as Output
}

/** As `liveCall`, but the host holds it until there is news. It resolves to nothing if it ended early. */
export function heldCall<Output>(
  connection: Connection,
  method: Call<Output>,
  request: LiveRequest,
): Promise<Output | undefined> {
  return new LiveCall(connection, method, request, true).send()
}

/** How long the host asks to be left alone, after a call for a document or for presence. */
export function restIn({ restMs }: { restMs: number }): number {
  return Math.min(restMs, LONGEST_REST_MS)
}

/** Throws unless the call could leave now. */
export async function assertRouteFor(connection: Connection, request: LiveRequest): Promise<void> {
  noteCollections(connection, request)
  if (!connection.pds.runsPear) await hasPear(connection)
  const home = await originForWrite(connection, request.owner)
  if (home) {
    if (await hasSocket(await connection.hosts.at(home), request.signal)) return
    return assertSessionAt(connection, home).catch((error) => {
      void connection.hosts.originOf(request.owner!, true)
      throw error
    })
  }
  const link = isForOwnersHost(connection, request) && (await connection.hosts.of(request.owner!))
  if (link && (await hasSocket(link, request.signal))) return
  await assertReachable(connection, request)
}

/** Whether the client has a socket to the owner's host, and that is not the user's own. A home is followed there even without. */
export async function hasDirectSocket(
  connection: Connection,
  owner: string,
  signal: AbortSignal,
): Promise<boolean> {
  if (await homeOriginOf(connection, owner).catch(() => true)) return true
  const link = await connection.hosts.of(owner)
  return !!link && hasSocket(link, signal)
}

/** After a stop, nothing would close a new socket. */
async function hasSocket(link: HostLink, signal?: AbortSignal): Promise<boolean> {
  if (signal?.aborted) throw abandoned()
  return !!(await link.socket())
}

/** One call, which tries the routes in order: to the owner's host, and then by way of the user's PDS. */
class LiveCall<Output> {
  constructor(
    private readonly connection: Connection,
    private readonly method: Call<Output>,
    private readonly request: LiveRequest,
    private isHeld: boolean,
  ) {}

  /** A host's word that the owner is not there counts only if a fresh DID document still names that host. */
  async send(): Promise<Output | undefined> {
    const { connection, request } = this
    const { hosts } = connection
    noteCollections(connection, request)
    if (!connection.pds.runsPear) await hasPear(connection)
    if (!isForOwnersHost(connection, request) && !(await this.#homeOrigin())) return this.#viaPds()
    for (let isRetry = false; ; isRetry = true) {
      const origin = await hosts.originOf(request.owner!)
      try {
        const output = await this.#toOwner()
        if (!(output as { absent?: string[] } | undefined)?.absent?.length) return output
      } catch (error) {
        if (!origin || !isPearError(error, 'RepoNotFound')) throw error
      }
      const latest = await hosts.locator.confirmedOriginOf(request.owner!).catch(() => undefined)
      if (latest === null || (latest && latest === origin))
        throw new PearError(400, 'RepoNotFound', 'There is no such account')
      if (isRetry || !latest) throw upstreamFailure("The owner's host cannot be found")
    }
  }

  #homeOrigin(): Promise<string | undefined> {
    const { json, owner } = this.request
    return (json ? originForWrite : homeOriginOf)(this.connection, owner)
  }

  async #toOwner(): Promise<Output | undefined> {
    const { connection, method, request } = this
    const { hosts, pds } = connection
    const home = await this.#homeOrigin()
    if (home) return this.#toHome(home)
    const link = await hosts.of(request.owner!)
    if (!link) return this.#viaPds()
    try {
      const sent = await this.#onSocket(link, request.needsAllMarkers)
      if (sent) return sent.output
      // A stock proxy shares its cursors with the socket. A Pear host has its own, so it is the last resort.
      if (pds.runsPear === 'yes') {
        const timeoutMs = request.json ? request.timeoutMs : DIRECT_TIMEOUT_MS
        return await this.#plainly(hosts.heldRequests(link.origin), async (one) => {
          const asked = { ...one, timeoutMs: one.timeoutMs && timeoutMs }
          return parseAnswer(
            method,
            await sendDirectly(connection, request.owner!, nsidOf(method), asked, textOf),
          )
        })
      }
    } catch (error) {
      // The user's PDS may still pass the call on, and otherwise it names the scope that is missing.
      if (isScopeError(error)) hosts.markers.doubt()
      else if (!isOutage(error) || pds.runsPear !== 'yes') throw fromOwnersHost(error)
    }
    // The owner may have moved, with the old host gone.
    if (link.isFailing) void hosts.originOf(request.owner!, true)
    return this.#viaPds()
  }

  /** By way of the user's PDS a steward would be a mere member, whose write the host may refuse for good. */
  async #toHome(origin: string): Promise<Output | undefined> {
    const { connection, method, request } = this
    const { hosts } = connection
    try {
      const link = await hosts.at(origin)
      // A session of the user's own host has all of the app's scopes.
      const isOwn = link === (await hosts.own())
      const sent = await this.#onSocket(link, request.needsAllMarkers && !isOwn)
      if (sent) return sent.output
      const ask = (one: Request): Promise<Output> => callAt(connection, origin, method, one)
      if (request.json) return await ask(request)
      const held = hosts.heldRequests(origin)
      return await this.#plainly(held, (one) => held.unlessDown(() => ask(one)))
    } catch (error) {
      if (isScopeError(error)) hosts.markers.doubt()
      // The home may have moved, with the old host gone.
      if (isOutage(error)) void hosts.originOf(request.owner!, true)
      throw fromOwnersHost(error)
    }
  }

  async #viaPds(): Promise<Output | undefined> {
    const { connection, method, request } = this
    const own = await connection.hosts.own()
    const sent = own && (await this.#onSocket(own))
    if (sent) return sent.output
    if (request.json) return call(connection, method, request)
    const held = await heldRequestsFor(connection, request)
    return this.#plainly(held, (one) => held.unlessDown(() => call(connection, method, one)))
  }

  async #onSocket(
    link: HostLink,
    needsAllMarkers?: boolean,
  ): Promise<{ output: Output } | undefined> {
    const { connection, method, request } = this
    for (let tries = 0; tries < SOCKET_TRIES && !request.signal?.aborted; tries++) {
      const socket = await link.socket()
      if (!socket || (needsAllMarkers && !connection.hosts.markers.isComplete)) break
      connection.pds.assertUser(request.as)
      try {
        return {
          output: await socket.call(method, request, this.isHeld ? LONGEST_SOCKET_WAIT_MS : 0),
        }
      } catch (error) {
        // The next try does not wait, and so finds out at once whether any route still works.
        if (error instanceof SocketLost && !error.wasSilent) this.isHeld = false
        else if (!isPearError(error, 'SessionChanged')) throw error
      }
    }
    return undefined
  }

  #plainly(
    held: HeldRequests,
    ask: (request: Request) => Promise<Output>,
  ): Promise<Output | undefined> {
    const { request } = this
    if (!this.isHeld) return ask(request)
    return held.hold(request.signal, (waitMs, signal) =>
      ask({ ...request, params: { ...request.params, waitMs }, signal, timeoutMs: undefined }),
    )
  }
}

function isForOwnersHost({ pds }: Connection, { owner, isViaOwnHost }: LiveRequest): boolean {
  return !!owner && !(isViaOwnHost && pds.runsPear === 'yes')
}

async function heldRequestsFor(
  { hosts, pds }: Connection,
  { owner }: Request,
): Promise<HeldRequests> {
  if (pds.runsPear === 'yes' || !owner) return hosts.heldRequests(OWN_HOST)
  const origin = (await hosts.originOf(owner)) ?? (await pds.describe(proxyFor(owner)))?.origin
  return hosts.heldRequests(origin ?? owner)
}
