import type { Request, Response } from 'express'
import { network } from '../../../../codegen/index.js'
import { type Authenticator, serviceTokenOf } from '../../access/callers/authenticator.js'
import type { Caller, Peer } from '../../access/callers/caller.js'
import type { Host } from '../../host/host.js'
import type { Method } from './method.js'

/** Finds out who is calling, and counts the call against the right budget. */
export class Admission {
  constructor(
    private readonly authenticator: Authenticator,
    private readonly host: Pick<Host, 'credentials' | 'rateLimits'>,
  ) {}

  async admit(
    { schema: { nsid }, access }: Method,
    req: Request,
    res: Response,
  ): Promise<Caller | Peer | undefined> {
    const { rateLimits, credentials } = this.host
    if (access === 'peers') {
      await rateLimits?.countHostCall(req, res)
      return this.#peer(req, res)
    }
    const token = serviceTokenOf(req)
    // A stock proxy asks for each of its users whether an owner's host runs Pear.
    if (access === 'anyone' && token !== undefined)
      return void (await rateLimits?.countHostCall(req, res))
    if (access === 'anyone' || access === 'operator' || token === undefined) {
      await rateLimits?.countRequest(req, res)
      if (access === 'operator') await credentials.operator(req, res)
      return access === 'anyone' || access === 'operator'
        ? undefined
        : this.authenticator.local(req, res, nsid, access)
    }
    await rateLimits?.countHostCall(req, res)
    const caller = await this.authenticator
      .visitor(req, token, nsid, access)
      .catch(async (error) => {
        await rateLimits?.countRequest(req, res)
        throw error
      })
    if (nsid === network.habitat.clique.isMember.$nsid)
      await rateLimits?.countMembershipQuestion(req, res, caller.did)
    else await rateLimits?.countAccount(req, res, caller.did)
    return caller
  }

  #peer(req: Request, res: Response): Peer {
    const { rateLimits } = this.host
    const counted: Peer['counted'] = async (verify) => {
      await rateLimits?.countHostCall(req, res)
      const verified = await verify().catch(async (error) => {
        await rateLimits?.countRequest(req)
        throw error
      })
      await rateLimits?.countAccount(req, undefined, verified.did)
      return verified
    }
    return {
      address: req.ip ?? '',
      countUnverified: async () => rateLimits?.countRequest(req, res),
      counted,
      admit: (token, nsid) => counted(() => this.authenticator.remote(token, nsid)),
    }
  }
}
