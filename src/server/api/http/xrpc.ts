import type { XRPCError } from '@atproto/xrpc-server'
import type { Request, Response } from 'express'
import { invalid } from '../../errors.js'
import type { Host } from '../../host/host.js'
import type { Services } from '../../services.js'
import { together } from '../../util/async.js'
import { Admission } from './admission.js'
import { readJsonInput, readParams } from './inputs.js'
import type { Call, Method } from './method.js'
import { OpenCall } from './open-call.js'
import { requestBody } from './request-body.js'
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
  ) {
    this.#admission = new Admission(services.authenticator, host)
  }

  async call(method: Method, req: Request, res: Response): Promise<void> {
    const { services, host } = this
    const { schema, writePoints } = method
    // Calls that arrived together reach the store together, and can share a statement or a commit.
    await together()
    const caller = await this.#admission.admit(method, req, res)
    assertHttpMethod(req, schema.type === 'query' ? 'GET' : 'POST')
    const params = await readParams(schema, req, services.directory)
    const payload = 'input' in schema ? schema.input : undefined
    const bytes = payload?.encoding && !payload.schema ? requestBody(req) : undefined
    const input = payload?.schema
      ? await readJsonInput(payload.schema, req, services.directory).catch((error) =>
          Promise.reject(renamed(error, method.inputError)),
        )
      : bytes
    const call = new OpenCall(caller, params, input, req, res, host.rateLimits)
    if (writePoints) await call.charge(writePoints(input as never))
    try {
      const output: unknown = await method.handle(call as AnyCall, services)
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

function renamed(error: XRPCError, name?: string): XRPCError {
  const isMalformed = error.statusCode === 400 && error.error !== 'UploadIncomplete'
  return name && isMalformed ? invalid(error.message, name) : error
}

function assertHttpMethod({ method }: Request, expected: 'GET' | 'POST'): void {
  if (method === expected || (method === 'HEAD' && expected === 'GET')) return
  throw invalid(`Incorrect HTTP method (${method}) expected ${expected}`)
}
