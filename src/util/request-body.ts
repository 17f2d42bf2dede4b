import type { Readable } from 'node:stream'
import { invalid } from '../errors.js'

/**
 * The chunks of a request's body. `onSize` sees the running total and may throw to refuse more.
 * Stopping early leaves the socket open, so that the refusal can still be sent.
 */
export async function* bodyOf(
  body: Readable,
  onSize: (size: number) => void,
): AsyncGenerator<Uint8Array> {
  const chunks = body.iterator({ destroyOnReturn: false })
  const cutShort = (): never => {
    throw invalid('The upload was cut short or badly encoded', 'UploadIncomplete')
  }
  let size = 0
  try {
    for (;;) {
      const { done, value } = await chunks.next().catch(cutShort)
      if (done) return
      onSize((size += value.length))
      yield value
    }
  } finally {
    await chunks.return?.()
  }
}
