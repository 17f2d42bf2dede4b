import type { AppContext } from '@atproto/pds'
import { MemoryRateLimiter, type Options, RedisRateLimiter } from '@atproto/xrpc-server'

const MINUTE = 60_000
const HOUR = 60 * MINUTE

export type RateLimits = NonNullable<Options['rateLimits']>

/** The PDS's switches and budgets. Pear counts separately, so private use leaves the public budget alone. */
export function rateLimitsOf({
  cfg: { rateLimits },
  redisScratch,
}: AppContext): RateLimits | undefined {
  if (!rateLimits.enabled) return undefined
  const { bypassKey, bypassIps = [] } = rateLimits
  return {
    creator: (options) =>
      redisScratch ? new RedisRateLimiter(redisScratch, options) : new MemoryRateLimiter(options),
    bypass: ({ req }) =>
      (!!bypassKey && req.headers['x-ratelimit-bypass'] === bypassKey) ||
      bypassIps.includes(req.ip ?? ''),
    global: [{ name: 'pear-ip', durationMs: 5 * MINUTE, points: 3000 }],
    shared: [
      { name: 'pear-write-hour', durationMs: HOUR, points: 5000 },
      { name: 'pear-write-day', durationMs: 24 * HOUR, points: 35_000 },
    ],
  }
}
