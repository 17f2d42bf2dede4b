import { setTimeout as sleep } from 'node:timers/promises'
import { isValidDid, isValidHandle } from '@atproto/syntax'
import type { XRPCError } from '@atproto/xrpc-server'
import { accountName } from '../../protocol/account-names.js'
import { invalid, upstreamFailure } from '../errors.js'
import { parseDid } from '../formats/identifiers.js'
import type { AccountStatus } from '../host/accounts.js'
import type { Host } from '../host/host.js'
import { FORCED_REUSE_MS } from '../host/identity.js'
import { Backoff } from '../util/backoff.js'
import { BoundedMap } from '../util/bounded-map.js'

export type Location =
  { at: 'here'; status: AccountStatus } | { at: 'elsewhere'; origin: string } | { at: 'nowhere' }

const MOVE_CHECK_MS = 5 * 60_000
const RETURN_CHECK_MS = 5000

export function repoNotFound(): XRPCError {
  return invalid('There is no such account here', 'RepoNotFound')
}

export function repoInactive(status: AccountStatus): XRPCError {
  return status === 'takendown'
    ? invalid("The owner's account has been taken down", 'RepoTakendown')
    : invalid("The owner's account is deactivated", 'RepoDeactivated')
}

/** Knows which host holds whose data. */
export class Directory {
  readonly #moveChecks = new BoundedMap<string, { at: number; movedTo?: string }>(50_000)
  readonly #refreshes = new Backoff()
  #isCheckingMove = false

  constructor(private readonly host: Pick<Host, 'accounts' | 'identities' | 'origin'>) {}

  /** The DID of an account, however a person names it. */
  async resolveRepo(repo: string): Promise<string> {
    const handle = isValidDid(repo) ? repo : accountName(repo)
    if (/^did:/i.test(handle)) return parseDid(handle)
    if (!isValidHandle(handle)) throw invalid('Expected a DID or a handle')
    const did =
      (await this.host.accounts.didOfHandle(handle)) ??
      (await this.host.identities.resolveHandle(handle))
    if (!did) throw invalid(`The handle ${handle} names no account`, 'RepoNotFound')
    return parseDid(did)
  }

  async isHosted(did: string): Promise<boolean> {
    return (await this.locateIfHosted(did))?.at === 'here'
  }

  async isActiveHere(did: string): Promise<boolean> {
    const location = await this.locateIfHosted(did)
    return location?.at === 'here' && location.status === 'active'
  }

  /** With `isInDoubt`, the DID document is fetched anew, unless that has been done too recently. */
  async locate(did: string, isInDoubt = false): Promise<Location> {
    const hosted = await this.locateIfHosted(did)
    if (hosted) return hosted
    const force = isInDoubt && this.#refreshes.isDue(did)
    const identity = await this.host.identities.resolve(did, force).catch(() => {
      throw upstreamFailure("The owner's DID cannot be resolved")
    })
    const origin = identity?.origin
    return origin && origin !== this.host.origin ? { at: 'elsewhere', origin } : { at: 'nowhere' }
  }

  /** Undefined if the PDS has no such account. One that has moved stays behind, so the DID decides. */
  async locateIfHosted(did: string): Promise<Location | undefined> {
    const account = await this.host.accounts.get(did)
    if (!account) return undefined
    const origin =
      account.status === 'active'
        ? this.#lastSeenMove(did)
        : await this.#movedTo(did, this.#refreshes.isDue(did))
    return origin ? { at: 'elsewhere', origin } : { at: 'here', status: account.status }
  }

  /** The origin of the host that an account here has moved to, if it has. For the operator. */
  async newHomeOf(did: string): Promise<string | undefined> {
    if ((await this.host.accounts.get(did))?.status === 'active') await this.#checkMove(did)
    const location = await this.locateIfHosted(did)
    return location?.at === 'elsewhere' ? location.origin : undefined
  }

  // Reads of an active account never wait for the network. This catches, a little later, an
  // owner who moved without deactivating, and whose stale grants must stop counting.
  #lastSeenMove(did: string): string | undefined {
    const known = this.#moveChecks.get(did)
    const interval = known?.movedTo ? RETURN_CHECK_MS : MOVE_CHECK_MS
    if (!this.#isCheckingMove && Date.now() - (known?.at ?? 0) > interval) {
      this.#isCheckingMove = true
      void Promise.allSettled([this.#checkMove(did)]).then(() =>
        setTimeout(() => (this.#isCheckingMove = false), 100).unref(),
      )
    }
    return known?.movedTo
  }

  async #checkMove(did: string): Promise<void> {
    // A cached document that names another host may be from before the account came here.
    let movedTo = await this.#movedTo(did, false)
    if (movedTo) {
      // So may a forced look-up that is still being reused.
      await sleep(FORCED_REUSE_MS)
      movedTo = await this.#movedTo(did, true)
    }
    this.#moveChecks.set(did, { at: Date.now(), movedTo })
  }

  /** If the DID cannot be resolved, what was seen last still holds. */
  async #movedTo(did: string, force: boolean): Promise<string | undefined> {
    const { identities } = this.host
    const identity = await identities.resolve(did, force).catch(() => undefined)
    if (!identity) return this.#moveChecks.get(did)?.movedTo
    return (await identities.namesThisHost(did, identity)) ? undefined : identity.origin
  }
}
