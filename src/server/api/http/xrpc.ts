import type { Request, Response } from 'express'
import { invalid } from '../../errors.js'
import type { Host } from '../../host/host.js'
import { LIMITS } from '../../limits.js'
import type { Services } from '../../services.js'
import { yieldTogether } from '../../util/async.js'
import { actingCaller } from './acting-caller.js'
import { Admission } from './admission.js'
import { asInputError } from './failures.js'
import { queryOf, readJsonInput, readParams } from './inputs.js'
import type { Call, Method } from './method.js'
import type { Metrics } from './metrics.js'
import { OpenCall } from './open-call.js'
import { declaredSizeOf, readJsonBody, requestBody } from './request-body.js'
import { sendJson } from './respond.js'

type AnyCall = Call<Method['schema'], Method['access']>

/**
 * Takes a call from its request to its answer. Not through xrpc-server's routes, whose decoding
 * streams can fail before a handler listens, and that ends the process.
 */
export class XrpcMethods {
  readonly #admission: Admission

  constructor(
    private readonly services: Services,
    private readonly host: Pick<Host, 'credentials' | 'rateLimits'>,
    private readonly metrics: Metrics,
  ) {
    this.#admission = new Admission(services.authenticator, host)
  }

  async call(method: Method, req: Request, res: Response): Promise<void> {
    const { services, host } = this
    const { schema, writePoints } = method
    // Calls that arrived together reach the store together, and can share a statement or a commit.
    await yieldTogether()
    const caller = await this.#admission.admit(method, req, res)
    assertHttpMethod(req, schema.type === 'query' ? 'GET' : 'POST')
    const params = await readParams(schema, queryOf(req), services.directory)
    const payload = 'input' in schema ? schema.input : undefined
    const bytes = payload?.encoding && !payload.schema ? requestBody(req) : undefined
    const account = caller && 'did' in caller ? caller.did : undefined
    // A compressed body does not say how large it is.
    if (method.isLive && account)
      await host.rateLimits?.countLiveCall(
        req,
        account,
        payload ? declaredSizeOf(req) || LIMITS.jsonBytes : 0,
      )
    const input = payload?.schema
      ? await readJsonBody(req, account ?? '')
          .then((body) => readJsonInput(payload.schema!, body, services.directory))
          .catch((error) => Promise.reject(asInputError(method, error)))
      : bytes
    const acting =
      caller && 'did' in caller
        ? await actingCaller(method, caller, { params, input }, services)
        : caller
    const call = new OpenCall(acting, params, input, req, res, host.rateLimits)
    if (writePoints) await call.charge(writePoints(input as never))
    try {
      const output: unknown = await method.handle(call as AnyCall, services)
      for (const error of method.refusals?.(output as never) ?? []) this.metrics.countRefusal(error)
      if (output !== undefined) sendJson(res, output)
      else if (!res.headersSent) res.end()
    } catch (error) {
      if (!call.isAbandoned) throw error
    } finally {
      // Not awaited: a read that is under way lasts until the client sends more.
      bytes?.return().then(
        () => req.resume(),
        () => undefined,
      )
    }
  }
}

function assertHttpMethod({ method }: Request, expected: 'GET' | 'POST'): void {
  if (method === expected || (method === 'HEAD' && expected === 'GET')) return
  throw invalid(`Incorrect HTTP method (${method}) expected ${expected}`)
}
