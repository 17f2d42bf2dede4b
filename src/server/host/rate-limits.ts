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

/** Where a call comes from. A request will do. */
export type Source = Pick<Request, 'ip' | 'headers'>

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
  readonly #socketCalls: RateLimiter<Charge>[]
  readonly #liveCalls: RateLimiter<Charge>[]
  readonly #liveBytes: RateLimiter<Charge>[]
  readonly #writes: RateLimiter<Charge>[]

  private constructor(
    private readonly bypass: { bypassKey?: string; bypassIps?: string[] },
    redis: AppContext['redisScratch'],
    writePoints: number,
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
    this.#socketCalls = [budget('socket', 5 * MINUTE, 30_000)]
    this.#liveCalls = [budget('live-calls', 10_000, 3000)]
    this.#liveBytes = [budget('live-bytes', 10_000, 10_000_000)]
    this.#writes = [budget('write-hour', HOUR, writePoints)]
  }

  static of(
    { cfg: { rateLimits }, redisScratch }: AppContext,
    writePoints: number,
  ): RateLimits | undefined {
    return rateLimits.enabled ? new RateLimits(rateLimits, redisScratch, writePoints) : undefined
  }

  countRequest(req: Source, res?: Response): Promise<void> {
    return this.#count(req, res, this.#byAddress, { key: req.ip ?? '', points: 1 })
  }

  /** A call from another host, before it is known whose. Thousands of accounts may share its address. */
  countHostCall(req: Source, res: Response, points = 1): Promise<void> {
    return this.#count(req, res, this.#byHost, { key: req.ip ?? '', points })
  }

  /** A verified account of another host. Without `res`, the call is one of several in a request. */
  countAccount(req: Source, res: Response | undefined, did: string): Promise<void> {
    return this.#count(req, res, this.#byAccount, { key: did, points: 1 })
  }

  /** An owner's host asks these for everyone who reads through the clique, so they have a budget apart. */
  countMembershipQuestion(req: Source, res: Response, did: string): Promise<void> {
    return this.#count(req, res, this.#questions, { key: did, points: 1 })
  }

  /** Each change that reaches a replica takes one, so these have a budget apart. */
  countSocketCall(req: Source, did: string): Promise<void> {
    return this.#count(req, undefined, this.#socketCalls, { key: did, points: 1 })
  }

  /** For documents and presence. The window is short, so that a burst does not shut someone out for minutes. */
  async countLiveCall(req: Source, did: string, bytes: number): Promise<void> {
    await this.#count(req, undefined, this.#liveCalls, { key: did, points: 1 })
    if (bytes > 0) await this.#count(req, undefined, this.#liveBytes, { key: did, points: bytes })
  }

  isExempt(req: Source): boolean {
    const { bypassKey, bypassIps = [] } = this.bypass
    if (bypassKey && req.headers['x-ratelimit-bypass'] === bypassKey) return true
    return bypassIps.includes(req.ip ?? '')
  }

  countWrite(req: Source, res: Response | undefined, did: string, points: number): Promise<void> {
    return this.#count(req, res, this.#writes, { key: did, points })
  }

  async #count(
    req: Source,
    res: Response | undefined,
    budgets: RateLimiter<Charge>[],
    charge: Charge,
  ): Promise<void> {
    if (this.isExempt(req)) return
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
