// A receipt shows the old host, with no call to the new one, that the keys which it is to publish were given for this move.

import { type Keypair, verifySignature } from '@atproto/crypto'
import { invalid } from '../../errors.js'
import type { NewHostKeys } from './home-publisher.js'

export interface Handover extends NewHostKeys {
  /** It names the home and the new host. */
  ticket: string
  receipt: string
}

/** `keypair` is the home's signing key at the new host. */
export async function signReceipt(
  keypair: Keypair,
  ticket: string,
  hostKeys: string[],
): Promise<string> {
  return Buffer.from(await keypair.sign(termsOf(ticket, hostKeys))).toString('base64url')
}

export async function assertReceipt(handover: Handover): Promise<void> {
  const { ticket, signingKey, hostKeys, receipt } = handover
  const signature = Buffer.from(receipt, 'base64url')
  if (await verifySignature(signingKey, termsOf(ticket, hostKeys), signature).catch(() => false))
    return
  throw invalid(
    'These keys and this receipt are not what receiveHome gave for this ticket. Nothing has changed',
    'InvalidReceipt',
  )
}

// No token or commit begins like this, so the signature is good for nothing else.
function termsOf(ticket: string, hostKeys: string[]): Uint8Array {
  return Buffer.from(JSON.stringify(['receipt', ticket, hostKeys]))
}
