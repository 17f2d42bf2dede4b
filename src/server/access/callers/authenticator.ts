import { hash, randomUUID } from 'node:crypto'
import { RpcPermission } from '@atproto/oauth-scopes'
import type { Request, Response } from 'express'
import { parseMarker } from '../../../protocol/private-scopes.js'
import { forbidden, unauthorized } from '../../errors.js'
import type { Account } from '../../host/accounts.js'
import type { Session } from '../../host/credentials.js'
import type { Host } from '../../host/host.js'
import { BoundedMap } from '../../util/bounded-map.js'
import { type Caller, deactivated } from './caller.js'
import { MarkerScopes } from './marker-scopes.js'
import { RepoScopes } from './repo-scopes.js'
import { EVERYTHING, SCOPES_HEADER, type Scopes } from './scopes.js'
import type { ServiceTokens } from './service-tokens.js'

/**
 * Who may call a method.
 * - `readers`: accounts of this host, and of others with a service token
 * - `writers`: the same, but for deactivated accounts
 * - `owner`: accounts of this host, deactivated ones too
 * - `activeOwner`: active accounts of this host
 * - `hosts`: service tokens only
 */
export type Audience = 'readers' | 'writers' | 'owner' | 'activeOwner' | 'hosts'

export class Authenticator {
  readonly #parsedScopes = new BoundedMap<string, Scopes>(1000)

  constructor(
    private readonly host: Pick<Host, 'accounts' | 'credentials' | 'serviceDid'>,
    private readonly serviceTokens: ServiceTokens,
    private readonly allowLegacy: boolean,
  ) {}

  /** For a request that carries a service token. */
  async visitor(req: Request, token: string, nsid: string, audience: Audience): Promise<Caller> {
    const remote = await this.remote(token, nsid)
    const scopes = req.get(SCOPES_HEADER)
    if (scopes !== undefined) remote.scopes = this.#parsed(scopes.split(' '))
    if (audience !== 'owner' && audience !== 'activeOwner') return remote
    throw forbidden('This method is for accounts of this host, and takes no service token')
  }

  /** For a request that carries none. */
  async local(req: Request, res: Response, nsid: string, audience: Audience): Promise<Caller> {
    const caller = await this.account(req, res)
    if (audience === 'hosts') throw forbidden('This method takes a service token')
    if ((audience === 'activeOwner' || audience === 'writers') && caller.isDeactivated)
      throw deactivated()
    caller.scopes.assertMethod(nsid)
    return caller
  }

  /** The account of another host that has signed this service token. */
  async remote(token: string, nsid: string): Promise<Caller> {
    const { did, onlyOwner } = await this.serviceTokens.verify(token, nsid)
    return this.recheck({ did, onlyOwner, isRemote: true, scopes: EVERYTHING })
  }

  /** The account of this host whose session the request carries, whatever it is asking for. */
  async account(req: Request, res: Response): Promise<Caller> {
    const session = await this.host.credentials.session(req, res)
    return this.recheck({ did: session.did, isRemote: false, scopes: this.#scopesOf(session) })
  }

  /** Applies the account's status as it is now, also to a request that has been waiting. */
  async recheck(caller: Omit<Caller, 'isDeactivated'>): Promise<Caller> {
    const account = await this.#accountOf(caller)
    if (account?.status === 'takendown') {
      throw unauthorized('This account has been taken down', 'AccountTakedown')
    }
    return { ...caller, isDeactivated: !caller.isRemote && account?.status === 'deactivated' }
  }

  async #accountOf({
    did,
    isRemote,
  }: Pick<Caller, 'did' | 'isRemote'>): Promise<Account | undefined> {
    const { accounts } = this.host
    if (isRemote) return accounts.get(did)
    const account = (await accounts.get(did)) ?? (await accounts.getFresh(did))
    if (!account) throw unauthorized('This account no longer exists', 'AccountNotFound')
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
    return this.#parsed(session.scopes, session.clientId)
  }

  #parsed(texts: string[], clientId?: string): Scopes {
    const key = [clientId, ...texts].join(' ')
    const scopes = this.#parsedScopes.get(key) ?? this.#parse(texts, clientId)
    this.#parsedScopes.set(key, scopes)
    return scopes
  }

  /** Only explicit scopes count: `transition:generic` was handed out before there was private data. */
  #parse(scopes: string[], clientId?: string): Scopes {
    const audiences = ['*', `${this.host.serviceDid}#atproto_pds`]
    const methods = scopes
      .flatMap((scope) => RpcPermission.fromString(scope) ?? [])
      .flatMap(({ aud, lxm }): readonly string[] => (audiences.includes(aud) ? lxm : []))
    const markers = methods.flatMap((nsid) => parseMarker(nsid) ?? [])
    // Beside a marker, a `repo:` scope is for the public collection alone.
    if (markers.length === 0) return new RepoScopes(scopes, methods)
    return new MarkerScopes(
      markers,
      hash('sha256', clientId ?? randomUUID(), 'base64url').slice(0, 22),
    )
  }
}

/** Any bearer token that does not claim to be a session's. The claim is verified either way. */
export function serviceTokenOf(req: Request): string | undefined {
  const token = /^bearer (.*)$/i.exec(req.headers.authorization ?? '')?.[1]
  if (token === undefined) return undefined
  const header = Buffer.from(token.slice(0, token.indexOf('.')), 'base64url').toString()
  return header.includes('"at+jwt"') ? undefined : token
}
