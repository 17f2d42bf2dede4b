import { hash } from 'node:crypto'
import { isValidNsid } from '@atproto/syntax'
import { XRPCError, verifyJwt } from '@atproto/xrpc-server'
import { parseMarker } from '../../../protocol/private-scopes.js'
import { OWNER_HAS_MOVED, audienceOf } from '../../../protocol/direct.js'
import { forbidden, unauthorized } from '../../errors.js'
import { parseDid } from '../../formats/identifiers.js'
import type { Host } from '../../host/host.js'
import type { Identity } from '../../host/identity.js'
import type { Directory } from '../../peers/directory.js'
import { verifySignature } from './signature.js'

interface Claims {
  iss: string
  aud: string
  lxm?: string
  iat?: number
}

export interface MarkerToken {
  did: string
  /** Of the PDS that made it. */
  origin: string
  marker: string
  issuedAt: number
  id: string
}

/** Verifies the tokens with which accounts on other hosts call this one. */
export class ServiceTokens {
  constructor(
    private readonly host: Pick<Host, 'serviceDid' | 'origin' | 'identities'>,
    private readonly directory: Directory,
  ) {}

  async verify(token: string, nsid: string): Promise<{ did: string; onlyOwner?: string }> {
    const { iss, aud } = await this.#verifySigned(token, nsid)
    await this.#assertElsewhere(iss)
    const audience = aud.replace(/#atproto_pds$/, '')
    if (audience === this.host.serviceDid || audience === this.host.origin) return { did: iss }
    const location = await this.directory.locateIfHosted(audience)
    if (location?.at === 'here') return { did: iss, onlyOwner: audience }
    // Callers know this error by its name, and a newer one tells a move from a deletion by its words.
    if (location) throw unauthorized(OWNER_HAS_MOVED, 'BadJwtAudience')
    throw unauthorized('The token is for neither this host nor an account on it', 'BadJwtAudience')
  }

  /** A token whose method is a marker. It shows that the app holds that marker. */
  async verifyMarker(token: string): Promise<MarkerToken> {
    const { iss, aud, lxm = '', iat } = await this.#verifySigned(token, null)
    if (typeof lxm !== 'string' || !isValidNsid(lxm) || !parseMarker(lxm))
      throw unauthorized("The token's lxm must be a marker", 'BadJwtLexiconMethod')
    // Any host can claim any other DID, and an owner can be on any host. This one leads only here.
    const audience = audienceOf(this.host.origin)
    if (aud !== audience)
      throw unauthorized(`The token's aud must be ${audience}`, 'BadJwtAudience')
    if (!Number.isSafeInteger(iat)) throw unauthorized('The token must have an iat', 'BadJwt')
    const { origin } = await this.#assertElsewhere(iss)
    if (!origin) throw unauthorized("The token's issuer has no PDS", 'BadJwtIss')
    // Without the signature, which has more than one spelling.
    const id = hash('sha256', token.slice(0, token.lastIndexOf('.')), 'base64url').slice(0, 22)
    return { did: iss, origin, marker: lxm, issuedAt: 1000 * iat!, id }
  }

  async #assertElsewhere(did: string): Promise<Identity> {
    const identity = await this.#resolve(did, false)
    // An account that has moved away signs with a new key, which has just refreshed its document.
    if (await this.host.identities.namesThisHost(did, identity)) {
      throw forbidden('Accounts of this host must call with their session, not a service token')
    }
    // Whoever holds a rotation key can sign as a home, and this host may not yet know that its DID has changed.
    if ((await this.directory.homes.get(did)) && (await this.directory.isDataHere(did)))
      throw forbidden(
        'A home of this host is reached through its stewards, and takes no token of its own',
      )
    return identity
  }

  async #verifySigned(token: string, nsid: string | null): Promise<Claims> {
    const keyOf = async (iss: string, force: boolean): Promise<string> => {
      // Another spelling of a DID would slip past a deny that names it.
      const key = iss === parseDid(iss) && (await this.#resolve(iss, force)).signingKey
      if (!key) throw unauthorized("The token's issuer has no signing key", 'BadJwtIss')
      return key
    }
    try {
      return await verifyJwt(token, null, nsid, keyOf, verifySignature)
    } catch (error) {
      if (error instanceof XRPCError && error.statusCode === 401) throw error
      throw unauthorized('The token is malformed', 'BadJwt')
    }
  }

  async #resolve(did: string, force: boolean): Promise<Identity> {
    const { identities } = this.host
    const lookup = force ? identities.resolveAfresh(did) : identities.resolve(did)
    const identity = await lookup.catch(() => undefined)
    if (!identity) throw unauthorized("The token's issuer cannot be resolved", 'BadJwtIss')
    return identity
  }
}
