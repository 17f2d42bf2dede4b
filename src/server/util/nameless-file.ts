import { randomUUID } from 'node:crypto'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { join } from 'node:path'

export function scratchPath(directory: string): string {
  return join(directory, `pear-spool-${randomUUID()}`)
}

/** A file that is gone once it is closed, so not even a crash leaves it behind. */
export async function openNamelessFile(directory: string): Promise<FileHandle> {
  const path = scratchPath(directory)
  const file = await open(path, 'wx+', 0o600)
  await unlink(path).catch((error) => file.close().then(() => Promise.reject(error)))
  return file
}

/** Reads from the start. Unlike a stream, it neither closes the file nor fails out of turn. */
export async function* chunksOfFile(file: FileHandle): AsyncGenerator<Buffer, void> {
  for (let position = 0; ;) {
    const buffer = Buffer.allocUnsafe(64 * 1024)
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position)
    if (bytesRead === 0) return
    position += bytesRead
    yield buffer.subarray(0, bytesRead)
  }
}
