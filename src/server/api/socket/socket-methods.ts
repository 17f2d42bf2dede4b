import { MethodNotImplementedError } from '@atproto/xrpc-server'
import { type Audience, isForwarded } from '../../../protocol/methods.js'
import type { Message } from '../../../protocol/direct.js'
import type { Caller } from '../../access/callers/caller.js'
import type { DirectSession } from '../../access/callers/direct-sessions.js'
import type { Host } from '../../host/host.js'
import type { Source } from '../../host/rate-limits.js'
import type { Services } from '../../services.js'
import { yieldTogether } from '../../util/async.js'
import { actingCaller } from '../http/acting-caller.js'
import { asInputError, reportFailure } from '../http/failures.js'
import { readJsonInput, readParams } from '../http/inputs.js'
import type { Call, Method } from '../http/method.js'
import type { Metrics } from '../http/metrics.js'
import { checkJsonBody } from '../http/request-body.js'
import { failureText, resultText } from './messages.js'

export interface SocketCall {
  message: Message<'call'>
  /** Of the message, in bytes. */
  size: number
  session: DirectSession
  source: Source
  signal: AbortSignal
  hungUp: AbortSignal
  whileIdle: NonNullable<Caller['whileIdle']>
}

/** Runs a socket's calls through the same checks and handlers as those that come by HTTP. */
export class SocketMethods {
  readonly #methods: Map<string, Method>

  constructor(
    methods: Method[],
    private readonly services: Services,
    private readonly host: Pick<Host, 'log' | 'rateLimits'>,
    private readonly metrics: Metrics,
  ) {
    const offered = methods.filter(
      (method) => (isForwarded(method) || method.access === 'stewards') && isJsonOnly(method),
    )
    this.#methods = new Map(offered.map((method) => [method.schema.nsid, method]))
  }

  isQuery(nsid: string): boolean {
    return this.#methods.get(nsid)?.schema.type === 'query'
  }

  /** Resolves to the answer, or to nothing for a call that was abandoned. It does not reject. */
  async answer(call: SocketCall): Promise<string | undefined> {
    const { message, signal } = call
    const method = this.#methods.get(message.method)
    const name = method?.schema.nsid ?? 'unknown'
    const start = performance.now()
    try {
      if (!method) throw new MethodNotImplementedError('The socket does not offer this method')
      const text = resultText(message.id, await this.#run(method, call))
      this.metrics.countCall(name, 200, start)
      return text
    } catch (cause) {
      if (signal.aborted) return undefined
      const error = reportFailure(this.host.log, name, cause)
      this.metrics.countCall(name, error.statusCode, start)
      return failureText(message.id, error)
    }
  }

  async #run(method: Method, call: SocketCall): Promise<unknown> {
    const { message, session, source, signal, hungUp, whileIdle } = call
    const { authenticator, directory } = this.services
    const { rateLimits } = this.host
    const { schema, access, writePoints } = method
    await yieldTogether()
    signal.throwIfAborted()
    if (method.isLive) await rateLimits?.countLiveCall(source, session.did, call.size)
    else await rateLimits?.countSocketCall(source, session.did)
    const caller = await authenticator.direct(session, schema.nsid, access as Audience)

    const params = await readParams(schema, new URLSearchParams(message.query), directory)
    if (message.waitMs !== undefined) params.waitMs = message.waitMs
    const inputSchema = 'input' in schema ? schema.input.schema : undefined
    const input =
      inputSchema &&
      (await checkJsonBody(message.input ?? {}, call.size, caller.did)
        .then((body) => readJsonInput(inputSchema, body, directory))
        .catch((error) => Promise.reject(asInputError(method, error))))

    const charge = async (points: number): Promise<void> =>
      rateLimits?.countWrite(source, undefined, caller.did, points)
    if (writePoints) await charge(writePoints(input as never))
    const acting = await actingCaller(
      method,
      { ...caller, hungUp, whileIdle },
      { params, input },
      this.services,
    )
    // Only handlers that take or give bytes use the HTTP request and response.
    const given = { caller: acting, params, input, signal, charge }
    const output: unknown = await method.handle(
      given as unknown as Call<Method['schema'], Method['access']>,
      this.services,
    )
    for (const error of method.refusals?.(output as never) ?? []) this.metrics.countRefusal(error)
    return output
  }
}

function isJsonOnly({ schema }: Method): boolean {
  const payloads = 'input' in schema ? [schema.input, schema.output] : [schema.output]
  return payloads.every(({ encoding }) => !encoding || encoding === 'application/json')
}
