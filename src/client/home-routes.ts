// The way to a home. A steward has their powers only on the direct route, so it has no fallback.
import type { Call } from '../../codegen/calls.js'
import { parseAnswer } from './answers.js'
import type { Connection } from './connection.js'
import {
  NoPearAt,
  PearError,
  fromOwnersHost,
  homeHostNotFound,
  isPearError,
  isScopeError,
  upstreamFailure,
} from './errors.js'
import { recall } from './memory.js'
import { NoDirectRoute } from './routes/hosts.js'
import { OWN_HOST } from './routes/pds.js'
import { type Read, type Request, nsidOf, textOf } from './routes/request.js'
import { PROBE_MS } from './tuning.js'

/**
 * The owner's host, if calls about this owner must go straight there. That holds for all of `homeHost`,
 * where the user may have become a steward a moment ago. `isForStewards` is for a call that no PDS may pass on.
 */
export async function homeOriginOf(
  connection: Connection,
  owner?: string,
  isForStewards = false,
): Promise<string | undefined> {
  if (!connection.homeHost || !owner?.startsWith('did:')) return undefined
  const { hosts, homeHost } = connection
  if (owner === hosts.did) return undefined
  const own = await hosts.own()
  let origin = await hosts.originOf(owner)
  if ((await recall(connection)).homes?.includes(owner)) {
    // A minute after the home has left it, the user's own host would pass their calls on as a member's.
    if (own && own.origin === origin) origin = await hosts.originOf(owner, true)
  } else {
    if (!isForStewards && origin !== homeHost) return undefined
    // The user's own host knows its stewards, and the accounts of an earlier release get no direct session.
    if ((await connection.pds.hasPear()) && (!own || own.origin === origin)) return undefined
  }
  if (origin === null) throw new PearError(400, 'RepoNotFound', 'There is no such home')
  if (!origin) throw homeHostNotFound()
  return origin
}

/** A home's DID names no handle. Where the DID cannot be read, only a host without homes rules one out. */
export async function mayBeHome({ hosts }: Connection, owner: string): Promise<boolean> {
  if (!owner.startsWith('did:plc:')) return false
  const origin = await hosts.originOf(owner)
  if (hosts.locator.accounts.has(owner)) return false
  const host = origin && (await hosts.describe(origin).catch(() => undefined))
  return !host || !!host.features?.includes('homes')
}

/** Sends to the home's host. If the home has left that, it sends once more, to where its DID now points. */
export async function sendToHome<T>(
  connection: Connection,
  origin: string,
  method: Call,
  request: Request,
  read: Read<T>,
): Promise<T> {
  const { hosts } = connection
  try {
    return await sendTo(connection, origin, method, request, read)
  } catch (error) {
    if (isPearError(error, 'UpstreamFailure')) void hosts.originOf(request.owner!, true)
    if (!isPearError(error, 'RepoNotFound', 'HomeNotFound', 'HomeMoving', 'BadJwtAudience'))
      throw error
    const latest = await hosts.locator.confirmedOriginOf(request.owner!).catch(() => undefined)
    if (latest === undefined) throw homeHostNotFound()
    if (!latest || latest === origin) throw error
    return sendTo(connection, latest, method, request, read)
  }
}

/** For a list in which the home's host has named it as unreachable, as it does once the home has left. */
export async function hasMovedOn(connection: Connection, owner: string): Promise<boolean> {
  const origin = await homeOriginOf(connection, owner)
  if (!origin) return false
  const latest = await connection.hosts.locator.confirmedOriginOf(owner).catch(() => undefined)
  return !!latest && latest !== origin
}

export async function callAt<Output>(
  connection: Connection,
  origin: string,
  method: Call<Output>,
  request: Request,
): Promise<Output> {
  return parseAnswer(method, await sendTo(connection, origin, method, request, textOf))
}

export function sendTo<T>(
  connection: Connection,
  origin: string,
  method: Call,
  request: Request,
  read: Read<T>,
): Promise<T> {
  const { hosts } = connection
  return reaching(connection, request, async () => {
    const { version, features = [] } = await hosts.describe(origin)
    if (!version && request.needs === 'homes')
      throw new NoPearAt(origin === connection.homeHost ? 'homeHost' : origin)
    if (request.needs && !features.includes(request.needs))
      throw new PearError(400, 'HostTooOld', `${origin} runs no release of Pear that can do this`)
    if ((await hosts.own())?.origin === origin)
      return hosts.pds.send(nsidOf(method), request, read, OWN_HOST)
    return hosts.send(await hosts.at(origin), nsidOf(method), request, read)
  })
}

/** Throws unless a call could leave for this host now. */
export async function assertSessionAt(connection: Connection, origin: string): Promise<void> {
  await reaching(connection, {}, async () => (await connection.hosts.at(origin)).token())
}

/** Tells the outage of a home's host from that of the device, which has no answer from its PDS either. */
async function reaching<T>(
  { hosts, pds }: Connection,
  { signal }: Request,
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work()
  } catch (error) {
    if (isScopeError(error)) hosts.markers.doubt()
    if (error instanceof PearError || signal?.aborted) throw fromOwnersHost(error)
    if (error instanceof NoDirectRoute)
      throw upstreamFailure("The home's host gives this app no session. Does it hold markers?")
    await pds.query('server.describeServer', { did: 'string' }, { timeoutMs: PROBE_MS })
    throw upstreamFailure("The home's host does not answer")
  }
}
