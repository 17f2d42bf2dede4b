// Sends calls by the route that suits the user's host.
import type { Call } from '../../codegen/calls.js'
import { accountName } from '../protocol/account-names.js'
import type { Feature } from '../protocol/features.js'
import { parseAnswer } from './answers.js'
import { type Connection, userOf } from './connection.js'
import { PearError, errorOf, isPearError, isSessionError, signedOut } from './errors.js'
import { withDeadline } from './timing.js'
import { BODY_MS, PROBE_MS, RECHECK_MS } from './tuning.js'
import { toJson } from './values.js'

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

// Only as much of describeServer as shows that the answer is Pear's.
const PROBE: Call<{ features?: string[] }> = [
  'server.describeServer',
  { did: 'did', version: 'string', limits: {}, 'features?': ['string'] },
]

export async function hasPear(connection: Connection): Promise<boolean> {
  return !!(await featuresOf(connection, OWN_HOST))
}

export async function call<Output>(
  connection: Connection,
  method: Call<Output>,
  request: Request = {},
): Promise<Output> {
  return parseAnswer(method, await open(connection, method, request, textOf))
}

export async function open<T>(
  connection: Connection,
  [method]: Call,
  request: Request,
  read: (response: Response) => T | Promise<T>,
): Promise<T> {
  const proxy = await route(connection, request)
  return send(connection, `network.habitat.${method}`, request, read, proxy)
}

/** The `atproto-proxy` for a call. No body goes to a host that has not shown that it runs Pear. */
export async function route(
  connection: Connection,
  { owner, needs, json, bytes }: Request,
): Promise<string> {
  let proxy = OWN_HOST
  if (!(await hasPear(connection))) {
    const did = owner && (await resolve(connection, owner))
    if (!did || (did === userOf(connection) && (json || bytes))) {
      throw new PearError(
        400,
        'HostWithoutPear',
        'Your PDS does not run Pear, so it cannot keep private data',
      )
    }
    proxy = `${did}#atproto_pds`
    if (!needs && !json && !bytes) return proxy
  }
  const features = await featuresOf(connection, proxy, needs)
  if (!features) throw ownerWithoutPear()
  if (!needs || features.includes(needs)) return proxy
  throw new PearError(
    400,
    'HostTooOld',
    `${proxy === OWN_HOST ? 'Your' : "The owner's"} host runs a release of Pear that cannot do this`,
  )
}

export async function resolve(connection: Connection, account: string): Promise<string> {
  const handle = accountName(account)
  return /^did:/i.test(handle) ? handle : didFrom(connection, 'identity.resolveHandle', { handle })
}

async function didFrom(connection: Connection, method: string, params?: object): Promise<string> {
  const text = await send(connection, `com.atproto.${method}`, { params }, textOf)
  return parseAnswer<{ did: string }>([method, { did: 'string' }], text).did
}

async function featuresOf(
  connection: Connection,
  proxy: string,
  needs?: Feature | false,
): Promise<string[] | undefined> {
  const { probes } = connection
  const known = probes.get(proxy)
  if (known) {
    const found = await known[1]
    if ((needs ? found?.includes(needs) : found) || Date.now() - known[0] < RECHECK_MS) return found
  }
  const request = { timeoutMs: PROBE_MS }
  const features = send(connection, `network.habitat.${PROBE[0]}`, request, textOf, proxy)
    .then((text) => parseAnswer(PROBE, text).features ?? [])
    .catch((error) => {
      if (isPearError(error, 'HostWithoutPear', 'MethodNotImplemented', 'XRPCNotSupported'))
        return undefined
      // A proxy gives this name also to a DID that it could not look up, which is an outage.
      if (
        isPearError(error, 'InvalidRequest') &&
        (proxy === OWN_HOST || /no service configured/i.test(error.message))
      )
        return undefined
      probes.delete(proxy)
      throw error
    })
  probes.set(proxy, [Date.now(), features])
  return features
}

function send<T>(
  connection: Connection,
  nsid: string,
  { params = {}, json, bytes, signal: outer, timeoutMs }: Request,
  read: (response: Response) => T | Promise<T>,
  proxy?: string,
): Promise<T> {
  const { agent } = connection
  const query = Object.entries(params)
    .flatMap(([name, value]) =>
      [value ?? []].flat().map((item) => `${name}=${encodeURIComponent(item)}`),
    )
    .join('&')
  const payload = json ? { body: JSON.stringify(toJson(json)), type: 'application/json' } : bytes
  return withDeadline(timeoutMs, outer, async (signal, extend) => {
    const response = await agent
      .fetchHandler(`/xrpc/${nsid}${query && `?${query}`}`, {
        method: payload ? 'POST' : 'GET',
        headers: {
          ...(proxy && { 'atproto-proxy': proxy }),
          ...(payload && { 'content-type': payload.type }),
        },
        body: payload?.body,
        duplex: 'half',
        signal,
      } as RequestInit)
      .catch((error) => {
        // The OAuth client's errors for a session that is over name its account in `sub`.
        throw error?.sub ? signedOut('ExpiredToken', error.message) : error
      })
    extend(BODY_MS)
    if (response.ok) return read(response)

    const error = await errorOf(response)
    if (!isSessionError(error) || !agent.did) throw error
    if (!proxy || proxy === OWN_HOST) throw signedOut(error.error, error.message, error.status)
    // A host without Pear refuses the proxy's token in the same words. This throws if the session is over.
    await didFrom(connection, 'server.getSession')
    throw ownerWithoutPear()
  })
}

function textOf(response: Response): Promise<string> {
  return response.text()
}

function ownerWithoutPear(): PearError {
  return new PearError(400, 'HostWithoutPear', "The owner's host does not run Pear")
}
