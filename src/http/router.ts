import { MethodNotImplementedError, XRPCError, extractUrlNsid } from '@atproto/xrpc-server'
import type { Request, RequestHandler, Response } from 'express'
import type { Host } from '../host/host.js'
import { BLOB_LINK_PATH, linkTokenOf } from '../host/mount.js'
import { NAMESPACE } from '../host/unavailable.js'
import type { Services } from '../services.js'
import type { Settings } from '../settings.js'
import { createConsoleRoutes } from './console-routes.js'
import type { Method } from './method.js'
import { createRequestMeter } from './metrics.js'
import { sendError } from './respond.js'
import { sendBlob } from './send-blob.js'
import { XrpcMethods } from './xrpc.js'

const PAGES = /^\/pear(\/|\?|$)/

/** Answers the whole namespace and `/pear`, and passes everything else on. */
export function createRouter(
  methods: Method[],
  services: Services,
  host: Host,
  settings: Settings,
): RequestHandler {
  const xrpc = new XrpcMethods(methods, services, host)
  const serveConsole = settings.console ? createConsoleRoutes(host, services.directory) : undefined
  const known = new Map<string | undefined, Method>(
    methods.map((method) => [method.schema.nsid, method]),
  )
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
    await xrpc.limitRate(req, res)
    if (token === undefined) return serveConsole!(req, res)
    measure(BLOB_LINK_PATH, res)
    await sendBlob(req, res, await services.blobLinks.follow(token), true)
    return true
  }

  return (req, res, next) => {
    if (NAMESPACE.test(req.url)) {
      const method = known.get(extractUrlNsid(req.url))
      const name = method?.schema.nsid ?? 'unknown'
      measure(name, res)
      const onError = (error?: unknown): void =>
        fail(name, res, error ?? new MethodNotImplementedError())
      if (method) xrpc.call(method, req, res, onError).catch(onError)
      else onError()
    } else if (PAGES.test(req.url)) {
      servePage(req, res).then(
        (isServed) => isServed || next(),
        (error) => fail('/pear', res, error),
      )
    } else next()
  }
}
