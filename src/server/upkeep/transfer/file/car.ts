// Reads a CAR file from a stranger. @atproto/repo's reader buffers whatever a length claims.
import { type Cid, decodeCid } from '@atproto/lex-data'
import { ByteReader } from '../../../util/bytes.js'
import { decodeCbor } from './cbor.js'
import type { Block } from './format.js'

export const LARGEST_BLOCK_BYTES = 4 * 1024 * 1024
const CID_BYTES = 36

export class BlockTooLarge extends Error {}

export class CarReader {
  readonly #bytes: ByteReader

  constructor(bytes: AsyncIterable<Uint8Array>) {
    this.#bytes = new ByteReader(bytes)
  }

  /** Comes before the first block. */
  async roots(): Promise<Cid[]> {
    const bytes = await this.#read((await this.#sectionSize()) ?? 0)
    const header = decodeCbor(bytes) as { version: number; roots: Cid[] }
    if (header.version !== 1 || !Array.isArray(header.roots)) throw new Error('Not a CAR file')
    return header.roots
  }

  /** Undefined at the end of the file. */
  async block(): Promise<Block | undefined> {
    const head = await this.head()
    return head && { cid: head.cid, bytes: await this.#read(head.size) }
  }

  /** The start of a block, whose `size` bytes must be taken next. Undefined at the end of the file. */
  async head(): Promise<{ cid: Cid; size: number } | undefined> {
    const size = await this.#sectionSize()
    if (size === undefined) return undefined
    if (size < CID_BYTES) throw new Error('A block has no CID')
    // A copy, so that a CID that is kept does not keep the bytes around it.
    const cid = decodeCid(new Uint8Array(await this.#read(CID_BYTES)))
    return { cid, size: size - CID_BYTES }
  }

  /** Up to `size` bytes, as they came. A copy of each part of a blob would double the work of the garbage collector. */
  async piece(size: number): Promise<Uint8Array> {
    const piece = await this.#bytes.readSome(size)
    if (piece.length === 0) throw new Error('The file is cut short')
    return piece
  }

  async #read(size: number): Promise<Uint8Array> {
    const bytes = await this.#bytes.read(size)
    if (bytes.length < size) throw new Error('The file is cut short')
    return bytes
  }

  async #sectionSize(): Promise<number | undefined> {
    let size = 0
    for (let shift = 0; ; shift += 7) {
      const [byte] = await this.#bytes.read(1)
      if (byte === undefined && shift === 0) return undefined
      if (byte === undefined) throw new Error('The file is cut short')
      size += (byte & 0x7f) * 2 ** shift
      if (size > LARGEST_BLOCK_BYTES || shift > 21) throw new BlockTooLarge()
      if (byte < 0x80) return size
    }
  }
}

/** What a block of this many bytes takes in a CAR file. */
export function framedSize(bytes: number): number {
  const size = CID_BYTES + bytes
  return Math.ceil(Math.log2(size + 1) / 7) + size
}
