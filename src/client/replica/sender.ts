import * as calls from '../../../codegen/calls.js'
import { uploadBlob } from '../blobs.js'
import { invalidAnswer, isPearError, PearError } from '../errors.js'
import { parseUri } from '../keys.js'
import { withDeadline } from '../timing.js'
import { Transport } from '../transport.js'
import type { BlobJson } from '../types.js'
import { LocalState } from './local-state.js'
import type { Row } from './store.js'
import { mapBlobs, type QueuedWrite, writeKey } from './writes.js'

const BATCH = { writes: 500, characters: 800_000 }
const TIMEOUT_MS = 60_000
const UPLOAD_TIMEOUT_MS = 600_000
// Someone who keeps typing in one record must still get to see what others do to it.
const LONGEST_UNSETTLED_MS = 2000
// A write that may have arrived waits this long for its owner to turn up again.
const GIVE_UP_MS = 7 * 86_400_000

/** Sends the queued writes for one owner, in order. */
export class Sender {
  #batchSize = BATCH.writes

  /** `connect` throws unless the session is the queue's own account's. */
  constructor(
    private readonly state: LocalState,
    private readonly owner: string,
    private readonly connect: () => Transport,
    private readonly stopped: AbortSignal,
  ) {}

  unanswered(): QueuedWrite[] {
    return [...(this.state.unanswered.get(this.owner)?.values() ?? [])]
  }

  /** With `waitsForFeed`, it ends before a record whose earlier writes the feed should bring back first. */
  batch(waitsForFeed?: boolean): QueuedWrite[] {
    const batch: QueuedWrite[] = []
    let size = 0
    for (const write of this.unanswered().slice(0, this.#batchSize)) {
      const [first] = this.state.queueOf(write.uri)
      if (
        waitsForFeed &&
        !write.sentAt &&
        first!.outcome &&
        Date.now() - first!.sentAt! > LONGEST_UNSETTLED_MS
      )
        break
      size += JSON.stringify(toPushed(write)).length
      if (batch.length > 0 && size > BATCH.characters) break
      batch.push(write)
      if (write.files) break
    }
    return batch
  }

  async send(waitsForFeed: boolean): Promise<boolean> {
    const { state, owner } = this
    const batch = this.batch(waitsForFeed)
    if (batch.length === 0) return true
    const request = { owner, needs: 'pushes', signal: this.stopped, timeoutMs: TIMEOUT_MS } as const
    try {
      // First, so that a write that cannot leave goes on showing on top of the feed.
      await this.connect().route({ ...request, json: {} })
      const writes = await Promise.all(batch.map((write) => this.#withUploads(write)))
      const earlier = batch.filter(({ sentAt }) => sentAt)
      const resent = earlier[0] && {
        through: earlier[earlier.length - 1]!.n,
        agoMs: Math.max(0, Date.now() - earlier[0].sentAt!),
      }
      await this.#update(batch, (write) => {
        const [first] = state.queueOf(write.uri)
        const base = first!.sentAt ? first!.base : state.records.get(write.uri)
        return write.sentAt ? [] : [[writeKey(write), { ...write, sentAt: Date.now(), base }]]
      })
      // Another tab has answered for some, or the store has been emptied.
      if (batch.some((write) => !state.writes.has(writeKey(write)))) return true
      const json = { repo: owner, client: state.client!.id, writes, resent }
      const { through, refused } = await this.connect().call(calls.pushWrites, {
        ...request,
        json,
      })
      if (through < batch[0]!.n) throw invalidAnswer()
      await this.#update(
        this.unanswered().filter(({ n, sentAt }) => sentAt && n <= through),
        (write) => {
          const refusal = refused.find(({ n }) => n === write.n)
          if (refusal)
            return rejected(
              write,
              new PearError(
                /Forbidden|ScopeMissing/.test(refusal.error) ? 403 : 400,
                refusal.error,
                refusal.message,
              ),
            )
          return [[writeKey(write), { ...write, outcome: 'applied' }]]
        },
      )
      this.#batchSize = Math.min(BATCH.writes, 2 * this.#batchSize)
    } catch (error) {
      const isUnreadable =
        isPearError(error, 'InvalidWrite') || (error as PearError)?.status === 413
      // Halving finds the write that spoils the request.
      if (isUnreadable && batch.length > 1) return !(this.#batchSize = batch.length >> 1)
      const isGone = isPearError(
        error,
        'HostWithoutPear',
        'HostTooOld',
        'RepoNotFound',
        'RepoTakendown',
      )
      if (
        !isUnreadable &&
        !(isGone && batch.every(({ sentAt }) => !sentAt || Date.now() - sentAt > GIVE_UP_MS))
      )
        throw error
      await this.#update(batch, (write) => rejected(write, error as PearError))
    }
    return true
  }

  async #withUploads(write: QueuedWrite): Promise<object> {
    const uploaded: Record<string, BlobJson> = {}
    for (const [cid, [bytes, type]] of Object.entries(write.files ?? {})) {
      try {
        uploaded[cid] = await withDeadline(UPLOAD_TIMEOUT_MS, this.stopped, (signal) =>
          uploadBlob(this.connect(), bytes, type, this.owner, signal),
        )
      } catch (error) {
        const isRefused =
          (error as PearError)?.status === 413 ||
          isPearError(
            error,
            'Forbidden',
            'QuotaExceeded',
            'WriterLimitExceeded',
            'BlobTakendown',
            'InvalidMimeType',
            'RefusedByHost',
          )
        if (!isRefused) throw error
        // One that was sent before may have been applied, and only the host can tell.
        if (!write.sentAt)
          await this.#update([write], (fresh) =>
            fresh.sentAt ? [] : rejected(fresh, error as PearError),
          )
      }
    }
    // The host may have given a blob another type.
    return mapBlobs(toPushed(write), ({ ref }) => uploaded[ref?.$link])
  }

  /** Changes those of the writes that still have no answer, as they are stored now. */
  #update(writes: QueuedWrite[], rowsFor: (write: QueuedWrite) => Row[]): Promise<void> {
    return this.state.change(() => {
      const rows = writes.flatMap((old) => {
        const write = this.state.writes.get(writeKey(old))
        return write && !write.outcome ? rowsFor(write) : []
      })
      return rows.length > 0 ? { rows } : undefined
    })
  }
}

function toPushed({ n, action, uri, value, patch, grantees, seen }: QueuedWrite): object {
  const { collection, rkey } = parseUri(uri)
  return { n, action, collection, rkey, record: patch ? undefined : value, patch, grantees, seen }
}

/** One that was sent stays in the queue until the feed is past it, because it may hold the record's base. */
function rejected(write: QueuedWrite, { status, error, message }: PearError): Row[] {
  return [
    [writeKey(write), write.sentAt && { ...write, outcome: 'refused' }],
    [`r${write.n}`, { ...write, refusal: [status, error, message] }],
  ]
}
