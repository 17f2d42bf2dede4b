import { type IncomingMessage, STATUS_CODES, type Server } from 'node:http'
import type { Duplex } from 'node:stream'
import type { PDS } from '@atproto/pds'
import type { Express, Request } from 'express'
import { SOCKET_PATH } from '../../protocol/direct.js'
import type { Source } from './rate-limits.js'

export interface Upgrade {
  req: IncomingMessage
  socket: Duplex
  head: Buffer
  source: Source
}

/**
 * Takes the upgrades to Pear's path, and passes all others on. The PDS's own listener, which serves
 * the firehose, destroys any socket that it does not know, so it must not see these.
 */
export function mountSocket(pds: PDS, accept: (upgrade: Upgrade) => void): void {
  const attach = (server: Server): Server => {
    const others = server.listeners('upgrade')
    return server.removeAllListeners('upgrade').on('upgrade', (req, socket, head) => {
      if (req.url?.split('?')[0] !== SOCKET_PATH) {
        for (const listener of others) listener.call(server, req, socket, head)
        return
      }
      // Node has taken its own listener off, and an error with none would end the process.
      socket.on('error', () => undefined)
      accept({ req, socket, head, source: sourceOf(pds, req) })
    })
  }
  if (pds.server) return void attach(pds.server)
  const listen = pds.app.listen.bind(pds.app) as (...args: unknown[]) => Server
  pds.app.listen = (...args: unknown[]) => attach(listen(...args))
}

export function refuseUpgrade({ socket }: Upgrade, status: number): void {
  const answer = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`
  socket.end(answer, () => socket.destroy())
}

/** An upgrade does not pass through Express, which knows which proxies the PDS trusts. */
function sourceOf(pds: PDS, { headers, socket }: IncomingMessage): Source {
  const request: Request = Object.create((pds.app as Express).request, {
    headers: { value: headers },
    socket: { value: socket },
  })
  return { ip: request.ip, headers: { 'x-ratelimit-bypass': headers['x-ratelimit-bypass'] } }
}
