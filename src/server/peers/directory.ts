import { setTimeout as sleep } from 'node:timers/promises'
import { isValidDid, isValidHandle } from '@atproto/syntax'
import type { XRPCError } from '@atproto/xrpc-server'
import { accountName } from '../../protocol/account-names.js'
import { invalid, upstreamFailure } from '../errors.js'
import { parseDid } from '../formats/identifiers.js'
import type { AccountStatus } from '../host/accounts.js'
import type { Host } from '../host/host.js'
import { FORCED_REUSE_MS } from '../host/identity.js'
import { type Home, homeDeleted, homeTakenDown } from '../store/homes.js'
import { Backoff } from '../util/backoff.js'
import { BoundedMap } from '../util/bounded-map.js'
import type { HostedHomes } from './hosted-homes.js'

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

/** Knows which host holds whose data. No other code may infer that from a PDS account, or from a session. */
export class Directory {
  readonly #moveChecks = new BoundedMap<string, { at: number; movedTo?: string }>(50_000)
  readonly #refreshes = new Backoff()
  #isCheckingMove = false

  constructor(
    private readonly host: Pick<Host, 'accounts' | 'identities' | 'origin'>,
    readonly homes: HostedHomes,
  ) {}

  /** Loads many DIDs in few queries, for the calls about each that follow. */
  async preload(dids: string[]): Promise<void> {
    await Promise.all([this.host.accounts.preload(dids), this.homes.preload(dids)])
  }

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

  /** Whether this host looks after data of the DID's, even a copy that a move left behind. Never cached. */
  async keepsDataOf(did: string): Promise<boolean> {
    return ((await this.homes.get(did)) ?? (await this.host.accounts.getFresh(did))) !== undefined
  }

  /** Whether this is the host that serves the DID's data, in any status. */
  async isDataHere(did: string): Promise<boolean> {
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

  /** Undefined if this host keeps no data of the DID's. After a move a copy stays behind, so the DID decides. */
  async locateIfHosted(did: string): Promise<Location | undefined> {
    const home = await this.homes.get(did)
    if (home) return this.#locateHome(home)
    const account = await this.host.accounts.get(did)
    return account && this.#locateKept(did, account.status)
  }

  /** The origin of the host that an account or a home here has moved to, if it has. */
  async newHostOf(did: string): Promise<string | undefined> {
    const home = await this.homes.get(did)
    if (home?.state === 'arriving') return undefined
    if (home || (await this.host.accounts.get(did))?.status === 'active') await this.#checkMove(did)
    const location = await this.locateIfHosted(did)
    return location?.at === 'elsewhere' ? location.origin : undefined
  }

  /** Why an owner who is here is not served. */
  async inactive(did: string, status: AccountStatus): Promise<XRPCError> {
    if (!(await this.homes.get(did))) return repoInactive(status)
    return status === 'takendown' ? homeTakenDown() : homeDeleted()
  }

  /** What was found out about a DID's whereabouts no longer holds. */
  forget(did: string): void {
    this.#moveChecks.delete(did)
  }

  async #locateKept(did: string, status: AccountStatus): Promise<Location> {
    const origin =
      status === 'active'
        ? this.#lastKnownMove(did)
        : await this.#movedTo(did, this.#refreshes.isDue(did))
    return origin ? { at: 'elsewhere', origin } : { at: 'here', status }
  }

  async #locateHome(home: Home): Promise<Location | undefined> {
    const { owner, state } = home
    if (state === 'left') {
      // It may have moved on since.
      const origin = await this.#movedTo(owner, this.#refreshes.isDue(owner))
      return { at: 'elsewhere', origin: origin ?? home.destination }
    }
    if (state === 'arriving') {
      // Callers come here as soon as the old host sends them away, so no cached document will do.
      const identity = await this.host.identities.resolveAfresh(owner).catch(() => {
        throw upstreamFailure("The owner's DID cannot be resolved")
      })
      if (identity?.signingKey !== home.signing_key) return undefined
      await this.homes.noteArrived(home)
      this.forget(owner)
    }
    const status = home.taken_down ? 'takendown' : state === 'deleted' ? 'deactivated' : 'active'
    return this.#locateKept(owner, status)
  }

  // Reads of an active account never wait for the network. This catches, a little later, an
  // owner who moved without deactivating, and whose stale grants must stop counting.
  #lastKnownMove(did: string): string | undefined {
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
    // A home can be moved with no word to this host, so its document is never taken from the cache.
    let movedTo = await this.#movedTo(did, (await this.homes.get(did)) !== undefined)
    if (movedTo) {
      // A forced lookup is reused for a moment, so wait until a new one would be made.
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
    const home = await this.homes.get(did)
    if (home && home.signing_key === identity.signingKey) return undefined
    return (await identities.namesThisHost(did, identity)) ? undefined : identity.origin
  }
}
