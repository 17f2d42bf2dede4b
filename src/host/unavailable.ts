// What the namespace does while Pear is not running. The preload needs this to import no package.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'

// Any letter case: the PDS would forward the other spellings, body and all, to its AppView.
export const NAMESPACE = /^\/xrpc\/network\.habitat\./i

const REFUSAL = JSON.stringify({
  error: 'PearUnavailable',
  message: "Private data is unavailable on this host; the operator's log says why",
})

export function refuse(res: ServerResponse): void {
  res.writeHead(503, { 'content-type': 'application/json', 'cache-control': 'no-store' })
  res.end(REFUSAL)
  res.req.resume()
}

/** For when there is no app to mount on. It answers ahead of the servers' own listeners. */
export function refuseNamespaceOn(servers: Server): void {
  const emit: (event: string, ...args: unknown[]) => boolean = servers.emit
  servers.emit = function (this: Server, event: string, ...args: unknown[]): boolean {
    const [req, res] = args as [IncomingMessage, ServerResponse]
    if (event !== 'request' || !NAMESPACE.test(req.url ?? ''))
      return emit.call(this, event, ...args)
    refuse(res)
    return true
  }
}

/** Writes to stderr, because the PDS's log is off by default. Returns the line, for that log. */
export function announceFailure(cause: string): string {
  const line = `Pear is not running, so network.habitat.* answers 503. ${cause}`
  console.error(line)
  return line
}
