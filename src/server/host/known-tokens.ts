// For each OAuth call, the PDS's check imports the proof's key, verifies the token's signature and opens the
// account's repo. For a token that has passed it, this checks only what can have changed since: the token's
// row, and the new proof. It refuses nothing. In any doubt it says so, and the PDS's check decides.
import { type KeyObject, createPublicKey, hash } from 'node:crypto'
import type { AppContext } from '@atproto/pds'
import type { Request, Response } from 'express'
import { BoundedMap } from '../util/bounded-map.js'
import { isSignedBy } from '../util/ecdsa.js'

/** The parts of the PDS's verifier that hold its nonces and the proofs that have been used. */
interface Verifier {
  nextDpopNonce(): string | undefined
  dpopManager: { dpopNonce?: { check(nonce: string): boolean } }
  replayManager: { uniqueDpop(jti: string): Promise<boolean> }
}

interface Known<Session> {
  session: Session
  /** The token's row and its account's status, as text. */
  row: string
  expiresAt: number
  /** Of the proof that passed. It holds the key and the algorithm. */
  header: string
  key: KeyObject
}

type Claims = Record<string, unknown>

const PROOF_CLAIMS = ['ath', 'htm', 'htu', 'iat', 'jti', 'nonce', 'iss']
/** Well within what the PDS allows. */
const PROOF_SKEW_SECONDS = 60

export class KnownTokens<Session> {
  /** By the token's hash. */
  readonly #known = new BoundedMap<string, Known<Session>>(10_000)

  private constructor(
    private readonly ctx: AppContext,
    private readonly verifier: Verifier,
  ) {}

  /** Undefined behind an entryway, which keeps the tokens, or if the PDS lacks a part that this needs. */
  static of<Session>(ctx: AppContext): KnownTokens<Session> | undefined {
    const verifier = ctx.oauthProvider as unknown as Partial<Verifier> | undefined
    const isWhole = verifier?.dpopManager?.dpopNonce?.check && verifier.replayManager?.uniqueDpop
    return isWhole ? new KnownTokens(ctx, verifier as Verifier) : undefined
  }

  /** `stock` is the PDS's check. */
  async check(req: Request, res: Response, stock: () => Promise<Session>): Promise<Session> {
    const token = /^DPoP ([\w-]+\.[\w-]+\.[\w-]+)$/.exec(req.headers.authorization ?? '')?.[1]
    const proof = /^([\w-]+)\.([\w-]+)\.([\w-]{86})$/.exec(`${req.headers.dpop}`)
    if (!token || !proof) return stock()
    const ath = hash('sha256', token, 'base64url')
    const header = proof[1]!
    const { jti: tokenId, exp } = decode(token.split('.')[1]!)
    if (typeof tokenId !== 'string' || typeof exp !== 'number') return stock()
    // Before the PDS's check, so that what is remembered is no newer than what that has seen.
    const row = await this.#rowOf(tokenId)
    const known = this.#known.get(ath)
    if (known?.header === header && row?.text === known.row && Date.now() < known.expiresAt)
      return (await this.#isFreshProof(req, res, proof, ath, known)) ? known.session : stock()

    this.#known.delete(ath)
    const session = await stock()
    const key = keyIn(header)
    if (row && key) {
      const expiresAt = Math.min(1000 * exp, row.expiresAt) - 1000
      this.#known.set(ath, { session, row: row.text, expiresAt, header, key })
    }
    return session
  }

  /** Revoking or refreshing a token deletes the row with its id. */
  async #rowOf(tokenId: string): Promise<{ text: string; expiresAt: number } | undefined> {
    const row = await this.ctx.accountManager.db.db
      .selectFrom('token')
      .innerJoin('actor', 'actor.did', 'token.did')
      .select([
        'token.did',
        'token.expiresAt',
        'token.scope',
        'actor.takedownRef',
        'actor.deactivatedAt',
      ])
      .where('token.tokenId', '=', tokenId as `tok-${string}`)
      .executeTakeFirst()
      .catch(() => undefined)
    return row && { text: JSON.stringify(row), expiresAt: Date.parse(row.expiresAt) }
  }

  /** The proof is spent last, so that after a no the PDS's check still gives its own reason. */
  async #isFreshProof(
    req: Request,
    res: Response,
    [, header, payload, signature]: string[],
    ath: string,
    known: Known<Session>,
  ): Promise<boolean> {
    const { verifier } = this
    const claims = decode(payload!)
    const { iat, jti, nonce } = claims
    const url = new URL(req.originalUrl, this.ctx.cfg.service.publicUrl)
    // This also moves the nonces on.
    const nextNonce = verifier.nextDpopNonce()
    const isAsUsual =
      Object.keys(claims).every((name) => PROOF_CLAIMS.includes(name)) &&
      claims.ath === ath &&
      claims.htm === req.method &&
      claims.htu === url.origin + url.pathname &&
      typeof iat === 'number' &&
      Math.abs(iat - Date.now() / 1000) < PROOF_SKEW_SECONDS &&
      typeof nonce === 'string' &&
      verifier.dpopManager.dpopNonce!.check(nonce)
    if (!isAsUsual || !jti || typeof jti !== 'string') return false
    const signed = Buffer.from(`${header}.${payload}`)
    if (!(await isSignedBy(known.key, signed, Buffer.from(signature!, 'base64url')))) return false
    if (!(await verifier.replayManager.uniqueDpop(jti).catch(() => false))) return false
    res.setHeader('Cache-Control', 'private').setHeader('DPoP-Nonce', nextNonce!)
    res.appendHeader('Access-Control-Expose-Headers', 'DPoP-Nonce').vary('Authorization')
    return true
  }
}

function decode(part: string): Claims {
  try {
    return { ...JSON.parse(Buffer.from(part, 'base64url').toString()) }
  } catch {
    return {}
  }
}

/** Only for the two algorithms that atproto's clients use. */
function keyIn(header: string): KeyObject | undefined {
  const { alg, jwk } = decode(header)
  if (alg !== 'ES256' && alg !== 'ES256K') return undefined
  const { kty, crv, x, y } = jwk as Record<string, string>
  return createPublicKey({ format: 'jwk', key: { kty, crv, x, y } })
}
