import { randomUUID } from 'node:crypto'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { readCarStream, writeCarStream } from '@atproto/repo'
import { unavailable } from '../errors.js'
import { noteSpentBytes } from '../util/garbage.js'
import type { Block } from './format.js'

const WRITE_BYTES = 64 * 1024

/** Joins small chunks, since a CAR has three for each block. */
export async function* coalesce(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let held: Uint8Array[] = []
  let size = 0
  for await (const chunk of chunks) {
    const isLarge = chunk.length >= WRITE_BYTES
    if (!isLarge) held.push(chunk)
    if ((size += chunk.length) < WRITE_BYTES) continue
    if (held.length > 0) yield Buffer.concat(held)
    if (isLarge) yield chunk
    noteSpentBytes(size)
    held = []
    size = 0
  }
  if (size > 0) yield Buffer.concat(held)
}

/** Blocks parked on disk. The file has no name, so not even a crash leaves it behind. */
export class Spool {
  private constructor(private readonly file: FileHandle) {}

  static async open(directory: string): Promise<Spool> {
    const path = join(directory, `pear-spool-${randomUUID()}`)
    const file = await open(path, 'wx+', 0o600).catch(diskFailure)
    await unlink(path)
    return new Spool(file)
  }

  async fill(blocks: AsyncIterable<Block>): Promise<void> {
    for await (const chunk of coalesce(writeCarStream(null, blocks))) {
      await this.file.appendFile(chunk).catch(diskFailure)
    }
  }

  async read(): Promise<AsyncGenerator<Block>> {
    const bytes = this.file.createReadStream({ start: 0, autoClose: false })
    return (await readCarStream(bytes, { skipCidVerification: true }))
      .blocks as unknown as AsyncGenerator<Block>
  }

  close(): Promise<void> {
    return this.file.close()
  }
}

function diskFailure(cause: unknown): never {
  throw unavailable("The host's data disk is failing or full", 'StoreUnavailable', cause)
}
