import type { XRPCError } from '@atproto/xrpc-server'
import { unauthorized } from '../../errors.js'
import type { Scopes } from './scopes.js'

/** Who is asking, once their credentials have been verified. */
export interface Caller {
  did: string
  /**
   * Whether they came with a session of this PDS, and not on the strength of a service token. `Directory` says
   * whose data is here, and `Accounts` who has an account.
   */
  hasSession: boolean
  isDeactivated: boolean
  scopes: Scopes
  /** Whether `scopes` are known to be the app's own: its markers, or full access. A service token proves neither. */
  hasMarkers?: boolean
  /** Set if `did` is a home. This is the person who acts for it. */
  steward?: Caller
  /** Set if the token is addressed to one owner, whose data is then all that it opens. */
  onlyOwner?: string
  /** Set if a direct session came with this one request: when it ends, on the host's clock. */
  expiresAt?: number
  /** Set for a call on a socket. It aborts when that closes. */
  hungUp?: AbortSignal
  /** Set for a call on a socket, whose calls take turns. It gives this one's turn to another during the wait. */
  whileIdle?<T>(wait: () => Promise<T>): Promise<T>
}

/** Whom logs, hooks and rate limits name. */
export function personOf(caller: Caller): Caller {
  return caller.steward ?? caller
}

/** A session opens its account's own data on this host, whatever its status, and even after a move. */
export function isSignedInAs(caller: Caller, owner: string): boolean {
  return caller.hasSession && caller.did === owner
}

export function deactivated(): XRPCError {
  return unauthorized(
    'A deactivated account can only read and move its own data',
    'AccountDeactivated',
  )
}

/** A caller whose tokens are in the body, such as a host with one for each reader that it speaks for. */
export interface Peer {
  address: string
  /** Verifies one of those tokens, and counts it as a call by its account. */
  admit(token: string, nsid: string): Promise<Caller>
  /** The same, with a check of the token that is not the usual one. */
  counted<T extends { did: string }>(verify: () => Promise<T>): Promise<T>
  /** For a call that turns out to speak for nobody. */
  countUnverified(): Promise<void>
}
