import { XRPCError, verifyJwt } from '@atproto/xrpc-server'
import { forbidden, unauthorized } from '../../errors.js'
import { parseDid } from '../../formats/identifiers.js'
import type { Host } from '../../host/host.js'
import type { Identity } from '../../host/identity.js'
import type { Directory } from '../../peers/directory.js'
import { verifySignature } from './signature.js'

/** Verifies the tokens with which accounts on other hosts call this one. */
export class ServiceTokens {
  constructor(
    private readonly host: Pick<Host, 'serviceDid' | 'origin' | 'identities'>,
    private readonly directory: Directory,
  ) {}

  async verify(token: string, nsid: string): Promise<{ did: string; onlyOwner?: string }> {
    const { iss, aud } = await this.#verifySigned(token, nsid)
    // An account that has moved away signs with a new key, which has just refreshed its document.
    if (await this.host.identities.namesThisHost(iss, await this.#resolve(iss, false))) {
      throw forbidden('Accounts of this host must call with their session, not a service token')
    }
    const audience = aud.replace(/#atproto_pds$/, '')
    if (audience === this.host.serviceDid || audience === this.host.origin) return { did: iss }
    if (await this.directory.isHosted(audience)) return { did: iss, onlyOwner: audience }
    throw unauthorized('The token is for neither this host nor an account on it', 'BadJwtAudience')
  }

  async #verifySigned(token: string, nsid: string): Promise<{ iss: string; aud: string }> {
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
