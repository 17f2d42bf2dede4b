import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import type { XRPCError } from '@atproto/xrpc-server'
import { TooManyRequests } from '../../errors.js'

const HANG_UPS: unknown[] = ['ERR_STREAM_PREMATURE_CLOSE', 'ERR_STREAM_UNABLE_TO_PIPE']

const SHORT_ANSWER = 4096

const discard = (): void => undefined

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
  const text = body instanceof RawJson ? body.text : JSON.stringify(body)
  // A short text leaves in one piece with the headers. A long one would be copied for that.
  const sent = text.length < SHORT_ANSWER ? text : Buffer.from(text)
  res.setHeader('content-type', 'application/json; charset=utf-8')
  res.setHeader('content-length', Buffer.byteLength(sent))
  res.setHeader('cache-control', 'private, no-store')
  res.end(sent)
}

/** A client that hangs up is no failure of the host's. */
export async function sendStream(
  res: ServerResponse,
  bytes: AsyncIterable<Uint8Array>,
): Promise<void> {
  try {
    // With the PDS's middleware, a pipeline passes the count at which Node suspects a leak.
    await pipeline(bytes, res.setMaxListeners(20))
  } catch (error) {
    if (!HANG_UPS.includes((error as NodeJS.ErrnoException).code)) throw error
  } finally {
    // A pipeline to a closed response does not start, and would leave the file open.
    if (bytes instanceof Readable) bytes.destroy()
  }
}

export function sendError(res: ServerResponse, error: XRPCError): void {
  // A broken connection is the only way left to say that a download is not whole.
  if (res.headersSent) return void res.destroy()
  res.statusCode = error.statusCode
  if (error instanceof TooManyRequests) {
    res
      .setHeader('retry-after', error.retryAfterSeconds)
      .appendHeader('access-control-expose-headers', 'Retry-After')
  }
  sendJson(res, error.payload)
  // Read to its end, so that a client that is still sending gets this answer and not a reset.
  // Without a listener, the stream stops again when the body's reader lets go of it.
  res.req.unpipe().on('data', discard).resume()
}
