// What both ends of the direct route must agree on. Its messages are in the lexicon sync.socket.
import type { Defs } from '../../codegen/plain.js'

export const SOCKET_NSID = 'network.habitat.sync.socket'
export const SOCKET_PATH = `/xrpc/${SOCKET_NSID}`

export const HEARTBEAT_MS = 20_000
/** A JSON body of the largest size, and room for what is around it. */
export const MESSAGE_BYTES = 1_001_000
export const LONGEST_REQUEST_WAIT_MS = 25_000
export const LONGEST_SOCKET_WAIT_MS = 240_000

/** Why a host closes a socket. Its own codes are 4000 plus the HTTP status that fits. */
export const CLOSE_CODES = {
  stopping: 1001,
  failed: 1011,
  badMessage: 4400,
  noSession: 4401,
  overLimit: 4429,
} as const

export const OWNER_HAS_MOVED = 'The owner has moved to another host'

export type Message<Kind extends string> = Kind extends unknown
  ? `sync.socket#${Kind}` extends keyof Defs
    ? Defs[`sync.socket#${Kind}`] & { $type: `${typeof SOCKET_NSID}#${Kind}` }
    : never
  : never

/** The audience of marker tokens for the host at `origin`. It is the one DID that resolves only there. */
export function audienceOf(origin: string): string {
  return `did:web:${encodeURIComponent(origin.replace(/^https?:\/\//, ''))}`
}
