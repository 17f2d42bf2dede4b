import { open } from 'node:fs/promises'
import { promisify } from 'node:util'

/**
 * A request body that goes through one buffer. A read stream makes a new one for each piece, and
 * collecting those takes the cores on which the host's own collector is waiting.
 */
export function fileBody(path) {
  async function send(req) {
    const write = promisify(req.write).bind(req)
    const buffer = Buffer.alloc(256 * 1024)
    const file = await open(path)
    try {
      for (let size; (size = (await file.read(buffer)).bytesRead) > 0;)
        await write(buffer.subarray(0, size))
    } finally {
      await file.close()
    }
    req.end()
  }
  return { pipe: (req) => send(req).catch((error) => req.destroy(error)) }
}
