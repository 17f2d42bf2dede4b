import http from 'node:http'
import https from 'node:https'
import { Readable } from 'node:stream'
import { ReadableStream } from 'node:stream/web'
import { PearError } from '../client/errors.js'
import type { AgentLike } from '../client/options.js'
import { isLoopback } from '../client/routes/locator.js'
import { messageOf } from '../server/util/message-of.js'

/** A failure of the bytes that are being sent, and not of the host that they go to. */
export class SourceFailure extends Error {}

type Fields = Record<string, string>

export function originOf(service: string): string {
  // A host on this machine has no certificate.
  const scheme = isLoopback(`http://${service.toLowerCase()}`) ? 'http' : 'https'
  const url = /^https?:\/\//i.test(service) ? service : `${scheme}://${service}`
  if (!URL.canParse(url)) throw new Error(`${service} is not the address of a host`)
  return new URL(url).origin
}

/** Says which host a failure is about, and explains what a reverse proxy in front of it answers. */
export function atHost(service: string): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof PearError)) throw error
    const cause = error.error !== 'Unknown' ? error.message : proxyFault(error.status)
    throw new Error(`${originOf(service)}: ${cause}`, { cause: error })
  }
}

function proxyFault(status: number): string {
  if (status === 413)
    return "a reverse proxy refuses a body of this size (413). The host's operator must raise its limit"
  if (status === 504)
    return 'a reverse proxy gave up waiting (504). An import may still finish; running it again is safe'
  return `the answer was status ${status}, and did not come from a PDS`
}

export function agentFor(service: string, authorization?: string, did?: string): AgentLike {
  const origin = originOf(service)
  return {
    did,
    fetchHandler(path, init) {
      const headers = { ...init.headers, ...(authorization && { authorization }) }
      return send(new URL(path, origin), { ...init, headers }).catch((error) => {
        if (error instanceof SourceFailure) throw error
        const cause = /wrong version number/.test(messageOf(error))
          ? 'it does not speak HTTPS'
          : messageOf(error)
        throw new Error(`The call to ${origin} failed: ${cause}`)
      })
    },
  }
}

// Not fetch, which waits only five minutes for an answer. A large import takes longer to apply.
async function send(url: URL, { method, headers, body }: RequestInit): Promise<Response> {
  const { request } = url.protocol === 'https:' ? https : http
  const res = await new Promise<http.IncomingMessage>((resolve, reject) => {
    const req = request(url, { method, headers: headers as Fields }, resolve).on('error', reject)
    if (body instanceof ReadableStream)
      Readable.from(body)
        .on('error', (error) => req.destroy(error))
        .pipe(req)
    else req.end(body)
  })
  const init = { status: res.statusCode, headers: res.headers as Fields }
  return new Response(ReadableStream.from(res) as BodyInit, init)
}
