import type { AppContext } from '@atproto/pds'
import {
  MemoryRateLimiter,
  RateLimitExceededError,
  type RateLimiter,
  type RateLimiterStatus,
  RedisRateLimiter,
} from '@atproto/xrpc-server'
import type { Request, Response } from 'express'

const MINUTE = 60_000
const HOUR = 60 * MINUTE

interface Charge {
  key: string
  points: number
}

/** The PDS's switches and budgets. Pear counts separately, so private use leaves the public budget alone. */
export class RateLimits {
  readonly #byAddress: RateLimiter<Charge>[]
  readonly #byHost: RateLimiter<Charge>[]
  readonly #byAccount: RateLimiter<Charge>[]
  readonly #questions: RateLimiter<Charge>[]
  readonly #writes: RateLimiter<Charge>[]

  private constructor(
    private readonly bypass: { bypassKey?: string; bypassIps?: string[] },
    redis: AppContext['redisScratch'],
  ) {
    const budget = (name: string, durationMs: number, points: number): RateLimiter<Charge> => {
      const options = {
        keyPrefix: `rl-pear-${name}`,
        durationMs,
        points,
        calcKey: (charge: Charge) => charge.key,
        calcPoints: (charge: Charge) => charge.points,
        // As on the stock routes, a Redis that is away limits nobody.
        onError: async () => null,
      }
      return redis ? new RedisRateLimiter(redis, options) : new MemoryRateLimiter(options)
    }
    this.#byAddress = [budget('ip', 5 * MINUTE, 3000)]
    this.#byHost = [budget('host', 5 * MINUTE, 100_000)]
    this.#byAccount = [budget('account', 5 * MINUTE, 3000)]
    this.#questions = [budget('membership', 5 * MINUTE, 30_000)]
    this.#writes = [budget('write-hour', HOUR, 5000), budget('write-day', 24 * HOUR, 35_000)]
  }

  static of({ cfg: { rateLimits }, redisScratch }: AppContext): RateLimits | undefined {
    return rateLimits.enabled ? new RateLimits(rateLimits, redisScratch) : undefined
  }

  countRequest(req: Request, res?: Response): Promise<void> {
    return this.#count(req, res, this.#byAddress, { key: req.ip ?? '', points: 1 })
  }

  /** A call from another host, before it is known whose. Thousands of accounts may share its address. */
  countHostCall(req: Request, res: Response, points = 1): Promise<void> {
    return this.#count(req, res, this.#byHost, { key: req.ip ?? '', points })
  }

  /** A verified account of another host. Without `res`, the call is one of several in a request. */
  countAccount(req: Request, res: Response | undefined, did: string): Promise<void> {
    return this.#count(req, res, this.#byAccount, { key: did, points: 1 })
  }

  /** An owner's host asks these for everyone who reads through the clique, so they have a budget apart. */
  countMembershipQuestion(req: Request, res: Response, did: string): Promise<void> {
    return this.#count(req, res, this.#questions, { key: did, points: 1 })
  }

  countWrite(req: Request, res: Response, did: string, points: number): Promise<void> {
    return this.#count(req, res, this.#writes, { key: did, points })
  }

  async #count(
    req: Request,
    res: Response | undefined,
    budgets: RateLimiter<Charge>[],
    charge: Charge,
  ): Promise<void> {
    const { bypassKey, bypassIps = [] } = this.bypass
    if (bypassKey && req.headers['x-ratelimit-bypass'] === bypassKey) return
    if (bypassIps.includes(req.ip ?? '')) return
    try {
      for (const status of await Promise.all(budgets.map((budget) => budget.consume(charge)))) {
        if (res && status) reportIfTightest(res, status)
      }
    } catch (error) {
      if (res && error instanceof RateLimitExceededError) {
        reportIfTightest(res, error.status)
        res.setHeader('retry-after', Math.ceil(error.status.msBeforeNext / 1000))
      }
      throw error
    }
  }
}

function reportIfTightest(res: Response, status: RateLimiterStatus): void {
  const reported = res.getHeader('ratelimit-remaining')
  if (reported === undefined) {
    res.appendHeader(
      'access-control-expose-headers',
      'RateLimit-Limit, RateLimit-Reset, RateLimit-Remaining, RateLimit-Policy, Retry-After',
    )
  } else if (Number(reported) < status.remainingPoints) return
  res.setHeader('ratelimit-limit', status.limit)
  res.setHeader('ratelimit-reset', Math.floor((Date.now() + status.msBeforeNext) / 1000))
  res.setHeader('ratelimit-remaining', status.remainingPoints)
  res.setHeader('ratelimit-policy', `${status.limit};w=${status.duration}`)
}
