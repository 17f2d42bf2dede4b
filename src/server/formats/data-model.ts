import { hash } from 'node:crypto'
import { encode } from '@atproto/lex-cbor'
import { CBOR_DATA_CODEC, type Cid, SHA256_HASH_CODE, createCid, isRawCid } from '@atproto/lex-data'
import { type JsonValue, jsonToLex, parseLexBytes, parseLexLink } from '@atproto/lex-json'
import { invalid } from '../errors.js'
import { LIMITS } from '../limits.js'

export interface BlobReference {
  cid: string
  mimeType: string
  size: number
}

type Fields = Record<string, unknown>

const MOST_CONTAINERS = 120_000

class Violation {
  path = ''
  constructor(readonly problem: string) {}
}

/**
 * Checks parsed JSON against the atproto data model, more strictly than the stock PDS, and finds
 * its blobs. `envelope` is the number of levels above the records inside.
 */
export function checkDataModel(value: unknown, name: string, envelope = 0): BlobReference[] {
  const blobs: BlobReference[] = []
  try {
    visit(value, LIMITS.recordDepth + envelope, blobs)
  } catch (error) {
    if (!(error instanceof Violation)) throw error
    const path = `${name}${error.path}`.replace(/^\./, '').slice(0, 200).toWellFormed()
    throw invalid(`${path || 'The input'} ${error.problem}`)
  }
  return blobs
}

/** For new input only, since what is stored must stay readable. Each list and object costs the libraries far more than its bytes. */
export function assertFewContainers(value: unknown, name: string): void {
  const unvisited = [value]
  for (let count = 0; unvisited.length > 0;) {
    const next = unvisited.pop()
    if (typeof next !== 'object' || next === null) continue
    if (++count > MOST_CONTAINERS)
      throw invalid(`${name} holds over ${MOST_CONTAINERS} lists and objects`)
    for (const child of Object.values(next)) if (typeof child === 'object') unvisited.push(child)
  }
}

export function cidOfCbor(bytes: Uint8Array): Cid {
  return createCid(CBOR_DATA_CODEC, SHA256_HASH_CODE, hash('sha256', bytes, 'buffer'))
}

export function jsonToCbor(value: unknown): Uint8Array {
  return encode(jsonToLex(value as JsonValue))
}

function visit(value: unknown, depthLeft: number, blobs: BlobReference[]): void {
  if (typeof value === 'number' && !Number.isSafeInteger(value)) {
    throw new Violation('must be a whole number between -(2^53 - 1) and 2^53 - 1')
  }
  if (typeof value === 'string' && !value.isWellFormed()) {
    throw new Violation('is not valid Unicode: it holds half of a surrogate pair')
  }
  if (typeof value !== 'object' || value === null) return
  const isArray = Array.isArray(value)
  if (!isArray && isLinkOrBytes(value as Fields)) return
  // The libraries take this shape for a CID, so the value would not come back as it went in.
  if (!isArray && '/' in value && value['/'] !== null && value['/'] === (value as Fields).bytes) {
    throw new Violation('cannot have the same value in "/" and "bytes"')
  }
  if (depthLeft === 0)
    throw new Violation(`is nested deeper than the limit of ${LIMITS.recordDepth}`)
  for (const key of isArray ? value.keys() : Object.keys(value)) {
    const child = (value as Fields)[key]
    try {
      if (typeof key === 'string') checkField(key, child)
      visit(child, depthLeft - 1, blobs)
    } catch (error) {
      if (error instanceof Violation) error.path = (isArray ? `[${key}]` : `.${key}`) + error.path
      throw error
    }
  }
  if ((value as Fields).$type === 'blob') blobs.push(parseBlob(value as Fields))
}

function isLinkOrBytes(fields: Fields): boolean {
  if ('$link' in fields) {
    if (parseLexLink(fields)) return true
    throw new Violation('must hold a CID in $link, and nothing else')
  }
  if (!('$bytes' in fields)) return false
  if (parseLexBytes(fields)) return true
  throw new Violation('must hold base64 in $bytes, and nothing else')
}

function checkField(key: string, value: unknown): void {
  if (key === '__proto__' || !key.isWellFormed())
    throw new Violation('is not an allowed field name')
  if (key === '$type' && (typeof value !== 'string' || value === '')) {
    throw new Violation('must be a string that is not empty')
  }
}

function parseBlob({ ref, mimeType, size }: Fields): BlobReference {
  const cid = typeof ref === 'object' && ref && parseLexLink(ref as Fields)
  if (!cid || !isRawCid(cid) || typeof mimeType !== 'string' || typeof size !== 'number') {
    throw new Violation('must be a blob, with a ref to a raw CID, a mimeType and a whole size')
  }
  return { cid: cid.toString(), mimeType, size }
}
