// A call as it leaves the device, on whichever route.
import type { Feature } from '../../protocol/features.js'
import { NSID_PREFIX } from '../../protocol/methods.js'
import { errorOf, markOffline } from '../errors.js'
import { unlessAborted, withDeadline } from '../timing.js'
import { BODY_MS } from '../tuning.js'
import { toJson } from '../values.js'

export interface Request {
  /** Whose data it is about. On a PDS without Pear, the call goes to their host. */
  owner?: string
  /** Set if the call must be made as this account, or not at all. */
  as?: string
  /** Set if a host that lacks this feature would ignore a part of the call. */
  needs?: Feature | false
  params?: object
  json?: object
  bytes?: { body: BodyInit; type: string }
  signal?: AbortSignal
  /** How long the answer has to begin. A slow link then gets a minute for the rest. */
  timeoutMs?: number
}

export type Read<T> = (response: Response) => T | Promise<T>
type Fetch = (path: string, init: RequestInit) => Promise<Response>

export function nsidOf([method]: readonly [string, ...unknown[]]): string {
  return NSID_PREFIX + method
}

export function isRead(
  [method]: readonly [string, ...unknown[]],
  { json, bytes }: Request,
): boolean {
  return !(json || bytes) || /(query|count)Records/.test(method)
}

export function queryOf(params: object = {}): string {
  return Object.entries(params)
    .flatMap(([name, value]) =>
      [value ?? []].flat().map((item) => `${name}=${encodeURIComponent(item)}`),
    )
    .join('&')
}

export function textOf(response: Response): Promise<string> {
  return response.text()
}

/** Throws a `PearError` for any answer but a success. */
export function sendRequest<T>(
  fetch: Fetch,
  nsid: string,
  { params, json, bytes, signal: outer, timeoutMs }: Request,
  read: Read<T>,
  headers: Record<string, string> = {},
): Promise<T> {
  const query = queryOf(params)
  const payload = json ? { body: JSON.stringify(toJson(json)), type: 'application/json' } : bytes
  return withDeadline(timeoutMs, outer, async (signal, extend) => {
    const sent = fetch(`/xrpc/${nsid}${query && `?${query}`}`, {
      method: payload ? 'POST' : 'GET',
      headers: { ...headers, ...(payload && { 'content-type': payload.type }) },
      body: payload?.body,
      duplex: 'half',
      signal,
    } as RequestInit)
    // An agent may lose the signal. In Node, one that wraps the call in a `Request` does once that is collected.
    const response = await unlessAborted(signal, sent).catch((error) =>
      Promise.reject(outer?.aborted ? error : markOffline(error)),
    )
    extend(BODY_MS)
    if (response.ok) return unlessAborted(signal, read(response))
    throw await unlessAborted(signal, errorOf(response))
  })
}
