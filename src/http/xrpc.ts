import type { l } from '@atproto/lex-schema'
import { type RateLimitOpts, type Server, createServer } from '@atproto/xrpc-server'
import type { Request, Response } from 'express'
import type { Caller } from '../auth/caller.js'
import type { Host } from '../host/host.js'
import type { Services } from '../services.js'
import { readJsonBody } from './json-body.js'
import type { Call, Method } from './method.js'
import { sendJson } from './respond.js'

type AnyCall = Call<Method['schema'], Method['access']>

/** Authenticates calls, then hands them to xrpc-server for parameters, inputs and rate limits. */
export class XrpcMethods {
  readonly #server: Server
  readonly #callers = new WeakMap<Request, Caller>()

  constructor(
    methods: Method[],
    private readonly services: Services,
    private readonly host: Pick<Host, 'credentials' | 'rateLimits'>,
  ) {
    this.#server = createServer([], { validateResponse: false, rateLimits: host.rateLimits })
    for (const method of methods) {
      this.#server.add(method.schema as l.Procedure, {
        rateLimit: this.#writeBudgets(method) as [],
        handler: async ({ params, input, req, res, signal }) => {
          const call = {
            caller: this.#callers.get(req),
            params,
            input: input?.body,
            req,
            res,
            signal,
          }
          const output: unknown = await method.handle(call as AnyCall, services)
          if (output !== undefined) sendJson(res, output)
          return undefined as never
        },
      })
    }
  }

  // Not through xrpc-server's `auth` option, which builds an error object on every call.
  async call(
    { schema, access }: Method,
    req: Request,
    res: Response,
    fail: (error?: unknown) => void,
  ): Promise<void> {
    if (access === 'operator') await this.host.credentials.operator(req, res)
    else if (access !== 'anyone') {
      this.#callers.set(
        req,
        await this.services.authenticator.caller(req, res, schema.nsid, access),
      )
    }
    if ('input' in schema && schema.input.encoding === 'application/json')
      await readJsonBody(req, res)
    // Only the check of the parameters runs before this returns. It makes an error for each absent one.
    const { stackTraceLimit } = Error
    Error.stackTraceLimit = 0
    try {
      this.#server.routes(req, res, fail)
    } finally {
      Error.stackTraceLimit = stackTraceLimit
    }
  }

  /** Counts a request that is not a call against the same limit for its address. */
  async limitRate(req: Request, res: Response): Promise<void> {
    await this.#server.globalRateLimiter?.handle({ req, res } as never)
  }

  #writeBudgets({ writePoints }: Method): RateLimitOpts[] {
    if (!writePoints) return []
    return ['pear-write-hour', 'pear-write-day'].map((name) => ({
      name,
      calcKey: ({ req }) => this.#callers.get(req)?.did ?? null,
      calcPoints: ({ input }) => writePoints(input?.body as never),
    }))
  }
}
