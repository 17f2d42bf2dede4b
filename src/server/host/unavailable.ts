// What the namespace does while Pear is not running. The preload needs this to import no package.
import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, Server, ServerResponse } from 'node:http'

// Any letter case: the PDS would forward the other spellings, body and all, to its AppView.
export const NAMESPACE = /^\/xrpc\/network\.habitat\./i

/** Whether this asks the PDS for a service token for one of Pear's methods, or a marker. Express ignores letter case. */
export function isPrivateTokenRequest(url: string): boolean {
  const [path = '', ...query] = url.split('?')
  if (!/\/xrpc\/com\.atproto\.server\.getServiceAuth/i.test(path)) return false
  return new URLSearchParams(query.join('?'))
    .getAll('lxm')
    .some((lxm) => /^network\.habitat\.|\.private(Read|Write|Share)$/i.test(lxm))
}

/** Whether the stock PDS must never answer this. */
export function isPrivateRequest({ url = '', method }: IncomingMessage): boolean {
  return NAMESPACE.test(url) || (method !== 'OPTIONS' && isPrivateTokenRequest(url))
}

export function refuse(res: ServerResponse, reason = "the operator's log says why"): void {
  res.writeHead(503, { 'content-type': 'application/json', 'cache-control': 'no-store' })
  res.end(
    JSON.stringify({
      error: 'PearUnavailable',
      message: `Private data is unavailable on this host; ${reason}`,
    }),
  )
  res.req.resume()
}

const REQUEST_START = 'http.server.request.start'
// A channel, because the preload and a bundle may each have their own copy of this file.
const MOUNTED = 'pear-pds.mounted'

export function announceMounted(): void {
  channel(MOUNTED).publish({})
}

/**
 * Until a Pear is mounted in this process, each server in it refuses what is Pear's to answer.
 * Node names the server on this channel just before it emits the request.
 */
export function refuseUntilMounted(onRefusal: () => void): void {
  const refused = new WeakSet<object>()
  const guarded = new WeakSet<Server>()
  const onRequest = (message: unknown): void => {
    const { request, server } = message as { request: IncomingMessage; server: Server }
    if (!isPrivateRequest(request)) return
    refused.add(request)
    if (guarded.has(server)) return
    guarded.add(server)
    const emit: (event: string, ...args: unknown[]) => boolean = server.emit.bind(server)
    server.emit = (event: string, ...args: unknown[]): boolean => {
      if (event !== 'request' || !refused.has(args[0] as object)) return emit(event, ...args)
      onRefusal()
      refuse(args[1] as ServerResponse)
      return true
    }
  }
  subscribe(REQUEST_START, onRequest)
  subscribe(MOUNTED, () => unsubscribe(REQUEST_START, onRequest))
}

/** Writes to stderr, because the PDS's log is off by default. Returns the line, for that log. */
export function announceFailure(cause: string): string {
  const line = `Pear is not running, so network.habitat.* answers 503. ${cause}`
  console.error(line)
  return line
}
