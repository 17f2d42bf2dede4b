import { RECHECK_MS } from '../../access/remote-memberships.js'
import { isNamed } from '../../errors.js'
import { UnresolvedDid, isOwnerGone } from '../../peers/answers.js'
import type { HostGroup, RemoteHosts } from '../../peers/remote-hosts.js'
import type { ChangePage, SeenThrough } from './change.js'
import type { FeedKey, Positions, RemotePosition } from './cursors.js'
import type { Place, RemoteChanges, RemotePage } from './remote-changes.js'
import type { Pulled, RemoteWatches } from './remote-watches.js'

/** Calls `wake` when some remote owners should be asked again, within `ms`. Returns a way to stop. */
export type RemoteWait = (wake: () => void, ms: number) => () => void

export interface RemoteStep {
  unreachable: string[]
  hasMore: boolean
  waits: RemoteWait[]
  seenThrough: SeenThrough[]
}

/** Owners who are asked for together. With no `origin`, it is one owner on a host that takes no batches. */
interface Unit {
  origin?: string
  dids: string[]
}

// A watch identifies a feed by its cursors, so a cursor is replaced only this often while nothing changes.
const CURSOR_REUSE_MS = 3_600_000
const OLD_HOST_WAIT_MS = 8000
const SHORTEST_OLD_HOST_WAIT_MS = 100

/** The part of a feed that comes from other hosts. Each owner's host keeps a cursor of its own in ours. */
export class RemoteFeed {
  constructor(
    private readonly hosts: RemoteHosts,
    private readonly remote: RemoteChanges,
    private readonly watches: RemoteWatches,
  ) {}

  /** Adds the owners' changes to the page, and moves their positions. */
  async advance(
    key: FeedKey,
    owners: string[],
    positions: Positions,
    page: ChangePage,
    trustsHints: boolean,
  ): Promise<RemoteStep> {
    const step: RemoteStep = { unreachable: [], hasMore: false, waits: [], seenThrough: [] }
    if (owners.length === 0) return step
    // A local position for a remote owner is from before they moved away.
    for (const owner of owners.filter((did) => positions.has(did) && !remoteOf(positions, did))) {
      if (page.room > 0) reset(owner, positions, page)
      step.hasMore = true
    }
    if (step.hasMore) return step
    const settle = (unit: Unit, pulled: Pulled): void => {
      step.unreachable.push(...pulled.unreachable)
      step.waits.push(this.#waitFor(key, unit, placesOf(unit, positions), pulled))
    }
    const toUnits = async ({ origin, dids }: HostGroup): Promise<Unit[]> => {
      const unit = { origin, dids }
      const quiet =
        trustsHints &&
        origin &&
        this.watches.ifQuiet({ ...key, origin, owners: placesOf(unit, positions) })
      if (quiet) {
        settle(unit, quiet)
        return []
      }
      const takesBatches = origin
        ? await this.hosts.takesBatches(origin).catch(() => undefined)
        : false
      if (takesBatches !== undefined)
        return takesBatches ? [unit] : dids.map((did) => ({ dids: [did] }))
      this.hosts.doubt(dids)
      settle(unit, { unreachable: dids, hasFailed: true })
      return []
    }
    const units = (await Promise.all((await this.hosts.groupByHost(owners)).map(toUnits))).flat()

    // Owners with a backlog get the page to themselves, which spares the rest a call for each page.
    const hasBacklog = ({ dids }: Unit): boolean =>
      dids.some((did) => remoteOf(positions, did)?.hasMore)
    for (const round of [units.filter(hasBacklog), units.filter((unit) => !hasBacklog(unit))]) {
      if (round.length === 0) continue
      if (page.changes.length > 0 || page.room === 0) return { ...step, hasMore: true }
      const limit = Math.ceil(page.room / round.length)
      const answers = await Promise.all(
        round.map((unit) => this.#ask(key, unit, placesOf(unit, positions), limit)),
      )
      for (const [index, unit] of round.entries()) {
        const answer = answers[index]
        if (!answer) settle(unit, { unreachable: unit.dids, hasFailed: true })
        else if (answer.changes.length > page.room) step.hasMore = true
        else {
          step.hasMore = accept(answer, positions, page) || step.hasMore
          step.seenThrough.push(...(answer.seenThrough ?? []))
          settle(unit, { unreachable: answer.unreachable, hasFailed: false })
        }
      }
    }
    return step
  }

  /** Undefined in an outage. */
  async #ask(
    key: FeedKey,
    { origin, dids }: Unit,
    owners: Place[],
    limit: number,
  ): Promise<RemotePage | undefined> {
    if (!origin) return this.#askAlone(key, owners[0]!, limit)
    const page = await this.remote
      .pull(origin, { ...key, owners, limit })
      .catch(() => this.hosts.doubt(dids))
    if (!page) return undefined
    // They are deleted, or have moved. The DID says which, and the next step follows a move.
    const origins = await Promise.all(
      page.absent.map((did) =>
        this.hosts
          .originOf(did, true)
          .catch((error) => (error instanceof UnresolvedDid ? origin : undefined)),
      ),
    )
    const unsure = page.absent.filter((_, index) => !origins[index])
    return {
      ...page,
      absent: page.absent.filter((_, index) => origins[index] === origin),
      unreachable: [...page.unreachable, ...unsure],
      hasMore: page.hasMore || origins.some((latest) => latest && latest !== origin),
    }
  }

  #askAlone(key: FeedKey, place: Place, limit: number): Promise<RemotePage | undefined> {
    return this.remote.read(key, place, { limit }).catch((error) => {
      if (!isOwnerGone(error) && !isNamed(error, 'InvalidCursor')) return undefined
      return {
        changes: [],
        cursors: new Map(),
        hasMore: false,
        unreachable: [],
        absent: [place.did],
      }
    })
  }

  #waitFor(key: FeedKey, { origin }: Unit, owners: Place[], pulled: Pulled): RemoteWait {
    if (origin) return (wake) => this.watches.wait({ ...key, origin, owners }, pulled, wake)
    return (wake, ms) => {
      const start = Date.now()
      const controller = new AbortController()
      let timer: NodeJS.Timeout | undefined
      const wait = { limit: 1, waitMs: Math.min(OLD_HOST_WAIT_MS, ms), signal: controller.signal }
      void this.remote
        .read(key, owners[0]!, wait)
        .then(
          ({ changes }) => changes.length > 0,
          () => false,
        )
        .then((hasChange) => {
          // A host that answers at once with nothing must not set this spinning.
          const earliest = start + (hasChange ? SHORTEST_OLD_HOST_WAIT_MS : RECHECK_MS)
          if (!controller.signal.aborted)
            timer = setTimeout(wake, Math.max(0, earliest - Date.now()))
        })
      return () => {
        controller.abort()
        clearTimeout(timer)
      }
    }
  }
}

function remoteOf(positions: Positions, owner: string): RemotePosition | undefined {
  const position = positions.get(owner)
  return position && 'remote' in position ? position.remote : undefined
}

function placesOf({ dids }: Unit, positions: Positions): Place[] {
  return dids.map((did) => ({ did, cursor: remoteOf(positions, did)?.cursor }))
}

function reset(owner: string, positions: Positions, page: ChangePage): void {
  page.add({ action: 'reset', owner })
  positions.delete(owner)
}

/** Returns whether more is to come. */
function accept(
  { changes, cursors, hasMore, absent }: RemotePage,
  positions: Positions,
  page: ChangePage,
): boolean {
  const changed = new Set(changes.map(({ owner }) => owner))
  for (const change of changes) page.add(change)
  for (const [owner, cursor] of cursors) {
    const old = remoteOf(positions, owner)
    const isDue = old && (old.hasMore || Date.now() - (old.at ?? 0) > CURSOR_REUSE_MS)
    if (changed.has(owner) || isDue)
      positions.set(owner, {
        remote: { cursor, hasMore: hasMore && changed.has(owner), at: Date.now() },
      })
  }
  const gone = absent.filter((owner) => positions.has(owner))
  for (const owner of gone) if (page.room > 0) reset(owner, positions, page)
  // After a refused cursor, the owner's first page is still to be asked for.
  return hasMore || gone.length > 0
}
