import { createHash } from 'node:crypto'
import type { Readable } from 'node:stream'
import { decode } from '@atproto/lex-cbor'
import { type Cid, SHA256_HASH_CODE } from '@atproto/lex-data'
import { readCarStream } from '@atproto/repo'
import { XRPCError } from '@atproto/xrpc-server'
import { invalid } from '../errors.js'
import { noteSpentBytes } from '../util/garbage.js'
import { bodyOf } from '../util/request-body.js'
import { type Block, FORMAT_VERSION, MANIFEST_TYPE, manifestSchema } from './format.js'

// The CAR reader would buffer whatever length a block claims.
const LARGEST_BLOCK_BYTES = 4 * 1024 * 1024

export function invalidExport(reason: string): XRPCError {
  return invalid(`Nothing was imported: ${reason}`, 'InvalidExport')
}

export function decodeBlock({ cid, bytes }: Block): unknown {
  try {
    return decode(bytes)
  } catch {
    throw invalidExport(`the block ${cid} is not valid CBOR`)
  }
}

/** Reads an uploaded export one block at a time, and checks each against its hash. */
export class ExportFile {
  #blocks!: AsyncIterator<Block>
  #received = 0
  #blockStart = 0

  private constructor() {}

  /** Resolves to the file and the CIDs of its pages. */
  static async open(body: Readable, owner: string): Promise<[ExportFile, Cid[]]> {
    const file = new ExportFile()
    const bytes = bodyOf(body, (size) => {
      if ((file.#received = size) - file.#blockStart <= LARGEST_BLOCK_BYTES) return
      throw invalidExport(`a block is over the limit of ${LARGEST_BLOCK_BYTES} bytes`)
    })
    const car = await readCarStream(bytes, { skipCidVerification: true }).catch(unreadable)
    file.#blocks = car.blocks[Symbol.asyncIterator]()
    const [root] = car.roots
    if (!root || car.roots.length > 1) throw invalidExport('the CAR file must have one root')
    const first = await file.next()
    const manifest = (root.equals(first.cid) ? decodeBlock(first) : null) as {
      $type?: unknown
      version?: unknown
    } | null
    if (manifest?.$type !== MANIFEST_TYPE)
      throw invalidExport('this is not an export of private data')
    if (manifest.version !== FORMAT_VERSION)
      throw invalidExport(`this host reads only format ${FORMAT_VERSION}`)
    if (!manifestSchema.matches(manifest)) throw invalidExport('the manifest is malformed')
    if (manifest.did !== owner) throw invalidExport('this is the export of another account')
    return [file, manifest.pages]
  }

  async next(expected?: Cid): Promise<Block> {
    const { done, value: block } = await this.#blocks.next().catch(unreadable)
    if (done) throw invalidExport('the file is cut short')
    this.#blockStart = this.#received
    noteSpentBytes(block.bytes.length)
    const { code, digest } = block.cid.multihash
    if (
      code !== SHA256_HASH_CODE ||
      !createHash('sha256').update(block.bytes).digest().equals(digest)
    ) {
      throw invalidExport(
        `the block ${block.cid} does not match its hash, so the file is altered or cut short`,
      )
    }
    if (expected && !expected.equals(block.cid))
      throw invalidExport(`the block ${expected} is missing`)
    return block
  }

  async end(): Promise<void> {
    const { done } = await this.#blocks.next().catch(unreadable)
    if (!done) throw invalidExport('the file goes on after its last page')
  }

  async close(): Promise<void> {
    await this.#blocks.return?.()
  }
}

function unreadable(error: unknown): never {
  throw error instanceof XRPCError
    ? error
    : invalidExport('this is not a CAR file, or it is altered or cut short')
}
