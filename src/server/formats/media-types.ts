import { fileTypeFromBuffer } from 'file-type'
import { ByteReader } from '../util/bytes.js'

const MIME_TYPE = /^[a-z0-9][\w!#$&^.+-]{0,126}\/[a-z0-9][\w!#$&^.+-]{0,126}$/
const PLAIN_BYTES = 'application/octet-stream'
const SAMPLE_BYTES = 64 * 1024

/** Anything that is not one concrete media type becomes plain bytes. */
export function concreteMimeType(type = ''): string {
  const lowerCase = type.toLowerCase()
  return MIME_TYPE.test(lowerCase) ? lowerCase : PLAIN_BYTES
}

/** Whether a declared type says nothing of the bytes. The form type is curl's default. */
export function isVague(type: string): boolean {
  return [PLAIN_BYTES, 'application/x-www-form-urlencoded'].includes(concreteMimeType(type))
}

/** The type that the first bytes show, if any, and all of the bytes again. */
export async function sniff(
  body: AsyncIterable<Uint8Array>,
): Promise<{ type?: string; bytes: AsyncIterable<Uint8Array> }> {
  const reader = new ByteReader(body)
  const sample = await reader.read(SAMPLE_BYTES)
  const found = await fileTypeFromBuffer(sample).catch(() => undefined)
  async function* bytes(): AsyncGenerator<Uint8Array> {
    yield sample
    yield* reader.rest()
  }
  return { type: found && concreteMimeType(found.mime.split(';')[0]), bytes: bytes() }
}
