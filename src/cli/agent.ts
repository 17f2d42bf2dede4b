import http from 'node:http'
import https from 'node:https'
import { Readable } from 'node:stream'
import { ReadableStream } from 'node:stream/web'
import type { AgentLike } from '../client/transport.js'
import { messageOf } from '../errors.js'

type Fields = Record<string, string>

export function agentFor(service: string, authorization?: string, did?: string): AgentLike {
  const origin = /^https?:\/\//.test(service) ? service : `https://${service}`
  return {
    did,
    fetchHandler(path, init) {
      const headers = { ...init.headers, ...(authorization && { authorization }) }
      return send(new URL(path, origin), { ...init, headers }).catch((error) => {
        throw new Error(`The call to ${origin} failed: ${messageOf(error)}`)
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
