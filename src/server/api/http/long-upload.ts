import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

const uploads = new WeakMap<Socket, IncomingMessage>()
const lenientServers = new WeakSet<Server>()

/**
 * Node gives a request five minutes to arrive in full, which is too little for a large import.
 * This makes that a limit on silence instead, for this request alone, until it is answered.
 */
export function allowLongUpload(req: IncomingMessage, res: ServerResponse): void {
  const socket = req.socket as Socket & { server: Server }
  const { server } = socket
  if (socket.destroyed) return
  if (!lenientServers.has(server)) ignoreTimeoutsOfUploads(server)
  uploads.set(socket, req)
  res.once('close', () => uploads.delete(socket))
  socket.setTimeout(server.requestTimeout)
  req.once('end', () => socket.setTimeout(server.timeout))
}

// Not a listener, because Node stops answering all other client errors once there is one.
function ignoreTimeoutsOfUploads(server: Server): void {
  lenientServers.add(server)
  const emit: (event: string, ...args: unknown[]) => boolean = server.emit.bind(server)
  server.emit = (event: string, ...args: unknown[]): boolean => {
    const [error, socket] = args as [NodeJS.ErrnoException, Socket]
    const isTimeout = event === 'clientError' && error.code === 'ERR_HTTP_REQUEST_TIMEOUT'
    return (isTimeout && uploads.get(socket)?.complete === false) || emit(event, ...args)
  }
}
