// What every host refuses. It fails on the device at once, so that it is never shown and then taken back.
import { CID } from 'multiformats/cid'
import { type Fields, isMap, isObject } from '../../protocol/json.js'
import { admitPatch } from '../../protocol/patch.js'
import { tooLarge } from '../errors.js'
import { badInput, parseUri } from '../keys.js'
import { byteLength } from '../values.js'
import type { Intent } from './writes.js'

// The host's limit, less room for what goes around a write.
const WRITE_BYTES = 999_000
const PART_BYTES = 200
const MOST_PER_TRANSACTION = 200
const DEPTH = 64
const MOST_GRANTEES = 100
const RECORD_KEY = /^(?!\.\.?$)[\w.:~-]{1,512}$/
const LONE_SURROGATE = /\p{Surrogate}/u

/** For writes that must reach their host in one request. */
export function checkTransaction(intents: Intent[]): void {
  if (intents.length > MOST_PER_TRANSACTION)
    throw badInput(`A transaction has at most ${MOST_PER_TRANSACTION} writes`)
  if (new Set(intents.map(({ uri }) => parseUri(uri).owner)).size > 1)
    throw badInput('The writes of a transaction must all have the same owner')
  const sent = intents.map(({ uri, value, patch, grantees }) => [uri, patch ?? value, grantees])
  if (byteLength(JSON.stringify(sent)) + PART_BYTES * intents.length > WRITE_BYTES) throw tooLarge()
}

export function checkIntent({ action, uri, value, patch, grantees = [] }: Intent): void {
  const { collection, rkey } = parseUri(uri)
  if (!RECORD_KEY.test(rkey))
    throw badInput('A record key has 1 to 512 letters, digits and any of . _ : ~ -')
  if (grantees.length > MOST_GRANTEES)
    throw badInput(`A write has at most ${MOST_GRANTEES} grantees`)
  if (action === 'patch') {
    if (!isMap(patch)) throw new TypeError('A patch must be an object')
    admitPatch(patch)
    checkValue(patch, '', DEPTH + 1)
  }
  if (value) {
    if (value.$type !== collection) throw new TypeError(`$type must be ${collection}`)
    checkValue(value, '', DEPTH)
  }
  for (const json of [value, patch])
    if (byteLength(JSON.stringify([json, grantees])) > WRITE_BYTES) throw tooLarge()
}

function checkValue(value: unknown, path: string, depthLeft: number): void {
  const refuse = (problem: string): never => {
    throw new TypeError(`${path.replace(/^\./, '') || 'The value'} ${problem}`)
  }
  if (typeof value === 'number' && !Number.isSafeInteger(value)) {
    refuse(
      `is ${value}, but a record holds only whole numbers, up to 2^53 - 1. ` +
        'Store it in a smaller unit, such as cents, or as a string',
    )
  }
  if (typeof value === 'string' && LONE_SURROGATE.test(value))
    refuse('holds half of a surrogate pair, as when text is cut inside an emoji')
  if (typeof value !== 'object' || value === null) return
  if (isObject(value) && !isMap(value)) {
    if (!isLinkOrBytes(value)) refuse('must hold a CID in $link or base64 in $bytes, and no more')
    return
  }
  if (depthLeft === 0) refuse(`is nested deeper than ${DEPTH}`)
  for (const [key, field] of Object.entries(value)) {
    if (key === '__proto__' || LONE_SURROGATE.test(key))
      refuse(`has a field ${JSON.stringify(key)}, whose name is not allowed`)
    if (key === '$type' && (typeof field !== 'string' || !field))
      refuse('has a $type that is no name')
    checkValue(field, Array.isArray(value) ? `${path}[${key}]` : `${path}.${key}`, depthLeft - 1)
  }
}

function isLinkOrBytes({ $link, $bytes, ...rest }: Fields): boolean {
  if (Object.keys(rest).length > 0) return false
  if ($link === undefined) return typeof $bytes === 'string' && /^[A-Za-z\d+/]*={0,2}$/.test($bytes)
  try {
    return $bytes === undefined && !!CID.parse($link as string)
  } catch {
    return false
  }
}
