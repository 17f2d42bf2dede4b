import { XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import type { Caller, Peer } from '../../access/callers/caller.js'
import { invalid, isNamed } from '../../errors.js'
import { parseCollection, parseDid } from '../../formats/identifiers.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { Change, SeenThrough } from './change.js'
import type { Cursors, FeedKey, Position, Positions } from './cursors.js'
import type { Feed, FeedStep } from './feed.js'
import type { Place } from './remote-changes.js'

export interface AskedFeed {
  token: string
  collection: string
  owners: Place[]
  limit?: number
  namedOnly?: boolean
}

export interface OpenedFeed {
  caller: Caller
  key: FeedKey
  subjects: string[]
  positions: Positions
}

export type ServedPage =
  | { refusal: string }
  | {
      changes: Change[]
      owners: Place[]
      hasMore: boolean
      unreachable: string[]
      absent: string[]
      seenThrough?: SeenThrough[]
    }

// Small enough for a slow link, on which other readers of that host wait behind it.
const BYTES_PER_CALL = 1_000_000

/** Answers other hosts' pulls. Each is judged now, as its reader's own listChanges would be. */
export class ServedPulls {
  constructor(
    private readonly cursors: Cursors,
    private readonly feed: Feed,
    private readonly limiter: AccountLimiter,
  ) {}

  async pull(peer: Peer, feeds: AskedFeed[]): Promise<ServedPage[]> {
    if (feeds.length === 0) await peer.countUnverified()
    // All are opened first, so that their steps fall together and share their questions to a clique's host.
    const opened = await Promise.all(feeds.map((feed) => this.open(peer, feed).catch(asRefusal)))
    const bytes = BYTES_PER_CALL / feeds.length
    const admitted = opened.flatMap((one, index) =>
      'refusal' in one ? [] : { ...one, index, limit: feeds[index]!.limit ?? 50 },
    )
    // One reader's feeds take their steps together, so that each has its part of a transaction.
    const steps = new Map<number, Promise<ServedPage>>()
    for (const own of Map.groupBy(admitted, ({ caller }) => caller.did).values()) {
      const taken = this.feed.steps(
        own.map(({ caller, key, subjects, positions, limit }) => ({
          caller,
          query: { ...key, subjects, limit, bytes, mode: 'now' },
          from: positions,
        })),
      )
      for (const [place, one] of own.entries())
        steps.set(one.index, taken.then((all) => this.#pageOf(one, all[place]!)).catch(asRefusal))
    }
    const pages = await Promise.all(
      opened.map((one, index) => ('refusal' in one ? one : steps.get(index)!)),
    )
    // A page holds at least one change, however large, so together they can still pass the limit.
    let total = 0
    return pages.map((page) => {
      if ('refusal' in page) return page
      if (total > 2 * BYTES_PER_CALL) return { refusal: 'Deferred' }
      for (const change of page.changes)
        total += change.action === 'put' ? Buffer.byteLength(change.json) : 0
      return page
    })
  }

  async open(peer: Peer, { token, collection, owners, namedOnly }: AskedFeed): Promise<OpenedFeed> {
    const caller = await peer.admit(token, network.habitat.internal.pullChanges.$nsid)
    const key = { reader: caller.did, collection: parseCollection(collection), namedOnly }
    const positions: Positions = new Map()
    const pause = pacer()
    for (const { did, cursor } of owners) {
      // A short cursor can name a large stored state.
      const position = await this.limiter
        .run(caller.did, () => this.cursors.open(key, cursor))
        .then(
          (opened) => opened.positions.get(did),
          (error): Position => {
            if (!isNamed(error, 'InvalidCursor')) throw error
            return { lost: true }
          },
        )
      if (position) positions.set(did, position)
      await pause()
    }
    const subjects = [...new Set(owners.map(({ did }) => did))]
    if (subjects.some((did) => parseDid(did) !== did)) throw invalid('A DID is not in lower case')
    return { caller, key, subjects, positions }
  }

  async #pageOf({ key, subjects, positions }: OpenedFeed, step: FeedStep): Promise<ServedPage> {
    const { changes, hasMore, absent, seenThrough } = step
    const held = new Set([...positions.keys(), ...changes.map(({ owner }) => owner)])
    const owners: Place[] = []
    for (const did of subjects.filter((owner) => held.has(owner) && !absent.includes(owner))) {
      const position = step.positions.get(did)
      owners.push({
        did,
        cursor: await this.cursors.seal(key, {
          positions: new Map(position ? [[did, position]] : []),
        }),
      })
    }
    return {
      changes,
      owners,
      hasMore,
      absent,
      seenThrough: seenThrough.length > 0 ? seenThrough : undefined,
      unreachable: step.unreachable.filter((did) => !absent.includes(did)),
    }
  }
}

function asRefusal(error: unknown): { refusal: string } {
  if (!(error instanceof XRPCError) || error.statusCode >= 500) throw error
  return { refusal: error.error ?? 'InvalidRequest' }
}
