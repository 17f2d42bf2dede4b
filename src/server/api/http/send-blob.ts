import { XRPCError } from '@atproto/xrpc-server'
import type { Request, Response } from 'express'
import type { ReadableBlob } from '../../features/blobs/blob-query.js'
import type { ByteRange } from '../../host/blob-storage.js'
import { sendStream } from './respond.js'

// Formats that cannot run script. SVG and PDF can, so they are downloads.
const INLINE_TYPES =
  /^(image\/(png|jpeg|gif|webp|avif|bmp)|audio\/(mpeg|mp4|aac|ogg|opus|wav|webm|flac)|video\/(mp4|webm|ogg|quicktime))$/

export async function sendBlob(
  req: Request,
  res: Response,
  blob: ReadableBlob,
  mayBeInline = false,
): Promise<void> {
  const etag = `"${blob.cid}"`
  const isInline = mayBeInline && INLINE_TYPES.test(blob.mimeType)
  const headers = {
    etag,
    // A cache must ask each time, which is what checks the access again.
    'cache-control': 'private, no-cache, no-transform',
    'accept-ranges': 'bytes',
    'x-content-type-options': 'nosniff',
    'content-security-policy': "default-src 'none'; sandbox",
    'content-disposition': `${isInline ? 'inline' : 'attachment'}; filename="${blob.cid}"`,
    'referrer-policy': 'no-referrer',
  }
  res.append('access-control-expose-headers', 'ETag, Content-Range, Accept-Ranges')
  if (req.headers['if-none-match']?.includes(etag)) return void res.writeHead(304, headers).end()

  const range = askedRange(req, res, blob.size, etag)
  const bytes = req.method === 'HEAD' ? undefined : await blob.open(range)
  res.writeHead(range ? 206 : 200, {
    ...headers,
    'content-type': blob.mimeType,
    'content-length': range ? range.end - range.start + 1 : blob.size,
    ...(range && { 'content-range': `bytes ${range.start}-${range.end}/${blob.size}` }),
  })
  if (bytes) await sendStream(res, bytes)
  else res.end()
}

/** Undefined for the whole blob, which is also the answer to several ranges or a malformed one. */
function askedRange(
  req: Request,
  res: Response,
  size: number,
  etag: string,
): ByteRange | undefined {
  if (size === 0 || (req.headers['if-range'] ?? etag) !== etag) return undefined
  const ranges = req.range(size)
  if (ranges === -1) {
    res.setHeader('content-range', `bytes */${size}`)
    throw new XRPCError(416 as number, `The blob has ${size} bytes`, 'RangeNotSatisfiable')
  }
  return typeof ranges === 'object' && ranges.type === 'bytes' && ranges.length === 1
    ? ranges[0]
    : undefined
}
