import { isValidDid, isValidNsid } from '@atproto/syntax'
import type { Request, Response } from 'express'
import type { Authenticator } from '../../access/callers/authenticator.js'
import { deactivated } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import type { Host } from '../../host/host.js'
import { queryOf } from './inputs.js'
import { sendJson } from './respond.js'

const LONGEST_LIFE_SECONDS = 3600

/**
 * Answers com.atproto.server.getServiceAuth for Pear's methods and markers. The PDS would give any app password
 * a token that reads what other hosts share with the account. It cannot be asked after Pear has
 * checked, because a DPoP proof serves only once.
 */
export async function sendServiceToken(
  req: Request,
  res: Response,
  authenticator: Authenticator,
  host: Pick<Host, 'outbound'>,
): Promise<void> {
  const caller = await authenticator.account(req, res)
  const query = queryOf(req)
  const [lxm = '', ...others] = query.getAll('lxm')
  if (!isValidNsid(lxm) || others.length > 0) throw invalid('lxm must be one NSID')
  if (caller.isDeactivated) throw deactivated()
  caller.scopes.assertServiceToken(lxm)
  const aud = query.get('aud') ?? ''
  if (!isValidDid(aud.replace(/#[\w-]+$/, ''))) throw invalid('aud must be a DID')
  const exp = Number(query.get('exp')) || undefined
  const life = exp === undefined ? 0 : exp - Date.now() / 1000
  if (!Number.isSafeInteger(Number(query.get('exp'))) || life < 0 || life > LONGEST_LIFE_SECONDS) {
    throw invalid('exp must be a time in the next hour, in Unix seconds', 'BadExpiration')
  }
  sendJson(res, { token: await host.outbound.signToken({ iss: caller.did, aud, lxm, exp }) })
}
