import { generateKeySync } from 'node:crypto'
import type { FileHandle } from 'node:fs/promises'
import { writeCarStream } from '@atproto/repo'
import { unavailable } from '../../../errors.js'
import { decryptStream, encryptStream } from '../../../store/encryption/stream.js'
import { chunksOfFile, openNamelessFile } from '../../../util/nameless-file.js'
import { CarReader } from './car.js'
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
    held = []
    size = 0
  }
  if (size > 0) yield Buffer.concat(held)
}

/** Blocks parked on disk, under a key that only this process has. Fill it once. */
export class Spool {
  readonly #key = generateKeySync('aes', { length: 256 })

  private constructor(private readonly file: FileHandle) {}

  static async open(directory: string): Promise<Spool> {
    return new Spool(await openNamelessFile(directory).catch(diskFailure))
  }

  async fill(blocks: AsyncIterable<Block>): Promise<void> {
    for await (const chunk of encryptStream(this.#key, coalesce(writeCarStream(null, blocks)))) {
      await this.file.appendFile(chunk).catch(diskFailure)
    }
  }

  async *read(): AsyncGenerator<Block, void> {
    const car = new CarReader(decryptStream(this.#key, chunksOfFile(this.file)))
    await car.roots()
    for (let block = await car.block(); block; block = await car.block()) yield block
  }

  close(): Promise<void> {
    return this.file.close()
  }
}

function diskFailure(cause: unknown): never {
  throw unavailable("The host's data disk is failing or full", 'StoreUnavailable', cause)
}
