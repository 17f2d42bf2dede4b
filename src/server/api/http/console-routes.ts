import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Request, Response } from 'express'
import { consoleClientMetadata, signInOrigins } from '../../../protocol/console-client.js'
import { invalid } from '../../errors.js'
import type { Host } from '../../host/host.js'
import { PACKAGE_ROOT } from '../../package.js'
import type { Directory } from '../../peers/directory.js'
import { sendJson } from './respond.js'

const FILES = new Map([
  ['/pear/', ['index.html', 'text/html']],
  ['/pear/console.js', ['console.js', 'text/javascript']],
  ['/pear/console.css', ['console.css', 'text/css']],
])

/** Serves the console. The result resolves to false for a path that is not the console's. */
export function createConsoleRoutes(
  host: Pick<Host, 'origin' | 'accounts' | 'identities'>,
  directory: Directory,
): (req: Request, res: Response) => Promise<boolean> {
  const metadata = consoleClientMetadata(host.origin)
  const home = metadata.redirect_uris[0]
  // It shares an origin with the sign-in page, so nothing but its own files may run.
  const policyFor = ({ headers }: Request): string =>
    [
      "default-src 'none'",
      "script-src 'self'",
      "style-src 'self'",
      "img-src 'self' blob: data:",
      [
        "connect-src 'self'",
        host.origin,
        host.origin.replace(/^http/, 'ws'),
        ...signInOrigins(headers.cookie ?? '', host.origin),
      ].join(' '),
      "base-uri 'none'",
      "form-action 'none'",
      "frame-ancestors 'none'",
      "require-trusted-types-for 'script'",
    ].join('; ')

  // The page may ask no third party, so the host resolves names for it.
  async function identify(id: unknown): Promise<object> {
    if (typeof id !== 'string') throw invalid('Give one id: a handle or a DID')
    const did = await directory.resolveRepo(id)
    const identity = await host.identities.resolve(did).catch(() => undefined)
    if (!identity) throw invalid('The DID cannot be resolved', 'RepoNotFound')
    // A document can claim any handle. It counts only if it leads back to the DID.
    const claimed =
      identity.handle && (await directory.resolveRepo(identity.handle).catch(() => undefined))
    return {
      did,
      didDoc: identity.document,
      handle: claimed === did ? identity.handle : 'handle.invalid',
    }
  }

  return async (req, res) => {
    const [name, type] = FILES.get(req.path) ?? []
    const isLoopbackAlias = req.hostname === 'localhost' && new URL(home).hostname !== 'localhost'
    if (
      req.path === '/pear' ||
      (req.path === '/pear/' && isLoopbackAlias && host.origin.startsWith('http:'))
    ) {
      res.redirect(home)
    } else if (req.path === '/pear/client-metadata.json') sendJson(res, metadata)
    else if (req.path === '/pear/identity') sendJson(res, await identify(req.query.id))
    else if (name) {
      const file = await readFile(join(PACKAGE_ROOT, 'dist', 'console', name))
      res.set({
        'content-type': `${type}; charset=utf-8`,
        'content-security-policy': policyFor(req),
        'x-content-type-options': 'nosniff',
        'referrer-policy': 'same-origin',
        // The page's policy depends on a cookie, so no copy of it may be reused.
        'cache-control': type === 'text/html' ? 'no-store' : 'no-cache',
      })
      res.send(file)
    } else return false
    return true
  }
}
