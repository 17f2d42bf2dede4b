import { sha256 } from '@noble/hashes/sha2'
import * as calls from '../../codegen/calls.js'
import { type Connection, userOf } from './connection.js'
import { CAR_TYPE, assertCar } from './home-moves.js'
import { NoOwnHome } from './own-home.js'
import { open } from './transport.js'

export function exportRepo(connection: Connection, repo?: string): Promise<Response> {
  const request = { owner: repo, params: { repo } }
  return open(connection, calls.exportRepo, request, assertCar).catch((error) => {
    if (!(error instanceof NoOwnHome)) throw error
    return new Response(emptyExport(userOf(connection)), { headers: { 'content-type': CAR_TYPE } })
  })
}

/** A CAR file with only a manifest, as in docs/migration.md. No host has one for a user with no home. */
function emptyExport(did: string): Uint8Array<ArrayBuffer> {
  const type = 'network.habitat.repo.exportRepo#manifest'
  const version = [...text('version'), 1]
  // CBOR for { did, $type, pages: [], version: 1 }.
  const manifest = [0xa4, ...['did', did, '$type', type, 'pages'].flatMap(text), 0x80, ...version]
  const cid = [1, 0x71, 0x12, 32, ...sha256(new Uint8Array(manifest))]
  // CBOR for { roots: [cid], version: 1 }.
  const header = [0xa2, ...text('roots'), 0x81, 0xd8, 42, 0x58, 37, 0, ...cid, ...version]
  return new Uint8Array([...framed(header), ...framed([...cid, ...manifest])])
}

/** Up to 255 characters of ASCII, as CBOR. */
function text(value: string): number[] {
  const { length } = value
  return [...(length < 24 ? [0x60 + length] : [0x78, length]), ...new TextEncoder().encode(value)]
}

function framed(bytes: number[]): number[] {
  const { length } = bytes
  return [...(length < 128 ? [length] : [(length & 127) | 128, length >> 7]), ...bytes]
}
