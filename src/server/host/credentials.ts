import type { AppContext } from '@atproto/pds'
import { XRPCError } from '@atproto/xrpc-server'
import type { Request, Response } from 'express'
import type { KnownTokens } from './known-tokens.js'

export type Session =
  | { kind: 'full' | 'appPassword'; did: string }
  | { kind: 'oauth'; did: string; scopes: string[]; clientId?: string }

type Verifier = AppContext['authVerifier']
type AuthScope = NonNullable<Parameters<Verifier['authorization']>[0]['additional']>[number]

const FULL_SCOPES = ['com.atproto.access', 'com.atproto.appPassPrivileged']

/** The PDS's own checks of passwords' tokens, OAuth with DPoP, and operators. */
export class Credentials {
  readonly #verify: ReturnType<Verifier['authorization']>

  /** Without `knownTokens`, every OAuth call takes the PDS's whole check. */
  constructor(
    private readonly verifier: Verifier,
    private readonly knownTokens?: KnownTokens<Session>,
  ) {
    // Scopes and account status are Pear's to judge.
    this.#verify = verifier.authorization({
      additional: ['com.atproto.takendown' as AuthScope],
      authorize: () => undefined,
    })
  }

  session(req: Request, res: Response): Promise<Session> {
    const stock = (): Promise<Session> => this.#stockSession(req, res)
    return this.knownTokens?.check(req, res, stock) ?? stock()
  }

  async #stockSession(req: Request, res: Response): Promise<Session> {
    const result = await Promise.resolve(this.#verify({ req, res, params: {} })).catch(adopt)
    if (!('credentials' in result)) throw XRPCError.fromErrorResult(result)
    const { credentials } = result
    if (credentials.type === 'oauth') {
      const scopes = [...credentials.permissions.scopes]
      return { kind: 'oauth', did: credentials.did, scopes, clientId: clientIdOf(req) }
    }
    const kind = FULL_SCOPES.includes(credentials.scope) ? 'full' : 'appPassword'
    return { kind, did: credentials.did }
  }

  async operator(req: Request, res: Response): Promise<void> {
    const result = await Promise.resolve(this.verifier.moderator({ req, res, params: {} })).catch(
      adopt,
    )
    if (!('credentials' in result)) throw XRPCError.fromErrorResult(result)
  }
}

/** The PDS has verified the token by now, but does not pass this claim on. */
function clientIdOf({ headers }: Request): string | undefined {
  const claims = headers.authorization?.split('.')[1] ?? ''
  return JSON.parse(Buffer.from(claims, 'base64url').toString()).client_id
}

// The PDS may have its own copy of @atproto/xrpc-server, so its errors are known by their shape.
function adopt(error: unknown): never {
  const { statusCode, payload } = error as Partial<XRPCError>
  if (statusCode && payload) throw new XRPCError(statusCode, payload.message, payload.error)
  if (error instanceof SyntaxError) throw new XRPCError(401, 'The token is malformed', 'BadJwt')
  throw error
}
