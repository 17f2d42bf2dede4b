// The operations of did:plc, as far as a home needs them.

import { hash } from 'node:crypto'
import { type Keypair, parseDidKey } from '@atproto/crypto'
import { encode } from '@atproto/lex-cbor'
import type { LexValue } from '@atproto/lex-data'
import { base32 } from 'multiformats/bases/base32'
import { invalid } from '../errors.js'
import { cidOfCbor } from './data-model.js'

/** All that a home's DID says. */
export interface PlcTerms {
  origin: string
  signingKey: string
  /** An earlier one can overrule a later one, for 72 hours. */
  rotationKeys: string[]
}

export interface PlcOperation {
  type: 'plc_operation'
  rotationKeys: string[]
  verificationMethods: Record<string, string>
  alsoKnownAs: string[]
  services: Record<string, { type: string; endpoint: string }>
  prev: string | null
  sig: string
}

export async function signOperation(
  { origin, signingKey, rotationKeys }: PlcTerms,
  signer: Pick<Keypair, 'sign'>,
  previous?: PlcOperation,
): Promise<PlcOperation> {
  const unsigned: Omit<PlcOperation, 'sig'> = {
    type: 'plc_operation',
    rotationKeys: [...new Set(rotationKeys)],
    verificationMethods: { atproto: signingKey },
    alsoKnownAs: [],
    services: { atproto_pds: { type: 'AtprotoPersonalDataServer', endpoint: origin } },
    prev: previous ? cidOfCbor(cborOf(previous)).toString() : null,
  }
  const sig = Buffer.from(await signer.sign(cborOf(unsigned))).toString('base64url')
  return { ...unsigned, sig }
}

export function isPlcDid(text: unknown): text is string {
  return typeof text === 'string' && /^did:plc:[a-z2-7]{24}$/.test(text)
}

export function didOfGenesis(genesis: PlcOperation): string {
  return `did:plc:${base32.baseEncode(hash('sha256', cborOf(genesis), 'buffer')).slice(0, 24)}`
}

export function termsOf({ services, verificationMethods, rotationKeys }: PlcOperation): PlcTerms {
  const origin = services.atproto_pds?.endpoint ?? ''
  return { origin, signingKey: verificationMethods.atproto ?? '', rotationKeys }
}

export function parsePublicKey(text: string): string {
  try {
    parseDidKey(text)
    return text
  } catch {
    throw invalid('A key must be a did:key, on the curve secp256k1 or P-256')
  }
}

function cborOf(operation: object): Uint8Array {
  return encode(operation as LexValue)
}
