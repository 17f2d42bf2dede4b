import { randomInt } from 'node:crypto'
import { createServer } from 'node:net'

export const LOOPBACK = '127.0.0.1'

/** Below the range of outgoing connections, so that none takes the port while its host restarts. */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = randomInt(12_000, 32_000)
    const isFree = await new Promise((resolve) => {
      const server = createServer().on('error', () => resolve(false))
      server.listen(port, LOOPBACK, () => server.close(() => resolve(true)))
    })
    if (isFree) return port
  }
}
