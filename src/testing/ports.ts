import { randomInt } from 'node:crypto'
import { createServer } from 'node:net'

export const LOOPBACK = '127.0.0.1'

// A port looks free while its host restarts. So these lie below the range of outgoing connections,
// each worker of a test runner has a lane of its own, and a process goes through its lane in order.
const FIRST_PORT = 12_000
const LANES = 8
const PORTS_PER_LANE = 312
/** Leaves room for a network that takes several ports in a row. */
const STEP = 8

const worker = Number(process.env.VITEST_POOL_ID ?? process.env.JEST_WORKER_ID)
const lane = Number.isSafeInteger(worker) ? worker % LANES : randomInt(LANES)
let turn = randomInt(PORTS_PER_LANE)

export async function freePort(): Promise<number> {
  for (let tries = 0; ; tries++) {
    // If its lane is full, the next.
    const inLane = (lane + Math.floor(tries / PORTS_PER_LANE)) % LANES
    const port = FIRST_PORT + STEP * (inLane * PORTS_PER_LANE + (turn++ % PORTS_PER_LANE))
    const isFree = await new Promise((resolve) => {
      const server = createServer().on('error', () => resolve(false))
      server.listen(port, LOOPBACK, () => server.close(() => resolve(true)))
    })
    if (isFree) return port
  }
}
