import { MethodNotImplementedError, extractUrlNsid } from '@atproto/xrpc-server'
import type { Request, RequestHandler, Response } from 'express'
import type { Host } from '../host/host.js'
import { BLOB_LINK_PATH, linkTokenOf } from '../host/mount.js'
import { NAMESPACE, isPrivateTokenRequest } from '../host/unavailable.js'
import type { Services } from '../services.js'
import type { Settings } from '../settings.js'
import { createConsoleRoutes } from './http/console-routes.js'
import { reportFailure } from './http/failures.js'
import type { Method } from './http/method.js'
import type { Metrics } from './http/metrics.js'
import { sendError } from './http/respond.js'
import { sendBlob } from './http/send-blob.js'
import { sendServiceToken } from './http/service-auth.js'
import { XrpcMethods } from './http/xrpc.js'

const PAGES = /^\/pear(\/|\?|$)/

/** Answers the whole namespace, requests for its tokens and `/pear`, and passes everything else on. */
export function createRouter(
  methods: Method[],
  services: Services,
  host: Host,
  settings: Settings,
  metrics: Metrics,
): RequestHandler {
  const xrpc = new XrpcMethods(services, host, metrics)
  const serveConsole = settings.console ? createConsoleRoutes(host, services.directory) : undefined
  const known = new Map<string | undefined, Method>(
    methods.map((method) => [method.schema.nsid, method]),
  )

  function fail(method: string, res: Response, cause: unknown): void {
    sendError(res, reportFailure(host.log, method, cause))
  }

  async function servePage(req: Request, res: Response): Promise<boolean> {
    const token = linkTokenOf(req)
    if (req.method !== 'GET' && req.method !== 'HEAD') return false
    if (token === undefined && !serveConsole) return false
    await host.rateLimits?.countRequest(req, res)
    if (token === undefined) return serveConsole!(req, res)
    metrics.measure(BLOB_LINK_PATH, res)
    await sendBlob(req, res, await services.blobLinks.follow(token), true)
    return true
  }

  async function serveToken(req: Request, res: Response): Promise<void> {
    await host.rateLimits?.countRequest(req, res)
    await sendServiceToken(req, res, services.authenticator, host)
  }

  return (req, res, next) => {
    if (NAMESPACE.test(req.url)) {
      const method = known.get(extractUrlNsid(req.url))
      const name = method?.schema.nsid ?? 'unknown'
      metrics.measure(name, res)
      if (method) xrpc.call(method, req, res).catch((error) => fail(name, res, error))
      else fail(name, res, new MethodNotImplementedError())
    } else if (isPrivateTokenRequest(req.url)) {
      serveToken(req, res).catch((error) => fail('getServiceAuth', res, error))
    } else if (PAGES.test(req.url)) {
      servePage(req, res).then(
        (isServed) => isServed || next(),
        (error) => fail('/pear', res, error),
      )
    } else next()
  }
}
