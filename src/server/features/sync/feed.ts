import type { Caller } from '../../access/callers/caller.js'
import type { Viewpoint } from '../../access/rule.js'
import type { Subjects } from '../../access/subjects.js'
import type { Viewpoints } from '../../access/viewpoints.js'
import type { Database } from '../../store/sql/database.js'
import { pacer } from '../../util/async.js'
import type { ReadLog } from '../audit/read-log.js'
import { type Change, ChangePage } from './change.js'
import type { Positions } from './cursors.js'
import { readStandings } from './moments.js'
import { OwnerFeed } from './owner-feed.js'
import type { RemoteFeed } from './remote-feed.js'

export interface FeedQuery {
  collection: string
  /** DIDs. */
  subjects?: string[]
  limit: number
}

export interface FeedStep {
  changes: Change[]
  positions: Positions
  hasMore: boolean
  unreachable: string[]
  /** What a waiter must watch. */
  watch: {
    local: string[]
    remote: string[]
    /** Grants to other people's cliques, which can change with no write by the owner. */
    foreignCliques: string[]
    nextExpiry: number
  }
}

/** Takes a replica one page forward, over local and remote owners. */
export class Feed {
  constructor(
    private readonly db: Database,
    private readonly subjects: Subjects,
    private readonly viewpoints: Viewpoints,
    private readonly remoteFeed: RemoteFeed,
    private readonly readLog: ReadLog,
  ) {}

  async step(
    caller: Caller,
    { collection, subjects, limit }: FeedQuery,
    from: Positions,
  ): Promise<FeedStep> {
    const reader = caller.did
    const owners = await this.subjects.owners(caller, collection, subjects)
    // With no grant left an owner is no longer found, but the replica is still owed the removals.
    const former = subjects
      ? []
      : await this.subjects.formerSharers(caller, owners, [...from.keys()])
    const local = [...owners.local, ...former]
    const positions = new Map(from)
    const page = new ChangePage(limit)

    const grants = await this.viewpoints.foreignGrants(reader, owners.local, collection)
    const [viewpoint, remote] = await Promise.all([
      this.viewpoints.through(reader, grants),
      this.remoteFeed.advance({ reader, collection }, owners.remote, positions, page),
    ])
    const remoteChanges = page.changes.length
    const inView = new Set([...local, ...owners.remote, ...owners.unreachable])
    for (const owner of from.keys()) {
      if (!inView.has(owner) && page.room > 0) drop(owner, positions, page)
    }
    // Last, so that access is judged after every wait for another host.
    const nextExpiry = await this.#advanceLocal(
      { ...viewpoint, now: Date.now() },
      local,
      collection,
      positions,
      page,
    )

    const puts = page.changes.slice(remoteChanges).filter(({ action }) => action === 'put')
    this.readLog.noteList(
      reader,
      puts.map(({ owner }) => owner),
      collection,
    )
    // After a reset from another host, its new first page is still to be asked for.
    const hasRemoteReset = owners.remote.some((owner) => from.has(owner) && !positions.has(owner))
    return {
      changes: page.changes,
      positions,
      hasMore: page.room === 0 || remote.hasMore || hasRemoteReset,
      unreachable: [...owners.unreachable, ...remote.unreachable].sort(),
      watch: {
        local: [...local, ...owners.inactive.keys()],
        remote: owners.remote,
        foreignCliques: grants.map(({ grantee }) => grantee),
        nextExpiry,
      },
    }
  }

  /** Resolves to the time of the next expiry. */
  #advanceLocal(
    viewpoint: Viewpoint,
    owners: string[],
    collection: string,
    positions: Positions,
    page: ChangePage,
  ): Promise<number> {
    return this.db.snapshot(async (tx) => {
      const standings = await readStandings(tx, viewpoint, owners, collection)
      const pause = pacer()
      let nextExpiry = Infinity
      for (const owner of owners) {
        const standing = standings.get(owner)
        const position = positions.get(owner)
        const from = standing && position && 'local' in position ? position.local : undefined
        if (position && !from && page.room > 0) drop(owner, positions, page)
        if (page.room === 0) break
        if (!standing) continue
        const local = await new OwnerFeed(
          tx,
          viewpoint,
          { owner, collection },
          standing,
          page,
        ).advance(from)
        if (local) positions.set(owner, { local })
        else positions.delete(owner)
        nextExpiry = Math.min(nextExpiry, standing.nextExpiry || Infinity)
        await pause()
      }
      return nextExpiry
    })
  }
}

function drop(owner: string, positions: Positions, page: ChangePage): void {
  page.add({ action: 'reset', owner })
  positions.delete(owner)
}
