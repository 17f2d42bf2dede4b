// A preload, for several processes that serve one address from behind a proxy.
import { Server } from 'node:net'

const { listen } = Server.prototype
Server.prototype.listen = function () {
  return listen.call(this, Number(process.env.LISTEN_PORT), '127.0.0.1')
}
