import { CLIQUE_COLLECTION } from '../../protocol/ids.js'
import { PearError, invalidAnswer, isPearError, isScopeError } from '../errors.js'
import { parseUri } from '../keys.js'
import { Loop } from '../loop.js'
import type { Row } from '../stores/store.js'
import { BATCH_WRITES, GONE_FOR_GOOD_MS, LONGEST_UNSETTLED_MS, UPLOAD_REUSE_MS } from '../tuning.js'
import type { BlobJson } from '../types.js'
import { collectionOf, featureFor, firstBatch, toPushed, unitsOf } from './batches.js'
import type { SyncContext } from './context.js'
import { stoppedError } from './drafts.js'
import { withBlobs } from './files.js'
import { WRITE_ROW, parseCursors, writeRow } from './format.js'
import { nextNumber } from './ids.js'
import { addressOwnWrites, hadPear } from './own-writes.js'
import type { Partition } from './partition.js'
import type { Target } from './remote.js'
import { baseOf } from './replay.js'
import {
  type SavedWrite,
  type Sent,
  type Unanswered,
  answer,
  isUnanswered,
  markSent,
  reject,
  release,
} from './writes.js'

export interface SenderContext extends SyncContext {
  /** Whether a working feed would soon bring this record's earlier writes back. */
  isFollowed(uri: string): boolean
  /** Whether any tab has a replica of it. */
  isOpen(collection: string): boolean
  /** The host knows the blob by another type than the one that it was sent with. */
  onRetyped(cid: string, blob: BlobJson): void
}

const UPLOAD_REFUSALS = [
  'BlobTakendown',
  'BlobTooLarge',
  'Forbidden',
  'InvalidMimeType',
  'QuotaExceeded',
  'RefusedByHost',
  'WriterLimitExceeded',
]
/** One write can fail a whole push with these, the last four on a host without the feature `direct`. */
const PUSH_REFUSALS = [
  'InvalidWrite',
  'PayloadTooLarge',
  'BlobTakendown',
  'InvalidMimeType',
  'QuotaExceeded',
  'RefusedByHost',
]

const CLIQUE_REFUSALS = [
  'CliqueFull',
  'CliqueKeyTooOld',
  'CliqueNotFound',
  'Forbidden',
  'HostTooOld',
  'InvalidRequest',
  'QuotaExceeded',
]

/** Sends the queued writes for one owner, in order. Only a verdict on a write takes it off the queue. */
export class Sender {
  readonly loop: Loop
  #batchSize = BATCH_WRITES
  #goneSince?: number
  /** The last write whose files are on the host, so that a push that keeps failing does not keep uploading. */
  #uploaded?: { key: string; at: number }

  constructor(
    private readonly owner: string,
    private readonly context: SenderContext,
  ) {
    const hasWork = (): boolean => context.state.queue.hasUnanswered(owner)
    this.loop = new Loop(
      (_, isAwaited) => this.#send(this.#nextBatch(isAwaited)),
      () => context.isActive() && hasWork() && this.#nextBatch(false, 1).length > 0,
      context.onStep,
    )
  }

  #nextBatch(isAwaited: boolean, most = this.#batchSize): Unanswered[] {
    const writes = this.context.state.queue.unanswered(this.owner)
    return firstBatch(writes, most, (write) => !isAwaited && this.#waitsForFeed(write))
  }

  /** Otherwise someone who keeps typing in one record would never see what others do to it. */
  #waitsForFeed({ intent: { uri } }: Unanswered): boolean {
    const chain = this.context.state.queue.chain(uri)
    // Nothing settles until that one has its answer. Another tab may have sent it, from behind this write.
    if (chain.some(({ state }) => state === 'sent')) return false
    const [first] = chain
    const isOverdue = first?.state === 'applied' && Date.now() - first.sentAt > LONGEST_UNSETTLED_MS
    return isOverdue && this.context.isFollowed(uri)
  }

  async #send(batch: Unanswered[]): Promise<boolean> {
    if (this.context.stopped.aborted) throw stoppedError()
    // Before the try: a host that makes no home has given no verdict on a write.
    if (batch[0] && this.owner === this.context.did && this.context.remote.ownHome) {
      await this.context.state.open(batch[0].feed)
      if (await addressOwnWrites(this.context, batch[0].feed, true)) return true
    }
    const units = [...unitsOf(batch)]
    try {
      if (units[0] && featureFor(units[0]) === 'cliqueUnits') await this.#createClique(batch[0]!)
      else if (units[0]) await this.#push(batch, units)
      this.#goneSince = undefined
    } catch (error) {
      const isGone = isPearError(error, 'RepoNotFound')
      this.#goneSince = isGone ? (this.#goneSince ?? Date.now()) : undefined
      if (!(error instanceof PearError)) throw error
      const isOneWrites = PUSH_REFUSALS.includes(error.error)
      const mayBeOneWrites =
        isOneWrites || error.status === 413 || this.#isScopeOfSome(batch, error)
      // Halving finds the write that spoils the request, or a size that a proxy lets through.
      if (mayBeOneWrites && units.length > 1) {
        this.#batchSize = Math.ceil(batch.length / 2)
        return false
      }
      if (!isOneWrites && !this.#canNeverArrive(batch, error)) throw error
      await this.#update(batch, (write) => reject(write, error))
    }
    return true
  }

  /** Whether a scope is missing, and the queue has another collection's writes, for which it may not be. */
  #isScopeOfSome([first]: Unanswered[], error: unknown): boolean {
    const isOther = (write: Unanswered): boolean => collectionOf(write) !== collectionOf(first!)
    return isScopeError(error) && this.context.state.queue.unanswered(this.owner).some(isOther)
  }

  #canNeverArrive(batch: Unanswered[], error: PearError): boolean {
    const { did, state } = this.context
    const [first] = batch as [Unanswered]
    if (this.#goneSince !== undefined) return Date.now() - this.#goneSince >= GONE_FOR_GOOD_MS
    // An app that has dropped a collection will never ask for its scope, and the others would wait for ever.
    if (this.#isScopeOfSome(batch, error)) return !collectionsFor(first).some(this.context.isOpen)
    const wasSent = batch.some((write) => write.state === 'sent')
    // A host that is too old for a transaction has not applied it earlier either.
    if (error.error === 'HostTooOld')
      return !wasSent || featureFor([...unitsOf(batch)][0]!) !== 'pushes'
    if (wasSent) return false
    // If the user's host has had Pear, it is more likely to be broken for now than gone for good.
    const mayComeBack = hadPear(state, first.feed) || !!this.context.remote.ownHome
    return error.error === 'HostWithoutPear' && this.owner === did && !mayComeBack
  }

  /** The host takes a key once, so a repeat does no harm. */
  async #createClique(write: Unanswered): Promise<void> {
    const { state, remote, stopped: signal } = this.context
    const { uri, value } = write.intent
    try {
      await remote.createClique({ owner: this.owner, signal }, parseUri(uri).rkey, value!)
    } catch (error) {
      const isOfMember = isPearError(error, 'RepoNotFound') && !!value!.members
      if (!isOfMember && !isPearError(error, ...CLIQUE_REFUSALS)) throw error
      return void (await this.#update([write], (now) => reject(now, error)))
    }
    await state.changeQueue(() => [[WRITE_ROW + write.key]])
  }

  async #push(batch: Unanswered[], units: Unanswered[][]): Promise<void> {
    const { state, remote, stopped } = this.context
    const { owner } = this
    const [first] = batch as [Unanswered]
    const feeds: Partition[] = []
    for (const name of new Set(batch.map(({ feed }) => feed))) feeds.push(await state.open(name))
    // Unless the owner's host feeds this replica, the user's own must see the write, to know whom to follow.
    const isViaOwnHost = !(owner in parseCursors(state.feed(first.feed)?.cursor))
    const target: Target = { owner, isViaOwnHost, signal: stopped }
    // First, so that a write that cannot leave goes on showing on top of the feed.
    await remote.assertRoute(target, collectionOf(first), featureFor(units[0]!))
    const last = units[units.length - 1]!
    const { key } = last[0]!
    if (this.#uploaded?.key !== key || Date.now() - this.#uploaded.at > UPLOAD_REUSE_MS) {
      await this.#upload(last, target)
      this.#uploaded = { key, at: Date.now() }
    }

    const earlier = batch.filter((write) => write.state === 'sent')
    const resent = earlier[0] && {
      through: earlier[earlier.length - 1]!.n,
      agoMs: Math.max(0, Date.now() - earlier[0].sentAt),
    }
    const toSent = (write: Unanswered): Sent => {
      const { feed, intent } = write
      const base = baseOf(state.queue.chain(intent.uri), state.feed(feed)?.records.get(intent.uri))
      return markSent(write, Date.now(), base)
    }
    // Another tab may already show a newer record than this one holds, and an older base would take that back.
    const sent = await this.#update(batch, toSent, feeds)
    if (sent.length === 0) return
    const verdict = await remote.push(target, {
      client: first.client,
      writes: [...unitsOf(sent)].map(toPushed),
      resent,
    })
    if (verdict.through < sent[0]!.n) throw invalidAnswer()
    // The answer covers all that the host has had, which after halving can be more than this push.
    const onTheWay = state.queue.unanswered(owner).filter(({ client }) => client === first.client)
    await this.#update(onTheWay, (write) =>
      write.state === 'sent' && write.n >= sent[0]!.n ? answer(write, verdict) : write,
    )
    this.#batchSize = Math.min(BATCH_WRITES, 2 * this.#batchSize)
  }

  async #upload(unit: Unanswered[], target: Target): Promise<void> {
    const { state, remote } = this.context
    for (const [cid, file] of new Map(
      unit.flatMap(({ intent }) => Object.entries(intent.files ?? {})),
    )) {
      const blob = await remote.upload(target, file).catch(async (error) => {
        if (!isPearError(error, ...UPLOAD_REFUSALS)) throw error
        // One that was sent before may have been applied, and only the push can tell.
        await this.#update(unit, (now) => (now.state === 'sent' ? now : reject(now, error)))
      })
      if (!blob || blob.mimeType === file[1]) continue
      this.context.onRetyped(cid, blob)
      await this.#update(state.queue.unanswered(this.owner), (later) => {
        const intent = withBlobs(later.intent, new Map([[cid, blob]]))
        return intent === later.intent ? later : { ...later, intent }
      })
    }
  }

  /** Takes a step with those of the writes that still have no answer, as they are stored now. Gives the results. */
  async #update<Next extends SavedWrite>(
    writes: Unanswered[],
    step: (write: Unanswered) => Next,
    basis?: Partition[],
  ): Promise<Next[]> {
    const { state } = this.context
    let results: Next[] = []
    const make = (): Row[] | undefined => {
      const current = writes.map(({ key }) => state.queue.get(key)).filter(isUnanswered)
      results = current.map(step)
      const changed = results.filter((next, index) => next !== current[index])
      const rows = changed.flatMap((write) => [writeRow(write), ...this.#followers(write)])
      return rows.length > 0 ? rows : undefined
    }
    await state.changeQueue(make, false, basis)
    if (this.context.stopped.aborted) throw stoppedError()
    return results
  }

  /** What becomes of the writes that wait for this one. */
  #followers(write: SavedWrite): Row[] {
    const { client, state } = this.context
    if (isUnanswered(write)) return []
    return [...unitsOf(state.queue.waitingFor(write.key))].flatMap((unit) => {
      const n = nextNumber(state.queue.last)
      return unit.map((next): Row =>
        next.isDependent && write.state !== 'applied'
          ? [WRITE_ROW + next.key]
          : writeRow(release(next, client, n)),
      )
    })
  }
}

/** A clique is for those that it is open for. */
function collectionsFor(write: Unanswered): string[] {
  const collection = collectionOf(write)
  return collection === CLIQUE_COLLECTION
    ? ((write.intent.value!.collections as string[]) ?? [])
    : [collection]
}
