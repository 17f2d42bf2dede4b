import type { XRPCError } from '@atproto/xrpc-server'
import { unauthorized } from '../../errors.js'
import type { Scopes } from './scopes.js'

/** Who is asking, once their credentials have been verified. */
export interface Caller {
  did: string
  /** Whether they came with a service token, from an account on another host. */
  isRemote: boolean
  isDeactivated: boolean
  scopes: Scopes
  /** Set if the token is addressed to one owner, whose data is then all that it opens. */
  onlyOwner?: string
}

export function deactivated(): XRPCError {
  return unauthorized(
    'A deactivated account can only read and move its own data',
    'AccountDeactivated',
  )
}

/** Another host, whose call carries a token for each reader that it speaks for. */
export interface Peer {
  address: string
  /** Verifies one of those tokens, and counts it as a call by its account. */
  admit(token: string, nsid: string): Promise<Caller>
  /** For a call that turns out to speak for nobody. */
  countUnverified(): Promise<void>
}
