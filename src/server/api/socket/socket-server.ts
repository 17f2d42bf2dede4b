import { WebSocketServer } from 'ws'
import { CLOSE_CODES, MESSAGE_BYTES } from '../../../protocol/direct.js'
import type { Host } from '../../host/host.js'
import { type Upgrade, refuseUpgrade } from '../../host/mount-socket.js'
import type { Services } from '../../services.js'
import type { Method } from '../http/method.js'
import type { Metrics } from '../http/metrics.js'
import { Capacity } from './capacity.js'
import { Connection, type SocketContext } from './connection.js'
import { SocketMethods } from './socket-methods.js'
import { Wire } from './wire.js'

/** Accepts WebSockets, up to the limits. docs/protocol.md describes what travels on them. */
export class SocketServer {
  readonly #server = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MESSAGE_BYTES,
  })
  readonly #wires = new Set<Wire>()
  readonly #context: SocketContext
  #isStopping = false

  constructor(
    methods: Method[],
    services: Services,
    private readonly host: Host,
    maxSockets: number,
    private readonly metrics: Metrics,
  ) {
    this.#context = {
      sessions: services.directSessions,
      methods: new SocketMethods(methods, services, host, metrics),
      capacity: new Capacity(maxSockets),
      host,
    }
  }

  accept(upgrade: Upgrade): void {
    this.#accept(upgrade).catch(() => refuseUpgrade(upgrade, 429))
  }

  stop(): void {
    this.#isStopping = true
    for (const wire of this.#wires) wire.close(CLOSE_CODES.stopping, 'The host is stopping')
  }

  async #accept(upgrade: Upgrade): Promise<void> {
    const { req, socket, head, source } = upgrade
    const { rateLimits } = this.host
    await rateLimits?.countRequest(source)
    if (this.#isStopping || socket.destroyed) return refuseUpgrade(upgrade, 503)
    // With rate limits off, nobody has said that callers' addresses can be told apart.
    const address = rateLimits && !rateLimits.isExempt(source) ? source.ip : undefined
    socket.once('close', this.#context.capacity.takeSocket(address))
    this.#server.handleUpgrade(req, socket, head, (ws) => {
      const wire = new Wire(ws, req.socket)
      wire.listen(new Connection(wire, source, address, this.#context))
      this.#wires.add(wire)
      this.metrics.sockets.add(1)
      ws.once('close', this.#forget.bind(this, wire))
    })
  }

  #forget(wire: Wire): void {
    this.#wires.delete(wire)
    this.metrics.sockets.add(-1)
  }
}
