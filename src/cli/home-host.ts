import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { parseAnswer } from '../client/answers.js'
import { errorOf } from '../client/errors.js'
import { nsidOf } from '../client/routes/request.js'
import { audienceOf } from '../protocol/direct.js'
import { markerOf } from '../protocol/private-scopes.js'
import { agentFor, atHost, originOf } from './agent.js'
import type { Session } from './sessions.js'

type Description = Methods['server.describeServer']['output']

interface Request {
  params?: Record<string, string>
  json?: object
  car?: ReadableStream<Uint8Array>
}

async function send(
  origin: string,
  token: string | undefined,
  nsid: string,
  { params, json, car }: Request,
): Promise<Response> {
  const type = car ? 'application/vnd.ipld.car' : json && 'application/json'
  const response = await agentFor(origin, token && `Bearer ${token}`).fetchHandler(
    `/xrpc/${nsid}?${new URLSearchParams(params)}`,
    type
      ? { method: 'POST', headers: { 'content-type': type }, body: car ?? JSON.stringify(json) }
      : { method: 'GET' },
  )
  if (!response.ok) throw await errorOf(response)
  return response
}

async function answerOf<T>(method: calls.Call<T>, response: Promise<Response>): Promise<T> {
  return parseAnswer(method, await (await response).text())
}

export function describeHost(origin: string): Promise<Description> {
  const { describeServer } = calls
  return answerOf(describeServer, send(origin, undefined, nsidOf(describeServer), {}))
}

/** A host of homes, as someone calls it who is signed in at their own PDS, with or without Pear. */
export class HomeHost {
  private constructor(
    readonly origin: string,
    readonly description: Description,
    private readonly session: Session,
  ) {}

  /** It asks first, because a PDS without Pear would pass tokens and bodies on to its AppView. */
  static async open(url: string, session: Session): Promise<HomeHost> {
    const origin = originOf(url)
    const noHomes = new Error(`${origin} does not run a release of Pear that has homes`)
    const description = await describeHost(origin).catch((error) => {
      if ([400, 401, 404, 501].includes(error.status)) throw noHomes
      return atHost(origin)(error)
    })
    if (!description.features?.includes('homes')) throw noHomes
    return new HomeHost(origin, description, session)
  }

  call<T>(method: calls.Call<T>, request: Request = {}): Promise<T> {
    return answerOf(method, this.#send(method, request)).catch(atHost(this.origin))
  }

  download(method: calls.Call, request: Request): Promise<Response> {
    return this.#send(method, request).catch(atHost(this.origin))
  }

  async #send(method: calls.Call, request: Request): Promise<Response> {
    return send(this.origin, await this.#token(), nsidOf(method), request)
  }

  /** A new one for each call: a direct session lasts five minutes, and an import can take longer. */
  async #token(): Promise<string> {
    const { service, accessJwt } = this.session
    if (originOf(service) === this.origin) return accessJwt
    const params = { aud: audienceOf(this.origin), lxm: markerOf('*', 'share') }
    const { token } = await send(service, accessJwt, 'com.atproto.server.getServiceAuth', {
      params,
    })
      .then((response) => response.json())
      .catch(atHost(service))
    const { exchangeTokens } = calls
    const json = { tokens: [token] }
    const response = send(this.origin, undefined, nsidOf(exchangeTokens), { json })
    return (await answerOf(exchangeTokens, response)).session
  }
}
