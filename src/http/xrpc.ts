import type { l } from '@atproto/lex-schema'
import {
  type HandlerContext,
  type RateLimitOpts,
  type Server,
  createServer,
} from '@atproto/xrpc-server'
import type { Caller } from '../auth/caller.js'
import type { Host } from '../host/host.js'
import type { Services } from '../services.js'
import { readJsonBody } from './json-body.js'
import type { Call, Method } from './method.js'
import { sendJson } from './respond.js'

type Context = HandlerContext<{ credentials: Caller | undefined }>
type AnyCall = Call<Method['schema'], Method['access']>

/** Registers each method with xrpc-server, which checks parameters, inputs and rate limits. */
export function createXrpcServer(
  methods: Method[],
  services: Services,
  host: Pick<Host, 'credentials' | 'rateLimits'>,
): Server {
  const server = createServer([], { validateResponse: false, rateLimits: host.rateLimits })
  for (const method of methods) {
    const { schema, access } = method
    const takesJson = 'input' in schema && schema.input.encoding === 'application/json'
    server.add<l.Procedure, Context['auth']>(schema as l.Procedure, {
      async auth({ req, res }) {
        let caller: Caller | undefined
        if (access === 'operator') await host.credentials.operator(req, res)
        else if (access !== 'anyone')
          caller = await services.authenticator.caller(req, res, schema.nsid, access)
        if (takesJson) await readJsonBody(req, res)
        return { credentials: caller }
      },
      rateLimit: writeBudgets(method) as [],
      async handler({ auth, params, input, req, res, signal }) {
        const call = { caller: auth.credentials, params, input: input?.body, req, res, signal }
        const output: unknown = await method.handle(call as AnyCall, services)
        if (output !== undefined) sendJson(res, output)
        return undefined as never
      },
    })
  }
  return server
}

function writeBudgets({ writePoints }: Method): RateLimitOpts<Context>[] {
  if (!writePoints) return []
  return ['pear-write-hour', 'pear-write-day'].map((name) => ({
    name,
    calcKey: ({ auth }) => auth.credentials?.did ?? null,
    calcPoints: ({ input }) => writePoints(input?.body as never),
  }))
}
