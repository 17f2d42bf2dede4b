import type { ServerResponse } from 'node:http'
import { pipeline } from 'node:stream/promises'
import type { XRPCError } from '@atproto/xrpc-server'

/** JSON that is already text. Stored values go out this way, without being parsed. */
export class RawJson {
  constructor(readonly text: string) {}

  /** `fields`, plus one more whose value is JSON text. */
  static with(fields: object, name: string, json: string): RawJson {
    const start = JSON.stringify(fields).slice(0, -1)
    return new RawJson(`${start}${start === '{' ? '' : ','}"${name}":${json}}`)
  }

  static list(items: RawJson[]): string {
    // Unlike join, this copies nothing until the whole answer is turned into bytes.
    let text = ''
    for (const item of items) text += text === '' ? item.text : `,${item.text}`
    return `[${text}]`
  }
}

export function sendJson(res: ServerResponse, body: unknown): void {
  const bytes = Buffer.from(body instanceof RawJson ? body.text : JSON.stringify(body))
  res.setHeader('content-type', 'application/json; charset=utf-8')
  res.setHeader('content-length', bytes.length)
  res.setHeader('cache-control', 'private, no-store')
  res.end(bytes)
}

export function sendStream(res: ServerResponse, bytes: AsyncIterable<Uint8Array>): Promise<void> {
  // With the PDS's middleware, a pipeline passes the count at which Node suspects a leak.
  return pipeline(bytes, res.setMaxListeners(20))
}

export function sendError(res: ServerResponse, error: XRPCError): void {
  // A broken connection is the only way left to say that a download is not whole.
  if (res.headersSent) return void res.destroy()
  res.statusCode = error.statusCode
  sendJson(res, error.payload)
  // Read to its end, so that a client that is still sending gets this answer and not a reset.
  res.req.unpipe().resume()
}
