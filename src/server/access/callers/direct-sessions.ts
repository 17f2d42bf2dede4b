import type { XRPCError } from '@atproto/xrpc-server'
import { invalid, unauthorized, upstreamFailure } from '../../errors.js'
import type { HostFeatures } from '../../peers/host-features.js'
import type { Database } from '../../store/sql/database.js'
import type { Clock } from '../../util/clock.js'
import type { Sealer } from '../../util/sealer.js'
import type { Caller, Peer } from './caller.js'
import { EVERYTHING, scopeMissing } from './scopes.js'
import type { MarkerToken, ServiceTokens } from './service-tokens.js'
import { spendTokens } from './spent-tokens.js'

/** Who a client has shown itself to be. It is sealed into a token, so any process can read it. */
export interface DirectSession {
  did: string
  /** Whether it was made from a session of this PDS, and not from marker tokens. */
  hasSession: boolean
  /** Undefined if nothing confines the app. */
  scopes?: { text: string; app?: string }
  /** On the host's clock. */
  expiresAt: number
}

interface Issued {
  session: string
  expiresInMs: number
}

const PURPOSE = 'direct session'
const PREFIX = 'pear_'
// Nobody tells this host of a sign-out, so these are how long one can go unnoticed.
const OWN_ACCOUNT_MS = 60_000
const VISITOR_MS = 300_000
const CLOCK_SKEW_MS = 60_000

export function isDirectSession(token: string): boolean {
  return token.startsWith(PREFIX)
}

export function sessionOver(): XRPCError {
  return unauthorized('The direct session is damaged or has ended', 'InvalidSession')
}

/** Makes and opens the short sessions with which a client talks to this host without its PDS in between. */
export class DirectSessions {
  constructor(
    private readonly db: Database,
    private readonly sealer: Sealer,
    private readonly tokens: ServiceTokens,
    private readonly features: HostFeatures,
    private readonly clock: Clock,
  ) {}

  forAccount({ did, scopes }: Caller): Issued {
    const { text, app } = scopes
    // The scopes of `scopeFor` name single methods, which a session does not carry.
    if (scopes !== EVERYTHING && !app) throw scopeMissing('rpc:<collection>.privateRead?aud=*')
    const held = text === undefined ? undefined : { text, app }
    return this.#issue({ did, hasSession: true, scopes: held }, OWN_ACCOUNT_MS)
  }

  async forTokens(peer: Peer, texts: string[]): Promise<Issued> {
    const tokens: MarkerToken[] = []
    for (const text of texts) {
      tokens.push(await peer.counted(() => this.tokens.verifyMarker(text)))
      if (tokens.at(-1)!.did !== tokens[0]!.did) throw invalid('The tokens must be of one account')
    }
    const { did, origin } = tokens[0]!
    await this.#assertChecksMarkers(origin)

    const ages = tokens.map(({ issuedAt }) => Date.now() - issuedAt)
    if (Math.min(...ages) < -CLOCK_SKEW_MS)
      throw unauthorized("The token's iat is in the future", 'BadJwt')
    // From when it was made, or an app could save tokens up for after its user has signed out.
    const lifeMs = VISITOR_MS - Math.max(0, ...ages)
    if (lifeMs <= 0) throw unauthorized('The token is over five minutes old', 'TokenSpent')
    await spendTokens(this.db, tokens)

    const markers = new Set(tokens.map(({ marker }) => `lxm=${marker}`))
    const text = `rpc?${[...markers].sort().join('&')}&aud=*`
    return this.#issue({ did, hasSession: false, scopes: { text } }, lifeMs)
  }

  open(token: string): DirectSession {
    const session = this.sealer.open<DirectSession>(PURPOSE, token.slice(PREFIX.length))
    if (!session || session.expiresAt <= this.clock.now()) throw sessionOver()
    return session
  }

  /** An earlier release of Pear gives any app a token for any marker, though it confines that app otherwise. */
  async #assertChecksMarkers(origin: string): Promise<void> {
    const features = await this.features.recent(origin).catch(() => {
      throw upstreamFailure('Your PDS does not answer this host')
    })
    if (features && !features.includes('direct'))
      throw invalid(
        'Your host runs a release of Pear whose accounts must call through it',
        'HostTooOld',
      )
  }

  #issue(content: Omit<DirectSession, 'expiresAt'>, expiresInMs: number): Issued {
    const session: DirectSession = { ...content, expiresAt: this.clock.now() + expiresInMs }
    return { session: PREFIX + this.sealer.seal(PURPOSE, session), expiresInMs }
  }
}
