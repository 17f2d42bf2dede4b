import PQueue from 'p-queue'
import type { Caller } from '../../access/callers/caller.js'
import type { Viewpoint } from '../../access/rule.js'
import type { Subjects } from '../../access/subjects.js'
import type { Outlook, Viewpoints } from '../../access/viewpoints.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { pacer } from '../../util/async.js'
import type { ReadLog } from '../audit/read-log.js'
import { type Change, ChangePage } from './change.js'
import type { FeedKey, Positions } from './cursors.js'
import { advanceInDoubt, cliquesInDoubt } from './doubt.js'
import { readStandings } from './moments.js'
import { OwnerFeed } from './owner-feed.js'
import type { RemoteFeed, RemoteWait } from './remote-feed.js'

export interface FeedQuery {
  collection: string
  /** DIDs. */
  subjects?: string[]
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
  // One write can wake hundreds of feeds. In turns they share a few connections, and leave room for other work.
  readonly #turns = new PQueue({ concurrency: 4 })
  readonly #pause = pacer()

  constructor(
    private readonly db: Database,
    private readonly subjects: Subjects,
    private readonly viewpoints: Viewpoints,
    private readonly remoteFeed: RemoteFeed,
    private readonly readLog: ReadLog,
  ) {}

  async step(
    caller: Caller,
    { collection, subjects, limit, bytes, mode, namedOnly = false }: FeedQuery,
    from: Positions,
  ): Promise<FeedStep> {
    const reader = caller.did
    const key = { reader, collection, namedOnly: namedOnly || !subjects }
    const owners = await this.subjects.owners(caller, collection, subjects)
    const found = new Set([...owners.local, ...owners.remote, ...owners.unreachable])
    // With no grant left an owner is no longer found, but the replica is still owed the removals.
    const lost = [...from.keys()].filter((owner) => !found.has(owner))
    const former = subjects ? [] : await this.subjects.formerSharers(caller, owners, lost)
    const local = [...owners.local, ...former]
    const positions = new Map(from)
    const page = new ChangePage(limit, bytes)

    const grants = await this.viewpoints.foreignGrants(reader, owners.local, collection)
    const [known, remote] = await Promise.all([
      this.viewpoints.through(reader, grants, mode === 'now' ? 'ask' : 'recall'),
      this.remoteFeed.advance(key, owners.remote, positions, page, mode !== 'now'),
    ])
    const remoteChanges = page.changes.length
    for (const owner of lost)
      if (!former.includes(owner) && page.room > 0) drop(owner, positions, page)
    let outlook = known
    if (known.isRecalled && mode !== 'peek') {
      // What was recalled can only show that there is nothing to say. Anything more needs a new answer.
      const trial = new ChangePage(1)
      const until = await this.#advanceLocal(known, local, key, new Map(positions), trial)
      if (trial.room === 0) outlook = await this.viewpoints.through(reader, grants)
      else outlook = { ...known, recheckAt: Math.min(known.recheckAt, until) }
    }
    // Last, so that access is judged after every wait for another host.
    const isSettled = outlook.isRecalled && mode !== 'peek'
    const nextExpiry = isSettled
      ? Infinity
      : await this.#advanceLocal(outlook, local, key, positions, page)

    const puts =
      mode === 'peek'
        ? []
        : page.changes.slice(remoteChanges).filter(({ action }) => action === 'put')
    this.readLog.noteList(
      reader,
      puts.map(({ owner }) => owner),
      collection,
    )
    const inDoubt = outlook.unanswered.map(({ owner }) => owner)
    return {
      changes: page.changes,
      positions,
      hasMore: page.room === 0 || remote.hasMore,
      unreachable: [...new Set([...owners.unreachable, ...remote.unreachable, ...inDoubt])].sort(),
      absent: owners.unreachable,
      watch: {
        local: [...local, ...owners.inactive.keys(), ...owners.unreachable],
        remote: remote.waits,
        foreignCliques: grants.map(({ grantee }) => grantee),
        until: Math.min(nextExpiry, outlook.recheckAt),
      },
    }
  }

  /** Resolves to the time of the next expiry. */
  #advanceLocal(
    outlook: Outlook,
    owners: string[],
    { collection, namedOnly }: FeedKey,
    positions: Positions,
    page: ChangePage,
  ): Promise<number> {
    if (owners.length === 0) return Promise.resolve(Infinity)
    const read = async (tx: Reader): Promise<number> => {
      const viewpoint: Viewpoint = { ...outlook, now: Date.now(), namedOnly: namedOnly ? 1 : 0 }
      const standings = await readStandings(tx, viewpoint, owners, collection)
      let nextExpiry = Infinity
      for (const owner of owners) {
        const standing = standings.get(owner)
        const position = positions.get(owner)
        const from = standing && position && 'local' in position ? position.local : undefined
        if (position && !from && page.room > 0) drop(owner, positions, page)
        if (page.room === 0) break
        if (!standing) continue
        const key = { owner, collection }
        const cliques = cliquesInDoubt(outlook, owner, from)
        let local = from
        if (from && cliques.length > 0)
          local = await advanceInDoubt(tx, viewpoint, key, { position: from, cliques }, page)
        // After a reset there is no position, and the owner is listed anew with what is sure.
        if (cliques.length === 0 || (!local && page.room > 0)) {
          local = await new OwnerFeed(tx, viewpoint, key, standing, page).advance(local)
        }
        if (local) positions.set(owner, { local })
        else positions.delete(owner)
        nextExpiry = Math.min(nextExpiry, standing.nextExpiry || Infinity)
        await this.#pause()
      }
      return nextExpiry
    }
    return this.#turns.add(() => this.db.snapshot(read), { throwOnTimeout: true })
  }
}

function drop(owner: string, positions: Positions, page: ChangePage): void {
  page.add({ action: 'reset', owner })
  positions.delete(owner)
}
