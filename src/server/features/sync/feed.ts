import PQueue from 'p-queue'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import type { ForeignGrant, ResolvedPrincipal, PrincipalResolver } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { type Owners, type Subjects, grantors, readersOf } from '../../access/subjects.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { ReadLog } from '../audit/read-log.js'
import { type Change, ChangePage, type SeenThrough, newestTransactions } from './change.js'
import type { FeedKey, Positions } from './cursors.js'
import { advanceInDoubt, cliquesInDoubt } from './doubt.js'
import { OwnerFeed } from './owner-feed.js'
import type { RemoteFeed, RemoteStep, RemoteWait } from './remote-feed.js'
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
  /** For feeds that took their steps together. */
  seenThrough: SeenThrough[]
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

export interface AskedStep {
  caller: Caller
  query: FeedQuery
  from: Positions
  /** By default one with the query's limits. */
  page?: ChangePage
}

/** A step whose owners are known. Its `positions` and `page` change as it goes on. */
interface Found {
  query: FeedQuery
  key: FeedKey
  owners: Owners
  excepted: string[]
  /** The owners to read here, with those who no longer share anything. */
  local: string[]
  /** Owners whom the replica holds, and who are now nowhere in the feed. */
  dropped: string[]
  grants: ForeignGrant[]
  positions: Positions
  page: ChangePage
}

/** A step that has had the other hosts' answers. */
interface Run extends Found {
  resolved: ResolvedPrincipal
  remote: RemoteStep
  remoteChanges: number
  nextExpiry: number
  /** A trial has shown that this host has no news. */
  isSettled?: boolean
  /** As it was after its own turn. A later page may then use up the bytes that they share. */
  isFull?: boolean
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
    return (await this.steps([{ caller, query, from }]))[0]!
  }

  /** For several feeds of one reader. This host's owners are read from one snapshot, and pulls from another leave together. */
  async steps(asked: AskedStep[]): Promise<FeedStep[]> {
    const found = await Promise.all(asked.map((one) => this.#findOwners(one)))
    const runs = await Promise.all(found.map((one) => this.#askOtherHosts(one)))
    // Last, so that access is judged after every wait for another host.
    await this.#advanceLocal(runs.filter(({ isSettled }) => !isSettled))
    const newest = newestTransactions(runs.flatMap(({ page }) => page.changes))
    return runs.map((run) => this.#finish(run, runs.length > 1 ? newest : new Map()))
  }

  async #findOwners({ caller, query, from, page }: AskedStep): Promise<Found> {
    const { collection, subjects, except = [], namedOnly } = query
    const key = { reader: caller.did, collection, namedOnly: namedOnly || !subjects }
    const owners = await this.subjects.owners(caller, collection, subjects)
    const excepted = await this.subjects.followableElsewhere(caller, except, subjects)
    owners.remote = owners.remote.filter((owner) => !excepted.includes(owner))
    const found = new Set([...owners.local, ...owners.remote, ...owners.unreachable])
    // With no grant left an owner is no longer found, but the replica is still owed the removals.
    const lost = [...from.keys()].filter((owner) => !found.has(owner))
    const former = subjects ? [] : await this.subjects.formerSharers(caller, owners, lost)
    return {
      query,
      key,
      owners,
      excepted,
      local: [...owners.local, ...former],
      dropped: lost.filter((owner) => !former.includes(owner)),
      grants: await this.principals.foreignGrants(key.reader, grantors(owners), collection),
      positions: new Map(from),
      page: page ?? new ChangePage(query.limit, query.bytes),
    }
  }

  async #askOtherHosts(found: Found): Promise<Run> {
    const { query, key, owners, grants, positions, page } = found
    const { cliques, mode } = query
    const [resolved, remote] = await Promise.all([
      this.principals.resolve(key.reader, grants, mode === 'now' ? 'ask' : 'recall'),
      this.remoteFeed.advance(key, owners.remote, positions, page, mode !== 'now'),
    ])
    const remoteChanges = page.changes.length
    // Other hosts send the whole feed. A record that is outside the cliques now may have been in one.
    for (const [index, change] of page.changes.entries())
      if (change.action === 'put' && cliques && !cliques.includes(change.clique ?? ''))
        page.changes[index] = { ...change, action: 'remove' }
    for (const owner of found.dropped) if (page.room > 0) drop(owner, positions, page)
    const run: Run = { ...found, resolved, remote, remoteChanges, nextExpiry: Infinity }
    if (!resolved.isRecalled || mode === 'peek') return run
    // A cached membership may be stale. It is enough to keep waiting, but before sending anything the clique's host is asked again.
    const trial = { ...run, positions: new Map(positions), page: new ChangePage(1) }
    await this.#advanceLocal([trial])
    if (trial.page.room === 0)
      return { ...run, resolved: await this.principals.resolve(key.reader, grants) }
    const recheckAt = Math.min(resolved.recheckAt, trial.nextExpiry)
    return { ...run, resolved: { ...resolved, recheckAt }, isSettled: true }
  }

  async #advanceLocal(all: Run[]): Promise<void> {
    const runs = all.filter(({ local }) => local.length > 0)
    if (!runs[0]) return
    const read = async (tx: Reader): Promise<void> => {
      const now = this.principals.clock.now()
      for (const run of runs) {
        const principal: Principal = { ...run.resolved, now, namedOnly: run.key.namedOnly ? 1 : 0 }
        const owners = { local: run.local, stewarded: run.owners.stewarded }
        for (const [one, some] of readersOf(principal, owners))
          if (some.length > 0) await this.#advanceOwners(tx, one, some, run)
        run.isFull = run.page.room === 0
      }
    }
    await this.limiter.run(runs[0].key.reader, () =>
      this.#steps.add(() => this.db.snapshot(read), { throwOnTimeout: true }),
    )
  }

  async #advanceOwners(tx: Reader, principal: Principal, some: string[], run: Run): Promise<void> {
    const { query, resolved, positions, page } = run
    const { collection } = query
    const heads = await readCollectionHeads(tx, principal, some, collection)
    for (const owner of some) {
      const head = heads.get(owner)
      // A position holds for one reader's view. So becoming a steward, or ceasing to be one, is a reset.
      if (head && run.owners.stewarded.has(owner)) head.epoch += ' steward'
      const followed = query.cliques?.filter((clique) => cliqueOwner(clique) === owner)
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
      run.nextExpiry = Math.min(run.nextExpiry, head.nextExpiry || Infinity)
      await this.#pause()
    }
  }

  #finish(run: Run, newest: Map<string, number>): FeedStep {
    const { query, key, owners, local, resolved, remote, page } = run
    const sent = query.mode === 'peek' ? [] : page.changes.slice(run.remoteChanges)
    this.readLog.noteList(
      key.reader,
      sent.flatMap(({ action, owner }) => (action === 'put' ? owner : [])),
      key.collection,
    )
    const inDoubt = resolved.unanswered.map(({ owner }) => owner)
    const hasMore = (run.isFull ?? page.room === 0) || remote.hasMore
    // Only numbers that this answer shows. Another host's may be from a feed of another app of the reader's.
    const seenThrough = [...newest].flatMap(([did, transaction]) => {
      const isSeen = (one: SeenThrough): boolean =>
        one.did === did && one.transaction >= transaction
      return local.includes(did) || remote.seenThrough.some(isSeen) ? { did, transaction } : []
    })
    return {
      changes: page.changes,
      positions: run.positions,
      hasMore,
      unreachable: [...new Set([...owners.unreachable, ...remote.unreachable, ...inDoubt])].sort(),
      excepted: run.excepted,
      absent: owners.unreachable,
      seenThrough: hasMore ? [] : seenThrough,
      watch: {
        local: [...local, ...owners.inactive.keys(), ...owners.unreachable],
        remote: remote.waits,
        foreignCliques: run.grants.map(({ grantee }) => grantee),
        // A wait runs on real time.
        until: Math.min(
          Date.now() + run.nextExpiry - this.principals.clock.now(),
          resolved.recheckAt,
        ),
      },
    }
  }
}

function drop(owner: string, positions: Positions, page: ChangePage): void {
  page.add({ action: 'reset', owner })
  positions.delete(owner)
}
