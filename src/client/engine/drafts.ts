import { isMap } from '../../protocol/json.js'
import { applyPatch } from '../../protocol/patch.js'
import { blobTooLarge } from '../errors.js'
import { ownerIn, parseUri } from '../keys.js'
import type { BlobJson, RecordValue } from '../types.js'
import { type BlobLike, toJson } from '../values.js'
import { checkIntent } from './checks.js'
import {
  blobJson,
  bytesOf,
  fileIn,
  isTypeKnown,
  mapBlobs,
  mediaTypeOf,
  withBlobs,
} from './files.js'
import { LIMIT_ROW, OWN_SOURCE, WRITE_ROW, writeRow } from './format.js'
import { blobCid, fingerprint, nextNumber, randomDigits, standInCid } from './ids.js'
import type { LocalState } from './local-state.js'
import { replay } from './replay.js'
import { type Draft, type Intent, enqueue, isUnanswered } from './writes.js'

/** An intent as the app gave it, with `Blob`s and other values that are not JSON yet. */
export type Asked = Pick<Intent, 'action' | 'uri' | 'grantees' | 'clique'> & {
  value?: unknown
  patch?: unknown
}

/** Throws if the app's schema refuses the value. */
export type Validate = (value: RecordValue) => unknown

interface Waiting {
  draft: Draft
  validate: Validate
  /** The value that the person saw. It is not known until the feed is loaded. */
  seen?: { value?: RecordValue }
  resolve(): void
  reject(error: unknown): void
}

export interface DraftsContext {
  did: string
  state: LocalState
  /** Resolves once that feed is loaded. */
  open(feed: string): Promise<unknown>
  /** Before a record is created in another's store. */
  addOwner(owner: string): Promise<void>
  onShown(uri: string): void
}

/** Takes writes from the app: shows each at once, and then saves it in the queue, with all that wait. */
export class Drafts {
  /** The blobs that an app may still know by a stand-in's CID, or by another type than the host's. */
  readonly renamed = new Map<string, BlobJson>()
  readonly #client = randomDigits(24)
  readonly #waiting: Waiting[] = []
  /** Queued in memory alone, because the store has failed. */
  readonly #unsaved = new Set<Waiting>()
  #saving?: Promise<void>
  #count = 0

  constructor(private readonly context: DraftsContext) {}

  /** Resolves once the write is in the store or, if the store fails, on the host. */
  add(feed: string, asked: Asked, validate: Validate): Promise<void> {
    const { state } = this.context
    return new Promise((resolve, reject) => {
      const draft = this.#draftOf(feed, asked)
      const waiting: Waiting = { draft, validate, resolve, reject }
      if (state.feed(feed)?.isLoaded) this.#judge(waiting)
      else this.#check(waiting)
      this.#waiting.push(waiting)
      state.queue.set(draft.key, waiting.draft)
      this.#saving ??= this.#saveAll()
      this.context.onShown(draft.intent.uri)
    })
  }

  /** Resolves once every draft so far is queued or has failed. */
  async flush(): Promise<void> {
    await this.#saving
  }

  /** The bytes of a blob that has yet to be uploaded. */
  blobIn(uri: string, cid: string): Blob | undefined {
    const latest = this.renamed.get(cid)?.ref.$link ?? cid
    const { state } = this.context
    for (const write of state.queue.chain(state.addressOf(uri))) {
      const blob = write.state === 'draft' ? write.blobs.get(cid) : undefined
      const found = blob ?? fileIn(write.intent, latest)
      if (found) return found as Blob
    }
    return undefined
  }

  /** For the writes that the store failed to take. One that cannot leave either is taken back. */
  settleUnsaved(cannotSend: (owner: string) => boolean): void {
    const { state } = this.context
    for (const waiting of this.#unsaved) {
      const { key } = waiting.draft
      if (isUnanswered(state.queue.get(key)) && !state.account.isRowSaved(WRITE_ROW + key)) continue
      this.#unsaved.delete(waiting)
      waiting.resolve()
    }
    const isStuck = ({ draft: { key, intent } }: Waiting): boolean =>
      state.queue.get(key)?.state === 'queued' && cannotSend(ownerIn(intent.uri))
    if (![...this.#unsaved].some(isStuck)) return
    void state.takeBack(() =>
      [...this.#unsaved].filter(isStuck).map((waiting) => {
        this.#unsaved.delete(waiting)
        waiting.reject(state.account.error)
        return waiting.draft.key
      }),
    )
  }

  /** When the engine stops, with them still in memory alone. */
  abandonUnsaved(): void {
    for (const { reject } of this.#unsaved) reject(this.context.state.error ?? stoppedError())
    this.#unsaved.clear()
  }

  #draftOf(feed: string, asked: Asked): Draft {
    const standIns = new Map<BlobLike, BlobJson>()
    const intent = toJson(asked, (blob) => {
      if (!standIns.has(blob))
        standIns.set(blob, blobJson(standInCid(), mediaTypeOf(blob), blob.size))
      return standIns.get(blob)
    }) as Intent
    intent.uri = this.context.state.addressOf(intent.uri)
    if (intent.action === 'create' || intent.action === 'put') {
      if (!isMap(intent.value)) throw new TypeError('A value must be an object')
      intent.value = { $type: parseUri(intent.uri).collection, ...intent.value }
    }
    return {
      state: 'draft',
      key: `${this.#client} ${++this.#count}`,
      client: this.#client,
      feed,
      intent: withBlobs(intent, this.renamed),
      blobs: new Map([...standIns].map(([blob, { ref }]) => [ref.$link, blob])),
    }
  }

  /** Notes what the person saw, before more of the feed can come in, and checks the result. */
  #judge(waiting: Waiting): void {
    const { state, did } = this.context
    const { key, feed, intent } = waiting.draft
    const uri = state.addressOf(intent.uri)
    // A draft from before the store was loaded is still under the user's DID.
    const chain = [...new Set([uri, intent.uri])].flatMap((one) => state.queue.chain(one))
    const place = chain.findIndex((write) => write.key === key)
    const earlier = place < 0 ? chain : chain.slice(0, place)
    const value = replay(earlier, state.feed(feed)?.records.get(uri), did)?.value
    waiting.seen = { value }
    if (isMap(intent.patch) && value)
      waiting.draft = {
        ...waiting.draft,
        intent: { ...intent, value: applyPatch(value, intent.patch) },
      }
    this.#check(waiting)
  }

  #check({ draft: { intent, blobs }, validate }: Waiting): void {
    checkIntent(intent)
    const { rows } = this.context.state.account
    const limit = rows.get(LIMIT_ROW + ownerIn(intent.uri)) ?? rows.get(LIMIT_ROW + OWN_SOURCE)
    for (const { size } of blobs.values())
      if (typeof limit === 'number' && size > limit) throw blobTooLarge(limit)
    if (intent.value && [...blobs.values()].every(isTypeKnown)) validate(intent.value)
  }

  async #saveAll(): Promise<void> {
    // So that the writes of one event share a commit.
    await Promise.resolve()
    while (this.#waiting.length > 0) {
      const ready: Waiting[] = []
      for (const waiting of this.#waiting.splice(0)) {
        try {
          await this.#prepare(waiting)
          ready.push(waiting)
        } catch (error) {
          await this.context.state.takeBack(() => [waiting.draft.key])
          waiting.reject(error)
        }
      }
      await this.#save(ready)
    }
    this.#saving = undefined
  }

  async #prepare(waiting: Waiting): Promise<void> {
    const { feed, blobs } = waiting.draft
    if (!waiting.seen) {
      await this.context.open(feed)
      this.#judge(waiting)
    }
    const files: Intent['files'] = {}
    for (const [standIn, blob] of blobs) {
      const bytes = await bytesOf(blob)
      const cid = await blobCid(bytes)
      // A host keeps one type for the same bytes.
      const type: string = files[cid]?.[1] ?? mediaTypeOf(blob, bytes)
      files[cid] = [bytes, type]
      this.renamed.set(standIn, blobJson(cid, type, bytes.length))
    }
    const intent = { ...withBlobs(waiting.draft.intent, this.renamed) }
    if (blobs.size > 0) intent.files = files
    if (blobs.size > 0 && intent.value) waiting.validate(intent.value)
    if (intent.action === 'put')
      intent.seen = fingerprint(mapBlobs(waiting.seen!.value, (cid) => this.renamed.get(cid)))
    if (intent.action === 'create') await this.context.addOwner(ownerIn(intent.uri))
    waiting.draft = { ...waiting.draft, intent }
  }

  async #save(ready: Waiting[]): Promise<void> {
    if (ready.length === 0) return
    const { state } = this.context
    const rows = (): ReturnType<typeof writeRow>[] =>
      ready.map(({ draft }) => {
        const intent = { ...draft.intent, uri: state.addressOf(draft.intent.uri) }
        return writeRow(enqueue({ ...draft, intent }, nextNumber(state.queue.last)))
      })
    await state.changeQueue(rows, true)
    for (const waiting of ready) {
      const { key } = waiting.draft
      if (state.queue.get(key)?.state === 'draft') waiting.reject(stoppedError())
      else if (state.account.isRowSaved(WRITE_ROW + key)) waiting.resolve()
      else this.#unsaved.add(waiting)
    }
    if (this.#unsaved.size > 0) this.context.onShown(ready[0]!.draft.intent.uri)
  }
}

export function stoppedError(): Error {
  return new Error('The replica is stopped')
}
