import { MethodNotImplementedError, XRPCError, extractUrlNsid } from '@atproto/xrpc-server'
import type { Request, RequestHandler, Response } from 'express'
import type { Host } from '../host/host.js'
import { BLOB_LINK_PATH, NAMESPACE, linkTokenOf } from '../host/mount.js'
import type { Services } from '../services.js'
import type { Settings } from '../settings.js'
import { createConsoleRoutes } from './console-routes.js'
import type { Method } from './method.js'
import { createRequestMeter } from './metrics.js'
import { sendError } from './respond.js'
import { sendBlob } from './send-blob.js'
import { createXrpcServer } from './xrpc.js'

const PAGES = /^\/pear(\/|\?|$)/

/** Answers the whole namespace and `/pear`, and passes everything else on. */
export function createRouter(
  methods: Method[],
  services: Services,
  host: Host,
  settings: Settings,
): RequestHandler {
  const server = createXrpcServer(methods, services, host)
  const serveConsole = settings.console ? createConsoleRoutes(host, services.directory) : undefined
  const known = new Set<string>(methods.map(({ schema }) => schema.nsid))
  const measure = createRequestMeter()

  // Not xrpc-server's error handler: it logs messages, and those can quote a record.
  function fail(method: string, res: Response, cause: unknown): void {
    const error = XRPCError.fromError(cause)
    const isClientGone = (cause as { code?: string }).code === 'ERR_STREAM_PREMATURE_CLOSE'
    if (error.statusCode >= 500 && error.statusCode !== 501 && !isClientGone) {
      host.log.error(
        { method, status: error.statusCode, err: error.cause ?? error },
        'a call failed',
      )
    }
    sendError(res, error)
  }

  async function servePage(req: Request, res: Response): Promise<boolean> {
    const token = linkTokenOf(req)
    if (req.method !== 'GET' && req.method !== 'HEAD') return false
    if (token === undefined && !serveConsole) return false
    await server.globalRateLimiter?.handle({ req, res } as never)
    if (token === undefined) return serveConsole!(req, res)
    measure(BLOB_LINK_PATH, res)
    await sendBlob(req, res, await services.blobLinks.follow(token), true)
    return true
  }

  return (req, res, next) => {
    if (NAMESPACE.test(req.url)) {
      const nsid = extractUrlNsid(req.url) ?? ''
      const method = known.has(nsid) ? nsid : 'unknown'
      measure(method, res)
      const done = (error?: unknown): void =>
        fail(method, res, error ?? new MethodNotImplementedError())
      if (method === 'unknown') done()
      else server.routes(req, res, done)
    } else if (PAGES.test(req.url)) {
      servePage(req, res).then(
        (isServed) => isServed || next(),
        (error) => fail('/pear', res, error),
      )
    } else next()
  }
}
