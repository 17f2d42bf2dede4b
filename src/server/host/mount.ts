import type { IncomingMessage, ServerResponse } from 'node:http'
import type { PDS } from '@atproto/pds'
import type { RequestHandler } from 'express'
import { announceMounted, isPrivateRequest, refuse } from './unavailable.js'

export const BLOB_LINK_PATH = '/pear/blob'

interface ExpressInternals {
  handle(req: IncomingMessage, res: ServerResponse, next?: unknown): void
  _router?: { stack?: { name: string }[] }
}

const linkTokens = new WeakMap<IncomingMessage, string>()

/** The token of a blob link, which is no longer in the request's URL. */
export function linkTokenOf(req: IncomingMessage): string | undefined {
  return linkTokens.get(req)
}

/**
 * Puts Pear after the PDS's logging and CORS, and before its catch-all. If the app has no such
 * place, the namespace is refused ahead of everything, and this throws.
 */
export function mount(pds: PDS, handler: RequestHandler): void {
  const app = pds.app as unknown as ExpressInternals
  const stack = app._router?.stack ?? []
  const corsAt = stack.findIndex((layer) => layer.name === 'corsMiddleware')
  const handle = app.handle.bind(app)
  app.handle = (req, res, next) => {
    const url = req.url ?? ''
    if (corsAt < 0 && isPrivateRequest(req)) return refuse(res)
    // The PDS logs each URL before any route sees it.
    if (url.startsWith(`${BLOB_LINK_PATH}/`)) {
      linkTokens.set(req, url.slice(BLOB_LINK_PATH.length + 1).split('?')[0] ?? '')
      req.url = BLOB_LINK_PATH
    }
    handle(req, res, next)
  }
  announceMounted()
  if (corsAt < 0) throw new Error("The PDS's Express app has no corsMiddleware layer to follow")
  pds.app.use(handler)
  stack.splice(corsAt + 1, 0, ...stack.splice(-1))
}

/** `first` runs before the PDS stops serving, and `last` after that, while its stores are open. */
export function onShutdown(pds: PDS, first: () => void, last: () => Promise<void>): void {
  const destroy = pds.destroy.bind(pds)
  pds.destroy = async () => {
    first()
    try {
      await destroy()
    } finally {
      await last()
    }
  }
  // Older releases have no such method, and rely on the `finally` above.
  const destroyContext = pds.ctx.destroy?.bind(pds.ctx)
  if (destroyContext) pds.ctx.destroy = () => last().finally(destroyContext)
}
