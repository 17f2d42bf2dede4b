// Each collection has a feed of its own, so one may bring its part of a transaction before another does.
// That part is held back until the owner's other feeds are known to have theirs, and then all show at once.
import { upstreamFailure } from '../errors.js'
import { MOST_WHOLE_ROUNDS } from '../tuning.js'
import type { ChangePage } from '../types.js'
import type { Cursors } from './format.js'
import { JointRead } from './joint-read.js'
import type { Remote } from './remote.js'

/** One page, or several that must be applied together. */
export interface Pages extends Omit<ChangePage, 'absent'> {
  /** The stored cursor could not be used, so the listing began again. */
  isFromStart?: boolean
  /** The owners whom the user's own host lists anew, in place of their own hosts. */
  takenOver?: string[]
  /** It is saved even if those hosts have sent something newer meanwhile, which the next read brings again. */
  mayGoBack?: boolean
}

/** What a source has read, on from the stored cursor `from`. */
export interface Unapplied<Source> {
  source: Source
  from: string
  pages: Pages
  /** The step of the source's own loop that was under way when the last of the pages was asked for. */
  step: number
  /** The feed's stored cursors at that time. */
  cursors: Cursors
}

interface ReadsAhead<Source> {
  readAhead(before?: Unapplied<Source>, joint?: JointRead): Promise<Unapplied<Source> | undefined>
  mayBeLeftOut(error: unknown): boolean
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
 * It resolves to nothing if a relay has not reached the owner for one feed, unless it `mayLeaveOut` that feed's part.
 */
export async function readWhole<Source extends ReadsAhead<Source>>(
  first: Unapplied<Source>,
  feeds: OpenFeeds<Source>,
  mayLeaveOut: boolean,
): Promise<Unapplied<Source>[] | undefined> {
  const reads = new Map([[first.source, first]])
  const leftOut = new Set<Source>()
  const sourcesOf = (owner: string): Source[] =>
    feeds
      .sourcesOf(owner)
      .filter((source) => !leftOut.has(source))
      .concat(first.pages.takenOver?.includes(owner) ? [first.source] : [])
  // A feed has a transaction if it shows that one or a later one, if it was read after another had shown it, or if the host says so.
  const readAfter = new Map<Source, Transactions>()
  const listingsMet = new Map<Source, number>()
  /** Those that must be read after a listing that has just ended, since nobody knows which transactions it holds. */
  const behindListing = ({ source, pages }: Unapplied<Source>): Source[] => {
    if (pages.hasMore || listingsIn(pages) === (listingsMet.get(source) ?? 0)) return []
    listingsMet.set(source, listingsIn(pages))
    return listedOwners(pages).flatMap((owner) => sourcesOf(owner).filter((one) => one !== source))
  }
  for (let round = 1, chases = 0; ; round++) {
    await feeds.loadFeeds()
    const newest = newestIn([...reads.values()])
    const unreached = [...reads.values()].flatMap(({ pages }) => pages.unreachable ?? [])
    const listed = [...reads.values()].flatMap(({ pages }) => listedOwners(pages))
    const owners = new Set([...newest.keys(), ...listed])
    if (!mayLeaveOut && unreached.some((owner) => owners.has(owner))) return undefined
    const lacks = (source: Source, owner: string): boolean => {
      const shown = newestIn(reads.has(source) ? [reads.get(source)!] : [])
      const known = [shown, readAfter.get(source)].map((one) => one?.get(owner) ?? 0)
      return Math.max(...known) < newest.get(owner)!
    }
    const all = new Set([...owners].flatMap(sourcesOf))
    const behind = [...newest.keys()].flatMap((owner) =>
      sourcesOf(owner).filter((source) => lacks(source, owner)),
    )
    behind.push(...[...reads.values()].flatMap(behindListing))
    const unfinished = [...reads.values()].filter(({ pages }) => pages.hasMore)
    if (behind.length + unfinished.length === 0) return [...reads.values()].filter(mayHavePart)
    // A long backlog takes many rounds, and is no chase.
    if (unfinished.length === 0 && ++chases > MOST_WHOLE_ROUNDS)
      throw upstreamFailure('Transactions come faster than this device can read them whole')
    // Behind a steady writer, each feed that is read alone brings a newer transaction. A read from one instant ends that chase.
    const joint = round > 1 ? new JointRead(feeds.remote) : undefined
    const readOn = async (source: Source): Promise<void> => {
      const read = await source.readAhead(reads.get(source), joint).catch((error) => {
        if (!source.mayBeLeftOut(error) || source === first.source) throw error
        leftOut.add(source)
        reads.delete(source)
      })
      if (read) reads.set(source, read)
      const seen = new Map(newest)
      for (const { did, transaction } of read?.pages.seenThrough ?? [])
        if (transaction > (seen.get(did) ?? 0)) seen.set(did, transaction)
      readAfter.set(source, seen)
    }
    // One call takes only so many feeds, so those that hold parts come first.
    const withParts = [...reads.values()].filter(mayHavePart)
    const sources = [...(joint ? withParts : []), ...unfinished].map(({ source }) => source)
    await Promise.all([...new Set([...sources, ...behind, ...(joint ? all : [])])].map(readOn))
  }
}

export function mayHavePart({ pages }: { pages: Pages }): boolean {
  return pages.changes.some(({ transaction }) => transaction) || listedOwners(pages).length > 0
}

/**
 * Those whose records the pages list anew, as after an outage has changed the route. A listing does not number
 * every part, and has no word of a deletion. An owner with no record left is not among them: lost access must not wait.
 */
function listedOwners({ changes, isFromStart, takenOver }: Pages): string[] {
  const ownersOf = (kind: string): Set<string> =>
    new Set(changes.flatMap(({ action, did }) => (action === kind ? did : [])))
  const reset = ownersOf('reset')
  return [...ownersOf('put')].filter(
    (owner) => isFromStart || reset.has(owner) || takenOver?.includes(owner),
  )
}

function listingsIn({ changes, isFromStart, takenOver }: Pages): number {
  return (
    changes.filter(({ action }) => action === 'reset').length +
    (isFromStart || takenOver?.length ? 1 : 0)
  )
}

function newestIn(reads: { pages: Pages }[]): Transactions {
  const newest: Transactions = new Map()
  for (const { pages } of reads)
    for (const { did, transaction = 0 } of pages.changes)
      if (transaction > (newest.get(did) ?? 0)) newest.set(did, transaction)
  return newest
}
