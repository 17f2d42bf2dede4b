import PQueue from 'p-queue'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import type { ResolvedPrincipal, PrincipalResolver } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { type Owners, type Subjects, grantors, readersOf } from '../../access/subjects.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { ReadLog } from '../audit/read-log.js'
import { type Change, ChangePage } from './change.js'
import type { FeedKey, Positions } from './cursors.js'
import { advanceInDoubt, cliquesInDoubt } from './doubt.js'
import { OwnerFeed } from './owner-feed.js'
import type { RemoteFeed, RemoteWait } from './remote-feed.js'
import { readCollectionHeads } from './watermarks.js'

export interface FeedQuery {
  collection: string
  /** DIDs. */
  subjects?: string[]
  /** Only the records that were created in these. */
  cliques?: string[]
  /** Owners elsewhere whom the caller would follow on their own hosts. */
  except?: string[]
  namedOnly?: boolean
  limit: number
  /** By default a whole page's worth. */
  bytes?: number
  /**
   * - `now`: every host is asked
   * - `waiting`: a host is not asked while its hints say that nothing has changed
   * - `peek`: the same, only to see whether there is a change. The changes must go to nobody
   */
  mode: 'now' | 'waiting' | 'peek'
}

export interface FeedStep {
  changes: Change[]
  positions: Positions
  hasMore: boolean
  unreachable: string[]
  /** Those of `except` who are left out. */
  excepted: string[]
  /** Those of `unreachable` who are not on this host, when the caller's calls are not forwarded. */
  absent: string[]
  /** What a waiter must watch. */
  watch: {
    local: string[]
    remote: RemoteWait[]
    /** Grants to other people's cliques, which can change with no write by the owner. */
    foreignCliques: string[]
    /** The next expiry, or when a remote clique must be asked about again. */
    until: number
  }
}

/** Takes a replica one page forward, over local and remote owners. */
export class Feed {
  // One write can wake hundreds of feeds. In a queue they share a few connections, and leave room for other work.
  readonly #steps = new PQueue({ concurrency: 4 })
  readonly #pause = pacer()

  constructor(
    private readonly db: Database,
    private readonly subjects: Subjects,
    private readonly principals: PrincipalResolver,
    private readonly remoteFeed: RemoteFeed,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
  ) {}

  async step(caller: Caller, query: FeedQuery, from: Positions): Promise<FeedStep> {
    const { collection, subjects, cliques, except = [], limit, bytes, mode, namedOnly } = query
    const reader = caller.did
    const key = { reader, collection, namedOnly: namedOnly || !subjects }
    const owners = await this.subjects.owners(caller, collection, subjects)
    const excepted = await this.subjects.followableElsewhere(caller, except, subjects)
    owners.remote = owners.remote.filter((owner) => !excepted.includes(owner))
    const found = new Set([...owners.local, ...owners.remote, ...owners.unreachable])
    // With no grant left an owner is no longer found, but the replica is still owed the removals.
    const lost = [...from.keys()].filter((owner) => !found.has(owner))
    const former = subjects ? [] : await this.subjects.formerSharers(caller, owners, lost)
    const here = { local: [...owners.local, ...former], stewarded: owners.stewarded, cliques }
    const positions = new Map(from)
    const page = new ChangePage(limit, bytes)

    const grants = await this.principals.foreignGrants(reader, grantors(owners), collection)
    const [known, remote] = await Promise.all([
      this.principals.resolve(reader, grants, mode === 'now' ? 'ask' : 'recall'),
      this.remoteFeed.advance(key, owners.remote, positions, page, mode !== 'now'),
    ])
    const remoteChanges = page.changes.length
    // Other hosts send the whole feed. A record that is outside the cliques now may have been in one.
    for (const [index, change] of page.changes.entries())
      if (change.action === 'put' && cliques && !cliques.includes(change.clique ?? ''))
        page.changes[index] = { ...change, action: 'remove' }
    for (const owner of lost)
      if (!former.includes(owner) && page.room > 0) drop(owner, positions, page)
    let resolved = known
    if (known.isRecalled && mode !== 'peek') {
      // A cached membership may be stale. It is enough to keep waiting, but before sending anything the clique's host is asked again.
      const trial = new ChangePage(1)
      const until = await this.#advanceLocal(known, here, key, new Map(positions), trial)
      if (trial.room === 0) resolved = await this.principals.resolve(reader, grants)
      else resolved = { ...known, recheckAt: Math.min(known.recheckAt, until) }
    }
    // Last, so that access is judged after every wait for another host.
    const isSettled = resolved.isRecalled && mode !== 'peek'
    const nextExpiry = isSettled
      ? Infinity
      : await this.#advanceLocal(resolved, here, key, positions, page)

    const puts =
      mode === 'peek'
        ? []
        : page.changes.slice(remoteChanges).filter(({ action }) => action === 'put')
    this.readLog.noteList(
      reader,
      puts.map(({ owner }) => owner),
      collection,
    )
    const inDoubt = resolved.unanswered.map(({ owner }) => owner)
    return {
      changes: page.changes,
      positions,
      hasMore: page.room === 0 || remote.hasMore,
      unreachable: [...new Set([...owners.unreachable, ...remote.unreachable, ...inDoubt])].sort(),
      excepted,
      absent: owners.unreachable,
      watch: {
        local: [...here.local, ...owners.inactive.keys(), ...owners.unreachable],
        remote: remote.waits,
        foreignCliques: grants.map(({ grantee }) => grantee),
        // A wait runs on real time.
        until: Math.min(Date.now() + nextExpiry - this.principals.clock.now(), resolved.recheckAt),
      },
    }
  }

  /** Resolves to the time of the next expiry. */
  #advanceLocal(
    resolved: ResolvedPrincipal,
    owners: Pick<Owners, 'local' | 'stewarded'> & Pick<FeedQuery, 'cliques'>,
    { reader, collection, namedOnly }: FeedKey,
    positions: Positions,
    page: ChangePage,
  ): Promise<number> {
    if (owners.local.length === 0) return Promise.resolve(Infinity)
    const advance = async (tx: Reader, principal: Principal, some: string[]): Promise<number> => {
      const heads = await readCollectionHeads(tx, principal, some, collection)
      let nextExpiry = Infinity
      for (const owner of some) {
        const head = heads.get(owner)
        // A position holds for one reader's view. So becoming a steward, or ceasing to be one, is a reset.
        if (head && owners.stewarded.has(owner)) head.epoch += ' steward'
        const followed = owners.cliques?.filter((clique) => cliqueOwner(clique) === owner)
        const position = positions.get(owner)
        const from = head && position && 'local' in position ? position.local : undefined
        if (position && !from && page.room > 0) drop(owner, positions, page)
        if (page.room === 0) break
        if (!head) continue
        const key = { owner, collection, followed }
        const cliques = cliquesInDoubt(resolved, owner, from)
        let local = from
        if (from && cliques.length > 0)
          local = await advanceInDoubt(tx, principal, key, { position: from, cliques }, page)
        // After a reset the owner is listed again, without the cliques whose host is down.
        if (cliques.length === 0 || (!local && page.room > 0)) {
          local = await new OwnerFeed(tx, principal, key, head, page).advance(local)
        }
        if (local) positions.set(owner, { local })
        else positions.delete(owner)
        nextExpiry = Math.min(nextExpiry, head.nextExpiry || Infinity)
        await this.#pause()
      }
      return nextExpiry
    }
    const read = async (tx: Reader): Promise<number> => {
      const now = this.principals.clock.now()
      const principal: Principal = { ...resolved, now, namedOnly: namedOnly ? 1 : 0 }
      let nextExpiry = Infinity
      for (const [one, some] of readersOf(principal, owners))
        if (some.length > 0) nextExpiry = Math.min(nextExpiry, await advance(tx, one, some))
      return nextExpiry
    }
    return this.limiter.run(reader, () =>
      this.#steps.add(() => this.db.snapshot(read), { throwOnTimeout: true }),
    )
  }
}

function drop(owner: string, positions: Positions, page: ChangePage): void {
  page.add({ action: 'reset', owner })
  positions.delete(owner)
}
