// The life of a write, as pure steps. docs/architecture.md draws it.
import type { Grantee } from '../../protocol/ids.js'
import type { Patch } from '../../protocol/patch.js'
import type { PrivateRecord, RecordValue } from '../types.js'
import type { BlobLike } from '../values.js'

export type StoredFile = [bytes: Uint8Array<ArrayBuffer>, type: string]

/** What the person asked for. */
export interface Intent {
  action: 'create' | 'put' | 'patch' | 'delete' | 'undelete'
  uri: string
  /** The record as the person left it. */
  value?: RecordValue
  patch?: Patch
  grantees?: Grantee[]
  clique?: string
  /** The clique of the record that it changes. It is not sent, but names the place if the write is refused. */
  place?: string
  /** For an undelete, the record's author. */
  createdBy?: string
  /** Makes a patch or a delete depend on `seen`, as a put always does. */
  ifUnchanged?: boolean
  /** The fingerprint of the value that it replaces, or of what is at a patch's paths. */
  seen?: string
  /** The bytes of new blobs, by CID. */
  files?: Record<string, StoredFile>
}

interface Made {
  /** Unique, and the same in every state. */
  key: string
  /**
   * The name by which the host knows the write's queue. Each page load has its own, and a write keeps
   * the one that it was made with. So two copies of a store never give one number to different writes.
   */
  client: string
  /** The feed of the replica that it was made in. */
  feed: string
  intent: Intent
  /** Its place in a transaction. All of a transaction's writes have one number. */
  part?: number
  /** The key of a write to another owner. This one is not sent until that has its answer. */
  after?: string
  /** It is dropped if that write is refused. Without this, it only keeps its place behind another that waits. */
  isDependent?: boolean
}

/** Shown, and not yet saved. Its blobs have stand-ins for their CIDs. */
export interface Draft extends Made {
  state: 'draft'
  blobs: Map<string, BlobLike>
}

/** Saved, and has never left the device. */
export interface Queued extends Made {
  state: 'queued'
  /** Its place in the queue. */
  n: number
}

/** May have reached the host. The feed may then hold it, so it is shown on top of `base` instead. */
export interface Sent extends Made {
  state: 'sent'
  n: number
  sentAt: number
  base?: PrivateRecord
}

/** Acknowledged. It is shown until the feed is sure to hold it. */
export interface Applied extends Omit<Sent, 'state'> {
  state: 'applied'
}

/** Rolled back, and kept until the app has dealt with it. */
export interface Rejected extends Made {
  state: 'rejected'
  n: number
  refusal: Refusal
}

export interface Refusal {
  status: number
  error: string
  message: string
}

export type Unanswered = Queued | Sent
export type SavedWrite = Unanswered | Applied | Rejected
export type Write = Draft | SavedWrite

/** A host's answer to a push. */
export interface Verdict {
  through: number
  refused: { n: number; error: string; message: string }[]
}

export function enqueue({ blobs: _, ...draft }: Draft, n: number): Queued {
  return { ...draft, state: 'queued', n }
}

/** For one that has waited for another. Its old number may be below what the host has had from its queue since. */
export function release(
  { after: _, isDependent: __, ...write }: Queued,
  client: string,
  n: number,
): Queued {
  return { ...write, client, n }
}

/** Sending again changes nothing: the first time and the first base still count. */
export function markSent(write: Unanswered, now: number, base?: PrivateRecord): Sent {
  return write.state === 'sent' ? write : { ...write, state: 'sent', sentAt: now, base }
}

export function answer(write: Sent, { through, refused }: Verdict): Sent | Applied | Rejected {
  if (write.n > through) return write
  const refusal = refused.find(({ n }) => n === write.n)
  if (!refusal) return { ...write, state: 'applied' }
  const { error, message } = refusal
  const status = error === 'Forbidden' || error === 'ScopeMissing' ? 403 : 400
  return reject(write, { status, error, message })
}

export function reject(
  { key, client, feed, intent, n, part }: Unanswered,
  { status, error, message }: Refusal,
): Rejected {
  const refusal = { status, error, message }
  return { state: 'rejected', key, client, feed, intent, n, refusal, ...(part && { part }) }
}

export function isUnanswered(write?: Write): write is Unanswered {
  return write?.state === 'queued' || write?.state === 'sent'
}

/**
 * Those of one record's writes that can go once a feed has been read after their answer. While
 * another is on its way there are none, since nobody could tell whether the feed holds that one too.
 */
export function awaitingFeed(chain: Write[]): Applied[] {
  if (chain.some(({ state }) => state === 'sent')) return []
  return chain.filter((write) => write.state === 'applied')
}
