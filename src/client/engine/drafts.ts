import { isMap } from '../../protocol/json.js'
import { applyPatch } from '../../protocol/patch.js'
import { blobTooLarge } from '../errors.js'
import { ownerIn, parseUri } from '../keys.js'
import type { BlobJson, RecordValue } from '../types.js'
import { type BlobLike, toJson } from '../values.js'
import { readdressedIntent } from './addresses.js'
import { checkIntent, checkTransaction } from './checks.js'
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
import { blobCid, nextNumber, seenBy, standInCid } from './ids.js'
import type { LocalState } from './local-state.js'
import { replay } from './replay.js'
import { type Draft, type Intent, enqueue, isUnanswered } from './writes.js'

/** An intent as the app gave it, with `Blob`s and other values that are not JSON yet. */
export type Asked = Omit<Intent, 'value' | 'patch' | 'seen' | 'files'> & {
  value?: unknown
  patch?: unknown
}

/** Throws if the app's schema refuses the value. */
export type Validate = (value: RecordValue) => unknown

export interface NewWrite {
  feed: string
  asked: Asked
  validate: Validate
}

/** How several writes belong together: as a `transaction`, or `inTurn`, each sent once the one before it is applied. */
export type Bond = 'transaction' | 'inTurn'

interface Waiting {
  draft: Draft
  validate: Validate
  /** The value that the person saw. It is not known until the feed is loaded. */
  seen?: { value?: RecordValue }
}

/** Writes that are saved in one commit, or taken back together. */
interface Group {
  members: Waiting[]
  resolve(): void
  reject(error: unknown): void
}

export interface DraftsContext {
  did: string
  /** The name of this page load's queue. */
  client: string
  state: LocalState
  /** Resolves once that feed is loaded. */
  open(feed: string): Promise<unknown>
  /** Before a record is created in another's store. */
  addOwner(owner: string): Promise<void>
  onShown(uris: string[]): void
}

/** Takes writes from the app: shows each at once, and then saves it in the queue, with all that wait. */
export class Drafts {
  /** The blobs that an app may still know by a stand-in's CID, or by another type than the host's. */
  readonly renamed = new Map<string, BlobJson>()
  readonly #waiting: Group[] = []
  /** Queued in memory alone, because the store has failed. */
  readonly #unsaved = new Set<Group>()
  #saving?: Promise<void>
  #count = 0

  constructor(private readonly context: DraftsContext) {}

  /** Resolves once the writes are in the store or, if the store fails, on the host. */
  add(writes: NewWrite[], bond?: Bond): Promise<void> {
    const { state } = this.context
    return new Promise((resolve, reject) => {
      const members: Waiting[] = []
      try {
        for (const [index, { feed, asked, validate }] of writes.entries()) {
          const draft = this.#draftOf(feed, asked)
          if (bond === 'transaction' && writes.length > 1) draft.part = index
          if (bond === 'inTurn' && index > 0)
            Object.assign(draft, { after: members[index - 1]!.draft.key, isDependent: true })
          const waiting: Waiting = { draft, validate }
          if (state.feed(feed)?.isLoaded) this.#judge(waiting)
          else this.#check(waiting)
          members.push(waiting)
          state.queue.set(draft.key, waiting.draft)
        }
        if (bond === 'transaction') checkTransaction(members.map(({ draft }) => draft.intent))
      } catch (error) {
        for (const { draft } of members) state.queue.set(draft.key)
        throw error
      }
      this.#waiting.push({ members, resolve, reject })
      this.#saving ??= this.#saveAll()
      this.context.onShown(members.map(({ draft }) => draft.intent.uri))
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
    for (const group of this.#unsaved) {
      const { key } = firstOf(group)
      if (isUnanswered(state.queue.get(key)) && !state.account.isRowSaved(WRITE_ROW + key)) continue
      this.#unsaved.delete(group)
      group.resolve()
    }
    const isStuck = (group: Group): boolean => {
      const { key, intent } = firstOf(group)
      return state.queue.get(key)?.state === 'queued' && cannotSend(ownerIn(intent.uri))
    }
    if (![...this.#unsaved].some(isStuck)) return
    void state.takeBack(() =>
      [...this.#unsaved].filter(isStuck).flatMap((group) => {
        this.#unsaved.delete(group)
        group.reject(state.account.error)
        return keysOf(group)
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
    const { did, client, state } = this.context
    if (intent.action !== 'patch' && intent.action !== 'delete') {
      if (!isMap(intent.value)) throw new TypeError('A value must be an object')
      intent.value = { $type: parseUri(intent.uri).collection, ...intent.value }
    }
    return {
      state: 'draft',
      key: `${client} ${++this.#count}`,
      client,
      feed,
      intent: withBlobs(readdressedIntent(intent, did, state.home), this.renamed),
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
    const { value, clique } = replay(earlier, state.feed(feed)?.records.get(uri), did) ?? {}
    const patched = isMap(intent.patch) && value && { value: applyPatch(value, intent.patch) }
    waiting.seen = { value }
    waiting.draft = {
      ...waiting.draft,
      intent: { ...intent, ...patched, ...(clique && { place: clique }) },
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
      const ready: Group[] = []
      for (const group of this.#waiting.splice(0)) {
        try {
          for (const waiting of group.members) await this.#prepare(waiting)
          ready.push(group)
        } catch (error) {
          await this.context.state.takeBack(() => keysOf(group))
          group.reject(error)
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
    if (intent.action === 'put' || intent.ifUnchanged) {
      const value = mapBlobs(waiting.seen!.value, (cid) => this.renamed.get(cid))
      intent.seen = seenBy(intent, value)
    }
    if (intent.action === 'create') await this.context.addOwner(ownerIn(intent.uri))
    waiting.draft = { ...waiting.draft, intent }
  }

  /** What an earlier write to the same record waits for. This one must not overtake it. */
  #awaitedBefore({ key, intent }: Draft): string | undefined {
    const chain = this.context.state.queue.chain(intent.uri)
    const place = chain.findIndex((write) => write.key === key)
    return chain.slice(0, Math.max(0, place)).find(({ after }) => after)?.after
  }

  async #save(ready: Group[]): Promise<void> {
    if (ready.length === 0) return
    const { did, state } = this.context
    const rows = (): ReturnType<typeof writeRow>[] =>
      ready.flatMap(({ members }) => {
        const n = nextNumber(state.queue.last)
        const after = members.map(({ draft }) => this.#awaitedBefore(draft)).find(Boolean)
        return members.map(({ draft }) => {
          const intent = readdressedIntent(draft.intent, did, state.home)
          return writeRow(enqueue({ ...(after && { after }), ...draft, intent }, n))
        })
      })
    await state.changeQueue(rows, true)
    for (const group of ready) {
      const { key } = firstOf(group)
      if (state.queue.get(key)?.state === 'draft') group.reject(stoppedError())
      else if (state.account.isRowSaved(WRITE_ROW + key)) group.resolve()
      else this.#unsaved.add(group)
    }
    if (this.#unsaved.size > 0) this.context.onShown([])
  }
}

function firstOf({ members }: Group): Draft {
  return members[0]!.draft
}

function keysOf({ members }: Group): string[] {
  return members.map(({ draft }) => draft.key)
}

export function stoppedError(): Error {
  return new Error('The replica is stopped')
}
