import { createHash, hash } from 'node:crypto'
import { type Cid, SHA256_HASH_CODE, cidForRawHash, isCid, isRawCid } from '@atproto/lex-data'
import { XRPCError } from '@atproto/xrpc-server'
import { BlockTooLarge, CarReader, LARGEST_BLOCK_BYTES } from './car.js'
import { decodeCbor, decodeCborSlowly } from './cbor.js'
import {
  type Block,
  FORMAT_VERSION,
  type ItemOf,
  MANIFEST_TYPE,
  type Manifest,
  manifestSchema,
} from './format.js'

export class InvalidExport extends XRPCError {
  constructor(readonly reason: string) {
    super(400, `Nothing was imported: ${reason}`, 'InvalidExport')
  }
}

export function decodeBlock({ cid, bytes }: Block): unknown {
  try {
    return decodeCbor(bytes)
  } catch {
    throw notCbor(cid)
  }
}

function notCbor(cid: Cid): InvalidExport {
  return new InvalidExport(`the block ${cid} is not valid CBOR`)
}

/** Reads an export one block at a time, and checks each against its hash. */
export class ExportFile {
  private constructor(private readonly car: CarReader) {}

  static async open(
    bytes: AsyncIterable<Uint8Array>,
    owner: string,
    /** Whose export will also do if it is empty, as that of a person who had no home yet. */
    steward?: string,
  ): Promise<[ExportFile, Manifest]> {
    const car = new CarReader(bytes)
    const file = new ExportFile(car)
    const [root, ...others] = await car.roots().catch(unreadable)
    if (!isCid(root) || others.length > 0)
      throw new InvalidExport('the CAR file must have one root')
    const first = await file.next()
    const manifest = (
      root.equals(first.cid)
        ? await decodeCborSlowly(first.bytes).catch(() => Promise.reject(notCbor(root)))
        : null
    ) as { $type?: unknown; version?: unknown } | null
    if (manifest?.$type !== MANIFEST_TYPE)
      throw new InvalidExport('this is not an export of private data')
    if (manifest.version !== FORMAT_VERSION)
      throw new InvalidExport(`this host reads only format ${FORMAT_VERSION}`)
    if (!manifestSchema.matches(manifest)) throw new InvalidExport('the manifest is malformed')
    // Only its pages are taken, since a lineage would remove what the file lacks.
    const { $type, version, did, pages } = manifest
    if (did === steward && pages.length === 0) return [file, { $type, version, did, pages }]
    if (manifest.did !== owner) throw new InvalidExport('this is the export of another account')
    return [file, manifest]
  }

  async next(expected?: Cid): Promise<Block> {
    const block = await this.car.block().catch(unreadable)
    if (!block) throw new InvalidExport('the file is cut short')
    assertHash(block.cid, hash('sha256', block.bytes, 'buffer'))
    if (expected && !expected.equals(block.cid))
      throw new InvalidExport(`the block ${expected} is missing`)
    return block
  }

  /** The bytes of the blob that comes next. They are not to be trusted until this ends without an error. */
  async *blob({ cid, size }: ItemOf<'blobs'>): AsyncGenerator<Uint8Array, void> {
    const wholeHash = createHash('sha256')
    let left = size
    while (left > 0) {
      const part = await this.car.head().catch(unreadable)
      if (!part) throw new InvalidExport('the file is cut short')
      if (!isRawCid(part.cid) || part.size === 0)
        throw new InvalidExport(`a part of the blob ${cid} is missing`)
      left -= part.size
      const partHash = createHash('sha256')
      for (let unread = part.size; unread > 0;) {
        const piece = await this.car.piece(unread).catch(unreadable)
        unread -= piece.length
        partHash.update(piece)
        wholeHash.update(piece)
        yield piece
      }
      assertHash(part.cid, partHash.digest())
    }
    if (left < 0 || !cidForRawHash(wholeHash.digest()).equals(cid)) {
      throw new InvalidExport(`the blob ${cid} does not match its hash`)
    }
  }

  async end(): Promise<void> {
    if (await this.car.block().catch(unreadable))
      throw new InvalidExport('the file goes on after its last page')
  }
}

function assertHash(cid: Cid, actual: Buffer): void {
  const { code, digest } = cid.multihash
  if (code !== SHA256_HASH_CODE || !actual.equals(digest))
    throw new InvalidExport(`the block ${cid} does not match its hash, so the file is altered`)
}

function unreadable(error: unknown): never {
  if (error instanceof XRPCError) throw error
  throw new InvalidExport(
    error instanceof BlockTooLarge
      ? `a block is over the limit of ${LARGEST_BLOCK_BYTES} bytes`
      : 'this is not a CAR file, or it is altered or cut short',
  )
}
