import { hash, randomUUID } from 'node:crypto'
import { RpcPermission } from '@atproto/oauth-scopes'
import type { Request, Response } from 'express'
import type { Audience } from '../../../protocol/methods.js'
import { parseMarker } from '../../../protocol/private-scopes.js'
import { forbidden, unauthorized } from '../../errors.js'
import type { Account } from '../../host/accounts.js'
import type { Session } from '../../host/credentials.js'
import type { Host } from '../../host/host.js'
import type { HostedHomes } from '../../peers/hosted-homes.js'
import { BoundedMap } from '../../util/bounded-map.js'
import { type Caller, deactivated } from './caller.js'
import {
  type DirectSession,
  type DirectSessions,
  isDirectSession,
  sessionOver,
} from './direct-sessions.js'
import { MarkerScopes } from './marker-scopes.js'
import { RepoScopes } from './repo-scopes.js'
import { EVERYTHING, SCOPES_HEADER, type Scopes } from './scopes.js'
import type { ServiceTokens } from './service-tokens.js'

export class Authenticator {
  readonly #parsedScopes = new BoundedMap<string, Scopes>(1000)

  constructor(
    private readonly host: Pick<Host, 'accounts' | 'clock' | 'credentials' | 'serviceDid'>,
    private readonly serviceTokens: ServiceTokens,
    private readonly directSessions: DirectSessions,
    private readonly homes: HostedHomes,
    private readonly allowLegacy: boolean,
  ) {}

  /** For a request that carries a service token, or a direct session that was made from some. */
  async visitor(req: Request, token: string, nsid: string, audience: Audience): Promise<Caller> {
    if (isDirectSession(token)) {
      const session = this.directSessions.open(token)
      // It would be a way round DPoP.
      if (session.hasSession) throw forbidden("This session is for the host's socket only")
      return { ...(await this.direct(session, nsid, audience)), expiresAt: session.expiresAt }
    }
    const remote = await this.remote(token, nsid)
    const scopes = req.get(SCOPES_HEADER)
    if (scopes !== undefined) remote.scopes = this.#parsed(scopes.split(' '))
    if (audience === 'stewards') throw markersNeeded()
    if (audience !== 'owner' && audience !== 'activeOwner') return remote
    throw forbidden('This method is for accounts of this host, and takes no service token')
  }

  /** For a request that carries none. */
  async local(req: Request, res: Response, nsid: string, audience: Audience): Promise<Caller> {
    const caller = await this.account(req, res)
    if (audience === 'hosts') throw forbidden('This method takes a service token')
    return admitted(caller, nsid, audience)
  }

  /** For a call under a direct session, on a socket or not. */
  async direct(
    { did, hasSession, scopes }: DirectSession,
    nsid: string,
    audience: Audience,
  ): Promise<Caller> {
    if (audience === 'hosts') throw forbidden('This method takes no direct session')
    // Marker tokens do not name their app, so here an app is known by the markers that it holds.
    const held =
      scopes === undefined
        ? EVERYTHING
        : this.#parsed(scopes.text.split(' '), scopes.app ?? appOf(scopes.text))
    const caller = await this.recheck({ did, hasSession, scopes: held, hasMarkers: true })
    return admitted(caller, nsid, audience)
  }

  /** The account of another host that has signed this service token. */
  async remote(token: string, nsid: string): Promise<Caller> {
    const { did, onlyOwner } = await this.serviceTokens.verify(token, nsid)
    return this.recheck({ did, onlyOwner, hasSession: false, scopes: EVERYTHING })
  }

  /** The account of this host whose session the request carries, whatever it is asking for. */
  async account(req: Request, res: Response): Promise<Caller> {
    const session = await this.host.credentials.session(req, res)
    const scopes = this.#scopesOf(session)
    const hasMarkers = scopes === EVERYTHING || scopes.app !== undefined
    return this.recheck({ did: session.did, hasSession: true, scopes, hasMarkers })
  }

  /** Applies the account's status as it is now, also to a request that has been waiting. */
  async recheck(caller: Omit<Caller, 'isDeactivated'>): Promise<Caller> {
    if ((caller.expiresAt ?? Infinity) <= this.host.clock.now()) throw sessionOver()
    const account = await this.#accountOf(caller)
    if (account?.status === 'takendown') {
      throw unauthorized('This account has been taken down', 'AccountTakedown')
    }
    return { ...caller, isDeactivated: caller.hasSession && account?.status === 'deactivated' }
  }

  async #accountOf({
    did,
    hasSession,
  }: Pick<Caller, 'did' | 'hasSession'>): Promise<Account | undefined> {
    const { accounts } = this.host
    if (!hasSession) return accounts.get(did)
    const account = (await accounts.get(did)) ?? (await accounts.getFresh(did))
    if (!account) throw unauthorized('This account no longer exists', 'AccountNotFound')
    // Whoever holds a rotation key can open an account for the DID, and would get round the home's stewards.
    if (await this.homes.get(did)) throw forbidden("This DID is a home's, and cannot sign in")
    return account
  }

  #scopesOf(session: Session): Scopes {
    if (session.kind === 'full') return EVERYTHING
    if (session.kind !== 'oauth') {
      if (this.allowLegacy) return EVERYTHING
      throw forbidden(
        'A plain app password cannot reach private data. Use a privileged app password, or OAuth',
      )
    }
    if (this.allowLegacy && session.scopes.includes('transition:generic')) return EVERYTHING
    return this.#parsed(session.scopes, session.clientId && appOf(session.clientId))
  }

  #parsed(texts: string[], app?: string): Scopes {
    const key = [app, ...texts].join(' ')
    const scopes = this.#parsedScopes.get(key) ?? this.#parse(texts, app)
    this.#parsedScopes.set(key, scopes)
    return scopes
  }

  /** Only explicit scopes count: `transition:generic` was handed out before there was private data. */
  #parse(scopes: string[], app?: string): Scopes {
    const audiences = ['*', `${this.host.serviceDid}#atproto_pds`]
    const methods = scopes
      .flatMap((scope) => RpcPermission.fromString(scope) ?? [])
      .flatMap(({ aud, lxm }): readonly string[] => (audiences.includes(aud) ? lxm : []))
    const markers = methods.flatMap((nsid) => parseMarker(nsid) ?? [])
    // Beside a marker, a `repo:` scope is for the public collection alone.
    if (markers.length === 0) return new RepoScopes(scopes, methods)
    return new MarkerScopes(markers, app ?? appOf(randomUUID()))
  }
}

function appOf(clientId: string): string {
  return hash('sha256', clientId, 'base64url').slice(0, 22)
}

function admitted(caller: Caller, nsid: string, audience: Audience): Caller {
  if (audience !== 'readers' && audience !== 'owner' && caller.isDeactivated) throw deactivated()
  caller.scopes.assertMethod(nsid)
  if (audience === 'stewards' && !caller.hasMarkers) throw markersNeeded()
  return caller
}

function markersNeeded(): Error {
  return forbidden('This method takes markers, in a session or a direct session', 'ScopeMissing')
}

/** Any bearer token that does not claim to be a session's. The claim is verified either way. */
export function serviceTokenOf(req: Request): string | undefined {
  const token = /^bearer (.*)$/i.exec(req.headers.authorization ?? '')?.[1]
  if (token === undefined) return undefined
  const header = Buffer.from(token.slice(0, token.indexOf('.')), 'base64url').toString()
  return header.includes('"at+jwt"') ? undefined : token
}
