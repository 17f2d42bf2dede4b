import { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import { upstreamFailure } from '../../errors.js'
import { nonsense, outputOf } from '../../peers/answers.js'
import { CALL_TIMEOUT_MS, type RemoteHosts } from '../../peers/remote-hosts.js'
import { chunkedBySize } from '../../util/async.js'
import { Batcher } from '../../util/batcher.js'
import { keyOfSent, verifiedRecord } from '../records/remote-records.js'
import type { Change, SeenThrough } from './change.js'
import type { FeedKey } from './cursors.js'

export interface Place {
  did: string
  cursor?: string
}

/** Some owners' part of a feed, from their host. */
export interface RemotePage {
  changes: Change[]
  /** The new cursors. An owner who is not here keeps their position. */
  cursors: Map<string, string>
  hasMore: boolean
  unreachable: string[]
  /** Owners of whom the host knows nothing. */
  absent: string[]
  seenThrough?: SeenThrough[]
}

interface Pull extends FeedKey {
  owners: Place[]
  limit: number
  isRetry?: boolean
}

type SentPage = Plain<network.habitat.internal.pullChanges.Page>

const { internal, sync } = network.habitat
const LONGEST_CURSOR = 4000
const PULLS_PER_CALL = { count: 25, bytes: 700_000 }
// A host may defer all but the first feed of a call, so this many retries reach the last one.
const MOST_DEFERRALS = PULLS_PER_CALL.count

export function sizeOfPlaces(owners: Place[]): number {
  return owners.reduce(
    (bytes, { did, cursor = '' }) => bytes + did.length + cursor.length + 25,
    1000,
  )
}

/** Reads feeds from other hosts, and accepts only the changes of the owners that it asked for. */
export class RemoteChanges {
  readonly #pulls = new Batcher<Pull, SentPage>((origin, pulls) => this.#send(origin, pulls))

  constructor(private readonly hosts: RemoteHosts) {}

  /** Goes in one call with other readers' pulls from that host. */
  async pull(origin: string, pull: Pull): Promise<RemotePage> {
    let page = await this.#pulls.add(origin, pull)
    // A reused token may be from before a key rotation.
    if (page.refusal === 'BadJwtSignature')
      page = await this.#pulls.add(origin, { ...pull, isRetry: true })
    for (let attempt = 0; page.refusal === 'Deferred' && attempt < MOST_DEFERRALS; attempt++)
      page = await this.#pulls.add(origin, pull)
    if (page.refusal !== undefined) throw upstreamFailure("The owner's host refuses the pull")
    return verifiedChanges(pull, page)
  }

  /** From a host that takes no batches. */
  async read(
    { reader, collection, namedOnly }: FeedKey,
    place: Place,
    { limit, waitMs, signal }: { limit: number; waitMs?: number; signal?: AbortSignal },
  ): Promise<RemotePage> {
    const { did, cursor } = place
    const page = await this.hosts.query(sync.listChanges.main, {
      as: reader,
      to: did,
      params: { collection, subjects: [did], cursor, limit, waitMs, namedOnly },
      timeoutMs: CALL_TIMEOUT_MS + (waitMs ?? 0),
      isLongPoll: waitMs !== undefined,
      signal,
    })
    const sent = { ...page, owners: [{ did, cursor: page.cursor }], absent: [] }
    return verifiedChanges({ reader, collection, owners: [place], limit }, sent)
  }

  #send(origin: string, pulls: Pull[]): Promise<SentPage>[] {
    const { $nsid, main } = internal.pullChanges
    const call = async (some: Pull[]): Promise<SentPage[]> => {
      const feeds = some.map(async ({ reader, collection, owners, limit, isRetry, namedOnly }) => {
        // One account's missing key must not fail the others.
        const token = await this.hosts.hostToken(reader, origin, $nsid, isRetry).catch(() => '')
        return { token, collection, owners, limit, namedOnly }
      })
      const body = { feeds: await Promise.all(feeds) }
      const { pages } = outputOf(main, await this.hosts.sendToHost($nsid, { origin, body }), 5)
      if (pages.length !== some.length) throw nonsense()
      return pages
    }
    const { count, bytes } = PULLS_PER_CALL
    return chunkedBySize(pulls, count, bytes, ({ owners }) => sizeOfPlaces(owners)).flatMap(
      (some) => {
        const pages = call(some)
        return some.map(async (_, index) => (await pages)[index]!)
      },
    )
  }
}

function verifiedChanges({ collection, owners: places, limit }: Pull, page: SentPage): RemotePage {
  const { changes: sentChanges = [], hasMore = false } = page
  const owners = places.map(({ did }) => did)
  const cursors = new Map((page.owners ?? []).map(({ did, cursor = '' }) => [did, cursor]))
  const isFitting = [...cursors].every(
    ([did, cursor]) => owners.includes(did) && cursor && cursor.length <= LONGEST_CURSOR,
  )
  if (!isFitting || sentChanges.length > limit || (hasMore && sentChanges.length === 0))
    throw nonsense()
  const changes = sentChanges.map((sent): Change => {
    if (!cursors.has(sent.did)) throw nonsense()
    const asked = { owners: [sent.did], collection }
    const { action, transaction } = sent
    if (action === 'put') return { action: 'put', transaction, ...verifiedRecord(asked, sent) }
    if (action === 'remove') return { action: 'remove', transaction, ...keyOfSent(asked, sent) }
    if (action === 'reset') return { action: 'reset', owner: sent.did }
    throw nonsense()
  })
  const among = (named: string[] = []): string[] => owners.filter((did) => named.includes(did))
  return {
    changes,
    cursors,
    hasMore,
    unreachable: among(page.unreachable),
    absent: among(page.absent),
    seenThrough: owners.flatMap((did) => {
      const { transaction } = page.seenThrough?.find((one) => one.did === did) ?? {}
      return transaction ? { did, transaction } : []
    }),
  }
}
