import type { IncomingMessage } from 'node:http'
import { type Readable, type Transform, finished } from 'node:stream'
import { createBrotliDecompress, createGunzip, createInflate } from 'node:zlib'
import { XRPCError } from '@atproto/xrpc-server'
import { invalid } from '../../errors.js'
import { assertFewContainers, checkDataModel } from '../../formats/data-model.js'
import { LARGE_BYTES, LIMITS } from '../../limits.js'
import { beforeLongStep } from '../../util/account-limiter.js'
import { counted } from '../../util/bytes.js'

const DECODERS = new Map<string, () => Transform>([
  ['gzip', createGunzip],
  ['x-gzip', createGunzip],
  ['deflate', createInflate],
  ['br', createBrotliDecompress],
])
const MOST_ENCODINGS = 3
// The deepest record of any input is in a pushed transaction: `writes[i].writes[j].record`.
const ENVELOPE_DEPTH = 5
// After JSON's own type, these are what fetch and curl send when they are not told one.
const JSON_TYPES = ['application/json', 'text/plain', 'application/x-www-form-urlencoded', '']

export function mediaTypeOf(req: IncomingMessage): string {
  return (req.headers['content-type'] ?? '').split(';')[0]!.trim().toLowerCase()
}

/** The body's size as the sender states it, or 0 if that says nothing of the decoded bytes. */
export function declaredSizeOf({ headers }: IncomingMessage): number {
  return headers['content-encoding'] ? 0 : Number(headers['content-length'] ?? 0)
}

/**
 * The decoded bytes of a body. No stream exists before the first read, so none can fail unheard.
 * Stopping early leaves the socket open, so that a refusal can still be sent.
 */
export async function* requestBody(req: IncomingMessage): AsyncGenerator<Buffer, void> {
  const decoders = decodersFor(req).map((create) => create())
  let source: Readable = req
  for (const decoder of decoders) {
    finished(source, { writable: false }, (error) => error && decoder.destroy(error))
    source = source.pipe(decoder.on('error', () => undefined))
  }
  try {
    yield* source.iterator({ destroyOnReturn: false })
  } catch {
    throw invalid('The body was cut short or badly encoded', 'UploadIncomplete')
  } finally {
    req.unpipe()
    for (const decoder of decoders) decoder.destroy()
  }
}

export interface JsonBody {
  fields: Record<string, unknown>
  /** To be awaited before each further step that walks the whole body. */
  pause(): Promise<void> | undefined
}

export async function readJsonBody(req: IncomingMessage, account: string): Promise<JsonBody> {
  if (!JSON_TYPES.includes(mediaTypeOf(req))) throw invalid('The body must be application/json')
  const assertFits = (size: number): void => {
    if (size <= LIMITS.jsonBytes) return
    throw new XRPCError(413, `A JSON body holds at most ${LIMITS.jsonBytes} bytes`)
  }
  const declared = declaredSizeOf(req)
  assertFits(declared)
  // A small body has mostly arrived whole by now, and then needs no stream.
  const isWhole = declared > 0 && req.complete && req.readableLength === declared
  const bytes: Buffer = (isWhole && req.read()) || (await readAll(req, assertFits))
  await turnFor(bytes.length, account)
  const body = bytes.length === 0 ? {} : parseObject(bytes)
  if (!body) throw invalid('The body is not a JSON object in UTF-8')
  return checkJsonBody(body, bytes.length, account)
}

/** `size` is that of the bytes that the fields were parsed from. */
export async function checkJsonBody(
  fields: Record<string, unknown>,
  size: number,
  account: string,
): Promise<JsonBody> {
  const pause = (): Promise<void> | undefined => turnFor(size, account)
  await pause()
  if (size >= LARGE_BYTES) assertFewContainers(fields, 'The body')
  await pause()
  checkDataModel(fields, '', ENVELOPE_DEPTH)
  return { fields, pause }
}

/** Await it before a step that walks this many bytes. */
export function turnFor(size: number, account: string): Promise<void> | undefined {
  return size < LARGE_BYTES ? undefined : beforeLongStep(account)
}

async function readAll(req: IncomingMessage, onSize: (size: number) => void): Promise<Buffer> {
  const chunks: Uint8Array[] = []
  for await (const chunk of counted(requestBody(req), onSize)) chunks.push(chunk)
  return Buffer.concat(chunks)
}

const utf8 = new TextDecoder('utf-8', { fatal: true })

export function parseObject(bytes: Buffer): Record<string, unknown> | undefined {
  try {
    const value = JSON.parse(utf8.decode(bytes))
    return typeof value === 'object' && !Array.isArray(value) ? value : undefined
  } catch {
    return undefined
  }
}

function decodersFor({ headers }: IncomingMessage): (() => Transform)[] {
  const names = (headers['content-encoding'] ?? '')
    .split(',')
    .map((name) => name.trim().toLowerCase())
    .filter((name) => name !== '' && name !== 'identity')
  if (names.length > MOST_ENCODINGS || !names.every((name) => DECODERS.has(name))) {
    throw new XRPCError(
      415,
      `Content-Encoding takes up to ${MOST_ENCODINGS} of gzip, deflate and br`,
    )
  }
  return names.reverse().map((name) => DECODERS.get(name)!)
}
