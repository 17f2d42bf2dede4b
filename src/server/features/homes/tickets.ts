// A ticket shows a new host that whoever controls a home's DID wants it moved there, by this person.

import type { Keypair } from '@atproto/crypto'
import { createServiceJwt, verifyJwt } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import { invalid } from '../../errors.js'
import { isPlcDid } from '../../formats/plc.js'

export interface TicketTerms {
  home: string
  /** The origin of the new host. */
  to: string
  steward: string
}

export const MOVE_MS = 3_600_000
const METHOD = network.habitat.home.receiveHome.$nsid

// Not a DID, so no PDS signs it for an app, and no host takes it for a service token.
function audienceOf({ to, steward }: TicketTerms): string {
  return `${to} ${steward}`
}

export function invalidTicket(): Error {
  return invalid('The ticket is damaged, too old, or for another host or person', 'InvalidTicket')
}

/** `keypair` is the home's signing key, or one of its rotation keys. */
export function signTicket(terms: TicketTerms, keypair: Keypair): Promise<string> {
  const exp = Math.floor((Date.now() + MOVE_MS) / 1000)
  return createServiceJwt({ iss: terms.home, aud: audienceOf(terms), lxm: METHOD, exp, keypair })
}

/** The home that it claims to be for. */
export function homeOfTicket(ticket: string): string {
  try {
    const { iss } = JSON.parse(Buffer.from(ticket.split('.')[1]!, 'base64url').toString())
    if (isPlcDid(iss)) return iss
  } catch {
    // It is no JWT.
  }
  throw invalidTicket()
}

export async function verifyTicket(
  ticket: string,
  terms: TicketTerms,
  keys: string[],
): Promise<void> {
  const checks = keys.map((key) => verifyJwt(ticket, audienceOf(terms), METHOD, async () => key))
  await Promise.any(checks).catch(() => Promise.reject(invalidTicket()))
}
