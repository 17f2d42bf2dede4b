// Sends single calls by the route that suits the user's host.
import type { Call } from '../../codegen/calls.js'
import { accountName } from '../protocol/account-names.js'
import { OWNER_HAS_MOVED } from '../protocol/direct.js'
import { METHOD_ROWS, type MethodName, isForwarded } from '../protocol/methods.js'
import { parseAnswer } from './answers.js'
import { type Connection, userOf } from './connection.js'
import { discover } from './discovery.js'
import {
  PearError,
  fromOwnersHost,
  isOutage,
  isOwnerGone,
  isPearError,
  isScopeError,
  isSessionError,
  upstreamFailure,
} from './errors.js'
import { hasMovedOn, homeOriginOf, mayBeHome, sendTo, sendToHome } from './home-routes.js'
import { recall } from './memory.js'
import { NoOwnHome, toOwnHome, usesOwnHome } from './own-home.js'
import { NoDirectRoute } from './routes/hosts.js'
import { OWN_HOST, TurnedAway } from './routes/pds.js'
import { type Read, type Request, isRead, nsidOf, textOf } from './routes/request.js'
import { REPLAN_MS } from './tuning.js'

export function hasPear({ pds }: Connection): Promise<boolean> {
  return pds.hasPear()
}

export async function call<Output>(
  connection: Connection,
  method: Call<Output>,
  request: Request = {},
): Promise<Output> {
  const text = await open(connection, method, request, textOf).catch((error) => {
    if (error instanceof NoOwnHome && error.answer) return JSON.stringify(error.answer)
    throw error
  })
  const answer = parseAnswer(method, text)
  const { unreachable } = (answer ?? {}) as { unreachable?: string[] }
  const { owner } = request
  const isRetried = owner && unreachable?.includes(owner) && (await hasMovedOn(connection, owner))
  return isRetried ? parseAnswer(method, await open(connection, method, request, textOf)) : answer
}

export async function open<T>(
  connection: Connection,
  method: Call,
  request: Request,
  read: Read<T>,
): Promise<T> {
  const nsid = nsidOf(method)
  // A host without homes would ignore `repo`, and act on the user's own data.
  const { repo } = { ...request.params, ...request.json } as { repo?: string }
  // Every host with `people` has homes, so that need is the stricter one.
  if (repo && repo !== userOf(connection) && isForOwner(method) && request.needs !== 'people')
    request = { ...request, needs: 'homes' }
  try {
    const route = connection.homeHost && (await homeRouteFor(connection, method, request))
    if (route) {
      const [origin, asked] = route
      return await (asked.owner ? sendToHome : sendTo)(connection, origin, method, asked, read)
    }
  } catch (error) {
    // If the user's own home has been erased, the next write makes another.
    const isGone = isPearError(error, 'RepoNotFound', 'HomeNotFound')
    if (isGone && (await recall(connection)).home) await discover(connection)
    throw error
  }
  if (await hasPear(connection)) {
    await assertTakes(connection, OWN_HOST, request)
    return connection.pds.send(nsid, request, read, OWN_HOST)
  }
  const owner = request.owner && (await resolve(connection, request.owner))
  if (!owner || (owner === userOf(connection) && (request.json || request.bytes)))
    throw ownHostWithoutPear()
  noteCollections(connection, request)
  const directly = (): Promise<T> => sendDirectly(connection, owner, nsid, request, read)
  try {
    // An upload is too much to send twice, so it starts on the route that needs no scope of its own.
    if (request.bytes && connection.hosts.markers.isComplete) return await directly()
  } catch (error) {
    if (error instanceof PearError && error.status < 500) throw error
  }
  try {
    return await sendThroughProxy(connection, owner, nsid, request, read)
  } catch (error) {
    const isStale = await wentToOldHost(connection, owner, error)
    if (isRead(method, request) && error instanceof PearError && isOutage(error)) {
      // The PDS may still be calling a dead host, from which the owner has been recovered.
      const { hosts } = connection
      await hosts.originOf(owner, true)
      const answer = await directly().catch((failure) => {
        throw isOutage(failure) || isOwnerGone(failure) || isScopeError(failure) ? error : failure
      })
      // With only some of the app's markers, it would look as if the user had fewer cliques.
      if (method[0] !== 'clique.listCliques' || hosts.markers.isComplete) return answer
    }
    if (!isStale && !(await wasNotPassedOn(connection, owner, error))) throw error
    return directly().catch((failure) => {
      if (!(failure instanceof NoDirectRoute)) throw failure
      throw isStale ? upstreamFailure(`${OWNER_HAS_MOVED}, and your PDS does not know yet`) : error
    })
  }
}

/** No PDS passes such a method on, and only an owner or a steward may call it. */
function isForOwner([name]: Call): boolean {
  return !isForwarded(METHOD_ROWS[name as MethodName])
}

/** The host and the call, if it is one for a home. */
async function homeRouteFor(
  connection: Connection,
  method: Call,
  asked: Request,
): Promise<[origin: string, request: Request] | undefined> {
  const [name] = method
  const user = userOf(connection)
  const isOwnInHome = await usesOwnHome(connection)
  noteCollections(connection, asked)
  // A home has no inbox. An invite is accepted through a user's own Pear, which must hear of the clique.
  if (name.startsWith('inbox.') || (name === 'clique.acceptInvite' && (await hasPear(connection))))
    return undefined
  if (name === 'server.describeServer')
    return isOwnInHome ? [connection.homeHost!, { needs: 'homes' }] : undefined
  let request = { ...asked, as: asked.as ?? user }
  if (isOwnInHome) {
    const owner = await resolve(connection, asked.owner ?? user)
    const { clique, invite } = { ...asked.params, ...asked.json } as Record<string, unknown>
    request = { ...request, owner }
    if (owner === user && !clique && !invite)
      request = { ...request, ...(await toOwnHome(connection, method, request)) }
  }
  const isForStewards = isForOwner(method)
  const origin = await (isRead(method, request) ? homeOriginOf : originForWrite)(
    connection,
    request.owner,
    isForStewards,
  )
  return origin ? [origin, request] : undefined
}

/** As `homeOriginOf`, but for every home: the user may be its steward unawares, and a refusal is final. */
export async function originForWrite(
  connection: Connection,
  owner?: string,
  isForStewards?: boolean,
): Promise<string | undefined> {
  const origin = await homeOriginOf(connection, owner, isForStewards)
  if (origin || !connection.homeHost || !owner || owner === userOf(connection)) return origin
  await discover(connection, REPLAN_MS)
  return homeOriginOf(connection, owner, isForStewards || (await mayBeHome(connection, owner)))
}

/** Throws unless a call with a body could leave for this owner now. */
export async function assertReachable(connection: Connection, request: Request): Promise<void> {
  const owner = request.owner!
  if (await hasPear(connection)) return assertTakes(connection, OWN_HOST, request)
  if (owner === userOf(connection)) throw ownHostWithoutPear()
  await assertTakes(connection, proxyFor(owner), request).catch(async (error) => {
    if (!(await wasNotPassedOn(connection, owner, error))) throw error
    const link = await connection.hosts.of(owner)
    if (!(await link?.token().catch(() => undefined))) throw error
  })
}

/** The most bytes that a blob for this owner can have, as far as the client can tell. */
export async function blobLimitOf(
  connection: Connection,
  owner: string,
): Promise<number | undefined> {
  const own = await connection.pds.describe(OWN_HOST)
  const home = await homeOriginOf(connection, owner)
  if (home) return (await connection.hosts.describe(home)).limits.blobBytes
  if (own || owner === userOf(connection)) return own?.limits.blobBytes
  const origin = await connection.hosts.originOf(owner)
  const direct = origin && (await connection.hosts.describe(origin).catch(() => undefined))
  return (direct || (await connection.pds.describe(proxyFor(owner))))?.limits.blobBytes
}

export async function resolve({ pds }: Connection, account: string): Promise<string> {
  const handle = accountName(account)
  if (/^did:/i.test(handle)) return handle
  const shape = { did: 'string' }
  return (await pds.query<typeof shape>('identity.resolveHandle', shape, { params: { handle } }))
    .did
}

/** So that a direct session has markers for the collections that the call names. */
export function noteCollections({ hosts, homeHost }: Connection, { params, json }: Request): void {
  const {
    collection,
    collections = [],
    writes = [],
  } = { ...params, ...json } as {
    collection?: string
    collections?: string[]
    writes?: { collection?: string; writes?: { collection?: string }[] }[]
  }
  for (const one of [
    collection,
    ...(homeHost ? collections : []),
    ...writes.flatMap((write) => write.writes ?? [write]).map((write) => write.collection),
  ])
    if (one) hosts.markers.note(one)
}

async function sendThroughProxy<T>(
  connection: Connection,
  owner: string,
  nsid: string,
  request: Request,
  read: Read<T>,
): Promise<T> {
  const { needs, json, bytes } = request
  const proxy = proxyFor(owner)
  // No body goes to a host that has not shown that it runs Pear.
  if (needs || json || bytes) await assertTakes(connection, proxy, request)
  return connection.pds.send(nsid, request, read, proxy).catch(async (error) => {
    if (error instanceof TurnedAway) await assertTakes(connection, proxy, {})
    throw error
  })
}

/** A plain request to the owner's host, under a direct session. */
export async function sendDirectly<T>(
  { hosts }: Connection,
  owner: string,
  nsid: string,
  request: Request,
  read: Read<T>,
): Promise<T> {
  const link = await hosts.of(owner)
  if (!link) throw new NoDirectRoute()
  try {
    const { features = [] } = await hosts.describe(link.origin)
    if (request.needs && !features.includes(request.needs)) throw new NoDirectRoute()
    return await hosts.send(link, nsid, request, read)
  } catch (error) {
    if (isScopeError(error)) hosts.markers.doubt()
    const isAnswer = error instanceof PearError || error instanceof NoDirectRoute
    if (isAnswer || request.signal?.aborted) throw fromOwnersHost(error)
    void hosts.originOf(owner, true)
    // Whether it is the device that is offline, a call to the user's own PDS will show.
    throw upstreamFailure("The owner's host does not answer")
  }
}

/** Whether the PDS has an old DID document, and has passed the call on to a host that the owner has left. */
async function wentToOldHost(
  { hosts, pds }: Connection,
  owner: string,
  error: unknown,
): Promise<boolean> {
  if (!isPearError(error, 'BadJwtAudience')) return false
  const hasMoved = error.message === OWNER_HAS_MOVED
  if (!(await hosts.originOf(owner))) return hasMoved
  const latest = await hosts.locator.confirmedOriginOf(owner).catch(() => undefined)
  const reached = (await pds.describe(proxyFor(owner)))?.origin
  return hasMoved || (!!latest && !!reached && latest !== reached)
}

/** Whether the call is sure not to have reached the owner's host, for a reason that the direct route avoids. */
async function wasNotPassedOn(
  { pds }: Connection,
  owner: string,
  error: unknown,
): Promise<boolean> {
  if (isScopeError(error) || isPearError(error, 'HostWithoutPear')) return true
  const mayBeTheProxys =
    error instanceof PearError &&
    [400, 404, 500, 501].includes(error.status) &&
    !isSessionError(error)
  // Some PDSes forward only what they know, and each refuses the rest in its own words.
  return mayBeTheProxys && !(await pds.describe(proxyFor(owner)).catch(() => undefined))
}

async function assertTakes({ pds }: Connection, proxy: string, { needs }: Request): Promise<void> {
  const description = await pds.describe(proxy, needs)
  if (!description)
    throw new PearError(400, 'HostWithoutPear', "The owner's host does not run Pear")
  if (!needs || description.features?.includes(needs)) return
  const whose = proxy === OWN_HOST ? 'Your' : "The owner's"
  throw new PearError(400, 'HostTooOld', `${whose} host runs a release of Pear that cannot do this`)
}

export function proxyFor(owner: string): string {
  return `${owner}#atproto_pds`
}

function ownHostWithoutPear(): PearError {
  const message = 'Your PDS does not run Pear, so it cannot keep private data'
  return new PearError(400, 'HostWithoutPear', message)
}
