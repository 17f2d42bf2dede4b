import * as calls from '../../../codegen/calls.js'
import { uploadBlob } from '../blobs.js'
import type { Connection } from '../connection.js'
import { invalidAnswer, isPearError, type PearError } from '../errors.js'
import { parseUri } from '../keys.js'
import { withDeadline } from '../timing.js'
import { call, route } from '../transport.js'
import {
  BATCH_CHARACTERS,
  BATCH_WRITES,
  GIVE_UP_MS,
  LONGEST_UNSETTLED_MS,
  PUSH_TIMEOUT_MS,
  UPLOAD_TIMEOUT_MS,
} from '../tuning.js'
import type { BlobJson } from '../types.js'
import { baseOf, type LocalState, queueOf, unansweredFor } from './local-state.js'
import type { Row } from './store.js'
import { mapBlobs, type QueuedWrite, writeKey } from './writes.js'

/** Sends the queued writes for one owner, in order. */
export interface Sender {
  /** With `waitsForFeed`, it ends before a record whose earlier writes the feed should bring back first. */
  batch(waitsForFeed: boolean): QueuedWrite[]
  send(waitsForFeed: boolean): Promise<boolean>
}

/** `connect` throws unless the session is the queue's own account's. */
export function createSender(
  state: LocalState,
  owner: string,
  connect: () => Connection,
  stopped: AbortSignal,
): Sender {
  let batchSize = BATCH_WRITES

  /** Changes those of the writes that still have no answer, as they are stored now. */
  const update = (writes: QueuedWrite[], rowsFor: (write: QueuedWrite) => Row[]): Promise<void> =>
    state.change(() => {
      const rows = writes.flatMap((old) => {
        const write = state.writes.get(writeKey(old))
        return write && !write.outcome ? rowsFor(write) : []
      })
      return rows[0] && { rows }
    })

  const withUploads = async (write: QueuedWrite): Promise<object> => {
    const uploaded: Record<string, BlobJson> = {}
    for (const [cid, [bytes, type]] of Object.entries(write.files ?? {})) {
      try {
        uploaded[cid] = await withDeadline(UPLOAD_TIMEOUT_MS, stopped, (signal) =>
          uploadBlob(connect(), bytes, type, owner, signal),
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
        await update([write], (fresh) => (fresh.sentAt ? [] : rejected(fresh, error as PearError)))
      }
    }
    // The host may have given a blob another type.
    return mapBlobs(toPushed(write), ({ ref }) => uploaded[ref?.$link])
  }

  const push = async (batch: QueuedWrite[]): Promise<void> => {
    const request = { owner, needs: 'pushes', signal: stopped, timeoutMs: PUSH_TIMEOUT_MS } as const
    // First, so that a write that cannot leave goes on showing on top of the feed.
    await route(connect(), { ...request, json: {} })
    const writes = await Promise.all(batch.map(withUploads))
    const earlier = batch.filter(({ sentAt }) => sentAt)
    const resent = earlier[0] && {
      through: earlier[earlier.length - 1]!.n,
      agoMs: Math.max(0, Date.now() - earlier[0].sentAt!),
    }
    await update(batch, (write) =>
      write.sentAt
        ? []
        : [[writeKey(write), { ...write, sentAt: Date.now(), base: baseOf(state, write.uri) }]],
    )
    // Another tab has answered for some, or the store has been emptied.
    if (batch.some((write) => !state.writes.has(writeKey(write)))) return
    const { through, refused } = await call(connect(), calls.pushWrites, {
      ...request,
      json: { repo: owner, client: state.client!.id, writes, resent },
    })
    if (through < batch[0]!.n) throw invalidAnswer()
    const answered = unansweredFor(state, owner).filter(({ n, sentAt }) => sentAt && n <= through)
    await update(answered, (write) => {
      const refusal = refused.find(({ n }) => n === write.n)
      if (!refusal) return [[writeKey(write), { ...write, outcome: 'applied' }]]
      const status = /Forbidden|ScopeMissing/.test(refusal.error) ? 403 : 400
      return rejected(write, { ...refusal, status })
    })
    batchSize = Math.min(BATCH_WRITES, 2 * batchSize)
  }

  const sender: Sender = {
    batch(waitsForFeed) {
      const batch: QueuedWrite[] = []
      let size = 0
      for (const write of unansweredFor(state, owner).slice(0, batchSize)) {
        const [first] = queueOf(state, write.uri)
        if (
          waitsForFeed &&
          !write.sentAt &&
          first!.outcome &&
          Date.now() - first!.sentAt! > LONGEST_UNSETTLED_MS
        )
          break
        size += JSON.stringify(toPushed(write)).length
        if (batch.length > 0 && size > BATCH_CHARACTERS) break
        batch.push(write)
        if (write.files) break
      }
      return batch
    },

    async send(waitsForFeed) {
      const batch = sender.batch(waitsForFeed)
      try {
        if (batch.length > 0) await push(batch)
      } catch (error) {
        const isUnreadable =
          (error as PearError)?.status === 413 || isPearError(error, 'InvalidWrite')
        // Halving finds the write that spoils the request.
        if (isUnreadable && batch.length > 1) return !(batchSize = batch.length >> 1)
        const isHopeless =
          isPearError(error, 'HostWithoutPear', 'HostTooOld', 'RepoNotFound', 'RepoTakendown') &&
          batch.every(({ sentAt }) => !sentAt || Date.now() - sentAt > GIVE_UP_MS)
        if (!isUnreadable && !isHopeless) throw error
        await update(batch, (write) => rejected(write, error as PearError))
      }
      return true
    },
  }
  return sender
}

function toPushed({ n, action, uri, value, patch, grantees, seen }: QueuedWrite): object {
  const { collection, rkey } = parseUri(uri)
  return { n, action, collection, rkey, record: patch ? undefined : value, patch, grantees, seen }
}

/** One that was sent stays in the queue until the feed is past it, because it may hold the record's base. */
function rejected(
  write: QueuedWrite,
  { status, error, message }: Pick<PearError, 'status' | 'error' | 'message'>,
): Row[] {
  return [
    [writeKey(write), write.sentAt && { ...write, outcome: 'refused' }],
    [`r${write.n}`, { ...write, refusal: [status, error, message] }],
  ]
}
