// Reads CBOR from a stranger. @atproto/lex-cbor drops a byte-order mark from the start of a string.
import { type Cid, decodeCid } from '@atproto/lex-data'
import { type DecodeOptions, type TagDecoder, Token, Tokenizer, Type, decode } from 'cborg'
import { pacer } from '../../../util/async.js'

// More than the largest record has. A byte of CBOR can make an object sixty times its size.
const MOST_TOKENS = 600_000
const LINK_TAG = 42
const STRING_HEAD = 0x60
/** The least length that may be written in 1, 2 and 4 bytes. A smaller one is part of the head. */
const LEAST_LENGTHS = [24, 2 ** 8, 2 ** 16]

/** DAG-CBOR: definite lengths, shortest integers, each key once, and no tag but the link. */
function dagCbor(toLink: (bytes: Uint8Array) => unknown): DecodeOptions {
  const tags: TagDecoder[] = []
  tags[LINK_TAG] = toLink
  return {
    tags,
    strict: true,
    rejectDuplicateMapKeys: true,
    allowIndefinite: false,
    allowInfinity: false,
    allowNaN: false,
    allowBigInt: true,
    coerceUndefinedToNull: true,
  }
}

function toCid(link: Uint8Array): Cid {
  if (link[0] !== 0) throw new Error('A link must start with a zero byte')
  return decodeCid(link.subarray(1))
}

/** Reads strings itself. The library's lose the mark too, and the short ones leave an object for each letter. */
class ExactTokenizer extends Tokenizer {
  readonly #buffer = Buffer.from(this.data.buffer, this.data.byteOffset, this.data.length)
  #count = 0

  override next(): Token {
    if (++this.#count > MOST_TOKENS) throw new Error('Too many values')
    const head = this.pos()
    const minor = this.data[head]! - STRING_HEAD
    if (!(minor >= 0 && minor < 24 + LEAST_LENGTHS.length)) return super.next()
    const width = minor < 24 ? 0 : 2 ** (minor - 24)
    const length = width === 0 ? minor : this.#buffer.readUIntBE(head + 1, width)
    if (width > 0 && length < LEAST_LENGTHS[minor - 24]!) throw new Error('A length is padded')
    const start = head + 1 + width
    const end = (this._pos = start + length)
    if (end > this.data.length) throw new Error('A string is cut short')
    return new Token(Type.string, this.#buffer.toString('utf8', start, end), end - head)
  }
}

const WITH_CIDS = dagCbor(toCid)

function decodeWith(bytes: Uint8Array, options: DecodeOptions): unknown {
  const plain = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length)
  return decode(plain, { ...options, tokenizer: new ExactTokenizer(plain, options) })
}

export function decodeCbor(bytes: Uint8Array): unknown {
  return decodeWith(bytes, WITH_CIDS)
}

/** For a block with thousands of links. Making their CIDs is most of the work, and here other calls run meanwhile. */
export async function decodeCborSlowly(bytes: Uint8Array): Promise<unknown> {
  const pause = pacer()
  const links: Uint8Array[] = []
  decodeWith(
    bytes,
    dagCbor((link) => links.push(link)),
  )
  const cids: Cid[] = []
  for (const link of links) {
    await pause()
    cids.push(toCid(link))
  }
  let next = 0
  const value = decodeWith(
    bytes,
    dagCbor(() => cids[next++]),
  )
  await pause()
  return value
}
