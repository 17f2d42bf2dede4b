import { BoundedMap } from './bounded-map.js'

const LONGEST_PAUSE_MS = 5 * 60_000

/** Spaces out a repeated check: the longer it has been wanted, the less often it is due. */
export class Backoff {
  readonly #checks = new BoundedMap<string, { firstAt: number; lastAt: number }>(20_000)

  isDue(key: string): boolean {
    const now = Date.now()
    const known = this.#checks.get(key)
    const isRunning = known !== undefined && now - known.lastAt < 2 * LONGEST_PAUSE_MS
    const firstAt = isRunning ? known.firstAt : now
    const pauseMs = Math.min((now - firstAt) / 10, LONGEST_PAUSE_MS)
    if (isRunning && now - known.lastAt < pauseMs) return false
    this.#checks.set(key, { firstAt, lastAt: now })
    return true
  }
}
