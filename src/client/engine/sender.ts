import { PearError, invalidAnswer, isPearError, isScopeError } from '../errors.js'
import { parseUri } from '../keys.js'
import { Loop } from '../loop.js'
import type { Row } from '../stores/store.js'
import {
  BATCH_BYTES,
  BATCH_WRITES,
  GONE_FOR_GOOD_MS,
  LONGEST_UNSETTLED_MS,
  UPLOAD_REUSE_MS,
} from '../tuning.js'
import type { BlobJson } from '../types.js'
import { byteLength } from '../values.js'
import type { SyncContext } from './context.js'
import { stoppedError } from './drafts.js'
import { withBlobs } from './files.js'
import { parseCursors, writeRow } from './format.js'
import { addressOwnWrites, hadPear } from './own-writes.js'
import type { Push, Target } from './remote.js'
import { baseOf } from './replay.js'
import {
  type SavedWrite,
  type Unanswered,
  answer,
  isUnanswered,
  markSent,
  reject,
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

  /** A push has one queue's writes, and at most the last of them has files. */
  #nextBatch(isAwaited: boolean, most = this.#batchSize): Unanswered[] {
    const batch: Unanswered[] = []
    let bytes = 0
    for (const write of this.context.state.queue.unanswered(this.owner).slice(0, most)) {
      if (!isAwaited && this.#waitsForFeed(write)) break
      bytes += byteLength(JSON.stringify(toPushed(write)))
      if (batch[0] && (bytes > BATCH_BYTES || batch[0].client !== write.client)) break
      batch.push(write)
      if (write.intent.files) break
    }
    return batch
  }

  /** Otherwise someone who keeps typing in one record would never see what others do to it. */
  #waitsForFeed({ state, intent: { uri } }: Unanswered): boolean {
    if (state === 'sent') return false
    const [first] = this.context.state.queue.chain(uri)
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
    try {
      if (batch.length > 0) await this.#push(batch)
      this.#goneSince = undefined
    } catch (error) {
      const isGone = isPearError(error, 'RepoNotFound')
      this.#goneSince = isGone ? (this.#goneSince ?? Date.now()) : undefined
      if (!(error instanceof PearError)) throw error
      const isOneWrites = PUSH_REFUSALS.includes(error.error)
      const mayBeOneWrites =
        isOneWrites || error.status === 413 || this.#isScopeOfSome(batch, error)
      // Halving finds the write that spoils the request, or a size that a proxy lets through.
      if (mayBeOneWrites && batch.length > 1) {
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
    if (this.#isScopeOfSome(batch, error)) return !this.context.isOpen(collectionOf(first))
    if (batch.some((write) => write.state === 'sent')) return false
    if (error.error === 'HostTooOld') return true
    // If the user's host has had Pear, it is more likely to be broken for now than gone for good.
    const mayComeBack = hadPear(state, first.feed) || !!this.context.remote.ownHome
    return error.error === 'HostWithoutPear' && this.owner === did && !mayComeBack
  }

  async #push(batch: Unanswered[]): Promise<void> {
    const { state, remote, stopped } = this.context
    const { owner } = this
    const [first] = batch as [Unanswered]
    for (const feed of new Set(batch.map((write) => write.feed))) await state.open(feed)
    // Unless the owner's host feeds this replica, the user's own must see the write, to know whom to follow.
    const isViaOwnHost = !(owner in parseCursors(state.feed(first.feed)?.cursor))
    const target: Target = { owner, isViaOwnHost, signal: stopped }
    // First, so that a write that cannot leave goes on showing on top of the feed.
    await remote.assertRoute(target, collectionOf(first))
    const last = batch[batch.length - 1]!
    if (this.#uploaded?.key !== last.key || Date.now() - this.#uploaded.at > UPLOAD_REUSE_MS) {
      await this.#upload(last, target)
      this.#uploaded = { key: last.key, at: Date.now() }
    }

    const earlier = batch.filter((write) => write.state === 'sent')
    const resent = earlier[0] && {
      through: earlier[earlier.length - 1]!.n,
      agoMs: Math.max(0, Date.now() - earlier[0].sentAt),
    }
    const sent = await this.#update(batch, (write) => {
      const { feed, intent } = write
      const base = baseOf(state.queue.chain(intent.uri), state.feed(feed)?.records.get(intent.uri))
      return markSent(write, Date.now(), base)
    })
    if (sent.length === 0) return
    const verdict = await remote.push(target, {
      client: first.client,
      writes: sent.map(toPushed),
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

  async #upload(write: Unanswered, target: Target): Promise<void> {
    const { state, remote } = this.context
    for (const [cid, file] of Object.entries(write.intent.files ?? {})) {
      const blob = await remote.upload(target, file).catch(async (error) => {
        if (!isPearError(error, ...UPLOAD_REFUSALS)) throw error
        // One that was sent before may have been applied, and only the push can tell.
        await this.#update([write], (now) => (now.state === 'sent' ? now : reject(now, error)))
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
  ): Promise<Next[]> {
    const { state } = this.context
    let results: Next[] = []
    await state.changeQueue(() => {
      const current = writes.map(({ key }) => state.queue.get(key)).filter(isUnanswered)
      results = current.map(step)
      const rows: Row[] = results.filter((next, index) => next !== current[index]).map(writeRow)
      return rows.length > 0 ? rows : undefined
    })
    if (this.context.stopped.aborted) throw stoppedError()
    return results
  }
}

function collectionOf({ intent }: Unanswered): string {
  return parseUri(intent.uri).collection
}

function toPushed({ n, intent }: SavedWrite): Push['writes'][number] {
  const { action, uri, value, patch, grantees, seen } = intent
  const { collection, rkey } = parseUri(uri)
  const record = patch ? undefined : value
  return { n, action, collection, rkey, record, patch, grantees, seen } as Push['writes'][number]
}
