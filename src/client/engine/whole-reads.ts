// Each collection has a feed of its own, so one may bring its part of a transaction before another does.
// That part is held back until the owner's other feeds are known to have theirs, and then all show at once.
import { needsFixing, upstreamFailure } from '../errors.js'
import { MOST_WHOLE_ROUNDS } from '../tuning.js'
import type { ChangePage } from '../types.js'
import { JointRead } from './joint-read.js'
import type { Remote } from './remote.js'

/** One page, or several that must be applied together. */
export interface Pages extends Omit<ChangePage, 'absent'> {
  /** The stored cursor could not be used, so the listing began again. */
  isFromStart?: boolean
}

/** What a source has read, on from the stored cursor `from`. */
export interface Unapplied<Source> {
  source: Source
  from: string
  pages: Pages
}

interface ReadsAhead<Source> {
  readAhead(before?: Unapplied<Source>, joint?: JointRead): Promise<Unapplied<Source> | undefined>
}

export interface OpenFeeds<Source> {
  /** Resolves once every feed that a tab has open is loaded. */
  loadFeeds(): Promise<unknown>
  /** Those that bring this owner's records, in all open feeds. */
  sourcesOf(owner: string): Source[]
  remote: Remote
}

/** For each owner, the number of a transaction. One owner's numbers rise in the order of their commits. */
type Transactions = Map<string, number>

/**
 * The reads that hold a part of a transaction: `first`, and those that it takes for none to be missing a part.
 * There are none if a relay has not reached the owner for one feed, unless it `mayLeaveOut` that feed's part.
 */
export async function readWhole<Source extends ReadsAhead<Source>>(
  first: Unapplied<Source>,
  { sourcesOf, loadFeeds, remote }: OpenFeeds<Source>,
  mayLeaveOut: boolean,
): Promise<Unapplied<Source>[]> {
  const reads = new Map([[first.source, first]])
  // A feed has a transaction if it shows that one or a later one, if it was read after another had shown it, or if the host says so.
  const readAfter = new Map<Source, Transactions>()
  for (let round = 1, chases = 0; ; round++) {
    await loadFeeds()
    const newest = newestIn([...reads.values()])
    const unreached = [...reads.values()].flatMap(({ pages }) => pages.unreachable ?? [])
    if (!mayLeaveOut && unreached.some((owner) => newest.has(owner))) return []
    const lacks = (source: Source, owner: string): boolean => {
      const shown = newestIn(reads.has(source) ? [reads.get(source)!] : [])
      const known = [shown, readAfter.get(source)].map((one) => one?.get(owner) ?? 0)
      return Math.max(...known) < newest.get(owner)!
    }
    const all = new Set([...newest.keys()].flatMap(sourcesOf))
    const behind = [...newest.keys()].flatMap((owner) =>
      sourcesOf(owner).filter((source) => lacks(source, owner)),
    )
    const unfinished = [...reads.values()].filter(({ pages }) => pages.hasMore)
    if (behind.length + unfinished.length === 0) return [...reads.values()].filter(hasTransaction)
    // A long backlog takes many rounds, and is no chase.
    if (unfinished.length === 0 && ++chases > MOST_WHOLE_ROUNDS)
      throw upstreamFailure('Transactions come faster than this device can read them whole')
    // Behind a steady writer, each feed that is read alone brings a newer transaction. A read from one instant ends that chase.
    const joint = round > 1 ? new JointRead(remote) : undefined
    const readOn = async (source: Source): Promise<void> => {
      // A collection that the app may not read says so in its own status, and must not stop the others for good.
      const read = await source.readAhead(reads.get(source), joint).catch((error) => {
        if (!needsFixing(error) || reads.has(source)) throw error
      })
      if (read) reads.set(source, read)
      const seen = new Map(newest)
      for (const { did, transaction } of read?.pages.seenThrough ?? [])
        if (transaction > (seen.get(did) ?? 0)) seen.set(did, transaction)
      readAfter.set(source, seen)
    }
    // One call takes only so many feeds, so those that hold parts come first.
    const withParts = [...reads.values()].filter(hasTransaction)
    const sources = [...(joint ? withParts : []), ...unfinished].map(({ source }) => source)
    await Promise.all([...new Set([...sources, ...behind, ...(joint ? all : [])])].map(readOn))
  }
}

export function hasTransaction({ pages }: { pages: Pages }): boolean {
  return pages.changes.some(({ transaction }) => transaction)
}

function newestIn(reads: { pages: Pages }[]): Transactions {
  const newest: Transactions = new Map()
  for (const { pages } of reads)
    for (const { did, transaction = 0 } of pages.changes)
      if (transaction > (newest.get(did) ?? 0)) newest.set(did, transaction)
  return newest
}
