// The updates of documents that their hosts do not have yet. They are opaque here, so they are sent whether
// or not an editor is open. Applying one twice changes nothing, so they need no numbers.
import { UPDATES_PER_CALL, UPDATE_BYTES } from '../../protocol/documents.js'
import { type PearError, isPearError } from '../errors.js'
import { Listeners } from '../listeners.js'
import { Loop } from '../loop.js'
import type { Row } from '../stores/store.js'
import { pause, withDeadline } from '../timing.js'
import { CACHE_AFTER_MS, OTHER_TAB_MS } from '../tuning.js'
import type { SyncContext } from './context.js'
import type { DocumentCache } from './document-cache.js'
import { stoppedError } from './drafts.js'
import { DISCARD_ROW, EDIT_ROW } from './format.js'
import type { Update } from './local-state.js'

export interface Edit {
  uri: string
  bytes: Uint8Array
  /** The feed that holds its record. */
  feed: string
  /** That of its record, so that it reaches no later one at that key. */
  receivedAt?: string
}

export interface RefusedEdits {
  /** The record whose document they are for. */
  uri: string
  error: PearError
  /** The Yjs updates, from which an app can show what was typed. */
  updates(): Uint8Array[]
  /** Deletes them from the device, for good. */
  discard(): Promise<void>
}

export interface EditsContext extends SyncContext {
  /** Resolves once the record's own creation, if that is queued, has its answer. */
  sendRecord(uri: string): Promise<void>
}

/** The host's verdict on the edits, as opposed to an outage. */
const REFUSALS = [
  'Forbidden',
  'HostTooOld',
  'InvalidRequest',
  'PayloadTooLarge',
  'QuotaExceeded',
  'RecordNotFound',
  'RefusedByHost',
  'ScopeMissing',
  'WriterLimitExceeded',
]

/** One document's unsent edits, oldest first, and the loop that sends them. */
interface Outbox {
  edits: Map<string, Edit>
  loop: Loop
  refusal?: PearError
  /** How many callers wait for it. */
  flushes: number
  /** Gives up the call under way, which may still be waiting for a route. */
  abort?(): void
}

export class Edits {
  /** They hear of each new edit, and with none of any other news about that document. */
  readonly listeners = new Listeners<[uri: string, bytes?: Uint8Array]>()
  /** They hear when a document's edits are discarded, in any tab. */
  readonly discards = new Listeners<[uri: string]>()
  /** By discard row. Those that the store has at the start are no news. */
  readonly #discardCounts = new Map<string, number>()
  #knowsCounts = false
  /** By the URI that the edits were made under. */
  readonly #outboxes = new Map<string, Outbox>()
  /** The URI of each row in an outbox. */
  readonly #uris = new Map<string, string>()
  /** Rows that the store has yet to be told of. No value deletes one. */
  readonly #unsaved = new Map<string, Edit | undefined>()
  /** The host has these. Their rows stay until the device's copy of the document has them too. */
  readonly #sent = new Map<string, Edit>()
  #settling?: Promise<void>
  #count = 0

  constructor(
    private readonly context: EditsContext,
    private readonly cache: DocumentCache,
  ) {}

  /** How many documents have edits on their way, in one collection or in all. */
  pending(collection?: string): number {
    return this.#outboxesIn(collection).filter(([, { refusal }]) => !refusal).length
  }

  refused(collection: string): RefusedEdits[] {
    return this.#outboxesIn(collection).flatMap(([uri, { refusal }]) =>
      refusal
        ? { uri, error: refusal, updates: () => this.unsent(uri), discard: () => this.discard(uri) }
        : [],
    )
  }

  refusalOf(uri: string): PearError | undefined {
    return this.#outboxesOf(uri).find(({ refusal }) => refusal)?.refusal
  }

  /** Why the last try failed. */
  errorOf(uri: string): unknown {
    return this.#outboxesOf(uri)
      .map(({ refusal, loop }) => refusal ?? loop.error)
      .find(Boolean)
  }

  /** With `orJustSent`, also those that the device's copy of the document may lack. */
  unsent(uri: string, orJustSent = false): Uint8Array[] {
    const sent = orJustSent
      ? [...this.#sent.values()].filter((one) => this.#isSame(one.uri, uri))
      : []
    const waiting = this.#outboxesOf(uri).flatMap(({ edits }) => [...edits.values()])
    return [...sent, ...waiting].map(({ bytes }) => bytes)
  }

  /** Whether the store, or the host, has every edit. */
  get areSaved(): boolean {
    return ![...this.#unsaved].some(([key, edit]) => edit && !this.#sent.has(key))
  }

  /** While nothing can be sent, `merge` may join it to the one before, so that a long session takes few rows. */
  add(edit: Edit, merge: (earlier: Uint8Array) => Uint8Array | undefined): void {
    const { uri, bytes, receivedAt } = edit
    const last = this.#keyOf(this.#count)
    const outbox = this.#outboxes.get(uri)
    const isStuck =
      outbox?.flushes === 0 && (outbox.refusal || outbox.loop.error || !this.#canSend(uri, outbox))
    const earlier = isStuck ? outbox.edits.get(last) : undefined
    const merged = earlier && earlier.receivedAt === receivedAt ? merge(earlier.bytes) : undefined
    this.#enqueue({ ...edit, bytes: merged ?? bytes }, merged ? [last] : [])
    this.#tell(uri, bytes)
  }

  /** Puts what `merge` makes of them, if anything, in place of all that wait. */
  mergeAll(uri: string, merge: (all: Uint8Array[]) => Uint8Array | undefined): void {
    const outbox = this.#outboxes.get(uri)
    const all = [...(outbox?.edits.values() ?? [])]
    const bytes = outbox?.flushes === 0 && all.length > 1 && merge(all.map((one) => one.bytes))
    if (!bytes) return
    this.#enqueue({ ...all[0]!, bytes }, [...outbox.edits.keys()])
    this.retry(uri)
  }

  /** Tries again after a refusal or an outage. */
  retry(uri?: string): void {
    for (const outbox of uri ? this.#outboxesOf(uri) : this.#outboxes.values()) {
      if (!outbox.refusal && !outbox.loop.error) continue
      outbox.refusal = undefined
      outbox.loop.wake()
    }
  }

  /** Resolves once the host has all that there are now. Rejects if a request fails, or they are refused. */
  async flush(uri: string): Promise<void> {
    for (const outbox of this.#outboxesOf(uri)) {
      const due = [...outbox.edits.keys()]
      outbox.refusal = undefined
      // A merge would give one of them another key.
      outbox.flushes++
      try {
        while (due.some((key) => outbox.edits.has(key)) && !outbox.refusal) await outbox.loop.next()
      } finally {
        outbox.flushes--
      }
      if (outbox.refusal) throw outbox.refusal
    }
  }

  /** The same for each document that `isDue` picks, but a refusal does not make it reject. */
  async flushAll(isDue: (uri: string) => boolean): Promise<void> {
    const flush = (uri: string): Promise<void> =>
      this.flush(uri).catch((error) =>
        isPearError(error, ...REFUSALS) ? undefined : Promise.reject(error),
      )
    const all = [...this.#outboxes.keys()].filter(isDue).map(flush)
    await Promise.allSettled(all)
    await Promise.all(all)
  }

  /** Deletes all of that document's, for good. */
  async discard(uri: string): Promise<void> {
    if (this.unsent(uri).length === 0) return
    const row = DISCARD_ROW + this.context.state.addressOf(uri)
    await this.#discard(row, (this.#discardCounts.get(row) ?? 0) + 1, false)
  }

  /** Takes those that `pick` picks out of the outbox. `alsoSaved` goes into the same commit. */
  drop(
    uri: string,
    pick: (bytes: Uint8Array, key: string) => boolean,
    alsoSaved?: Row[],
  ): Promise<void> {
    for (const { edits } of this.#outboxesOf(uri))
      for (const [key, { bytes }] of edits) if (pick(bytes, key)) this.#forget(key)
    this.#tell(uri)
    return this.#save(alsoSaved)
  }

  /** Takes in what the store has, from other tabs and earlier visits, and starts whatever can be sent now. */
  onUpdate(updates: Update[]): void {
    const { rows } = this.context.state.account
    const keys = updates.flatMap((update) => [...(update.rows ?? [])])
    const isStored = (key: string): boolean => rows.has(key)
    const edited = keys.filter(isEditRow).sort()
    // New rows first, so that a merge does not empty the outbox, which would forget its refusal.
    for (const key of [...edited.filter(isStored), ...edited.filter((one) => !isStored(one))]) {
      if (this.#unsaved.has(key) || this.#sent.has(key)) continue
      const edit = rows.get(key) as Edit | undefined
      const uri = this.#uris.get(key)
      if (edit && !uri) this.#put(key, edit)
      else if (!edit && uri) this.#remove(key)
      else continue
      this.listeners.tell(edit?.uri ?? uri!, edit?.bytes)
    }
    this.#hearDiscards(keys)
    for (const [uri, { edits, loop, flushes }] of this.#outboxes)
      if (edits.size > 0) loop.start()
      else if (flushes === 0 && !loop.isRunning) this.#outboxes.delete(uri)
  }

  /** Resolves once all is in the store. */
  async stop(): Promise<void> {
    for (const { loop } of this.#outboxes.values()) loop.wake()
    await this.#settling
    await this.#save()
  }

  #hearDiscards(keys: string[]): void {
    const { rows, isLoaded, error } = this.context.state.account
    for (const key of keys.filter((one) => one.startsWith(DISCARD_ROW))) {
      const count = rows.get(key) as number | undefined
      if (count === undefined) this.#discardCounts.delete(key)
      else if (!this.#knowsCounts) this.#discardCounts.set(key, count)
      else if (count > (this.#discardCounts.get(key) ?? 0)) void this.#discard(key, count, true)
    }
    this.#knowsCounts ||= isLoaded && !error
  }

  /** After another tab's discard, this one may have made edits since, which build on the lost ones or contain them. */
  #discard(row: string, count: number, isHeard: boolean): Promise<void> {
    const uri = row.slice(DISCARD_ROW.length)
    const isDue = (_: Uint8Array, key: string): boolean => !isHeard || this.#isOwn(key)
    this.#discardCounts.set(row, count)
    for (const [one, outbox] of this.#outboxes) if (this.#isSame(one, uri)) outbox.abort?.()
    const saved = this.drop(uri, isDue, isHeard ? [] : [[row, count]])
    this.discards.tell(uri)
    return saved
  }

  async #send(
    uri: string,
    outbox: Outbox,
    woken: AbortSignal,
    isAwaited: boolean,
  ): Promise<boolean> {
    const { state, remote, stopped } = this.context
    const { edits } = outbox
    let isDue = (_key: string): boolean => true
    if (!isAwaited && !this.#hasOwn(outbox)) {
      // The tab that made them sends them itself, unless it has closed.
      const waiting = new Set(edits.keys())
      await pause(OTHER_TAB_MS, woken)
      isDue = (key) => waiting.has(key)
    }
    if (isAwaited) await this.context.sendRecord(uri)
    if (stopped.aborted) throw stoppedError()
    const batch = firstBatch([...edits].filter(([key]) => isDue(key)))
    if (batch.length === 0) return true
    const start = Date.now()
    try {
      const restMs = await withDeadline(undefined, stopped, (signal, _, abort) => {
        outbox.abort = abort
        const updates = batch.map(([, { bytes }]) => bytes)
        return remote.append(state.addressOf(uri), updates, batch[0]![1].receivedAt, signal)
      })
      for (const [key, edit] of batch) if (this.#remove(key)) this.#sent.set(key, edit)
      this.#settling ??= this.#settle()
      this.#tell(uri)
      if (!isAwaited) await pause(start + restMs - Date.now(), woken)
    } catch (error) {
      if (edits.size === 0) return true
      if (!isPearError(error, ...REFUSALS)) throw error
      // Each later edit builds on these, so all wait.
      if (edits.has(batch[0]![0])) outbox.refusal = error
    }
    return true
  }

  async #settle(): Promise<void> {
    while (this.#sent.size > 0) {
      await pause(CACHE_AFTER_MS, this.context.stopped)
      const sent = [...this.#sent]
      for (const [uri, feed] of new Map(sent.map(([, edit]) => [edit.uri, edit.feed])))
        await this.cache.add(
          uri,
          sent.flatMap(([, edit]) => (edit.uri === uri ? [edit.bytes] : [])),
          feed,
        )
      for (const [key] of sent) {
        this.#sent.delete(key)
        this.#unsaved.set(key, undefined)
      }
      await this.#save()
    }
    this.#settling = undefined
  }

  /** Edits that come while the store is busy share its next commit. */
  async #save(more: Row[] = []): Promise<void> {
    let rows: Row[] = []
    await this.context.state.changeQueue(() => {
      rows = [...this.#unsaved].filter(
        ([key, edit]) => edit || this.context.state.account.rows.has(key),
      )
      return rows.length + more.length > 0 ? [...rows, ...more] : undefined
    }, true)
    const saved = new Map(rows.map(([key, edit]) => [key, edit]))
    for (const [key, edit] of this.#unsaved) {
      const isStored = this.context.state.account.rows.has(key)
      if (edit ? saved.has(key) : !isStored) this.#unsaved.delete(key)
    }
  }

  #enqueue(edit: Edit, replaced: string[]): void {
    const key = this.#keyOf(++this.#count)
    this.#put(key, edit)
    this.#unsaved.set(key, edit)
    for (const old of replaced) this.#forget(old)
    void this.#save()
  }

  #put(key: string, edit: Edit): void {
    const { uri } = edit
    if (!this.#outboxes.has(uri)) {
      const outbox: Outbox = {
        edits: new Map(),
        flushes: 0,
        loop: new Loop(
          (woken, isAwaited) => this.#send(uri, outbox, woken, isAwaited),
          () => this.#canSend(uri, outbox),
          () => this.#tell(uri),
        ),
      }
      this.#outboxes.set(uri, outbox)
    }
    this.#outboxes.get(uri)!.edits.set(key, edit)
    this.#uris.set(key, uri)
  }

  #remove(key: string): boolean {
    const outbox = this.#outboxes.get(this.#uris.get(key) ?? '')
    outbox?.edits.delete(key)
    if (outbox?.edits.size === 0) {
      outbox.refusal = undefined
      outbox.loop.forgetError()
    }
    return this.#uris.delete(key)
  }

  #forget(key: string): void {
    this.#remove(key)
    this.#unsaved.set(key, undefined)
  }

  #canSend(uri: string, outbox: Outbox): boolean {
    const { state, stopped, isActive } = this.context
    if (!state.account.isLoaded || stopped.aborted || outbox.refusal || outbox.edits.size === 0)
      return false
    // A tab that shows them tries too, and so learns of a refusal.
    const isSender = isActive() || this.#hasOwn(outbox) || this.cache.isOpen(uri)
    return isSender && !state.isBeingCreated(uri)
  }

  #hasOwn({ edits }: Outbox): boolean {
    for (const key of edits.keys()) if (this.#isOwn(key)) return true
    return false
  }

  #isOwn(key: string): boolean {
    return key.includes(this.context.client)
  }

  /** They sort in the order in which one page load made them. */
  #keyOf(count: number): string {
    return `${EDIT_ROW}${this.context.client} ${String(count).padStart(9, '0')}`
  }

  #outboxesIn(collection?: string): [string, Outbox][] {
    return [...this.#outboxes].filter(
      ([uri, { edits }]) => edits.size > 0 && (!collection || uri.split('/')[3] === collection),
    )
  }

  #outboxesOf(uri: string): Outbox[] {
    return this.#outboxesIn().flatMap(([one, outbox]) => (this.#isSame(one, uri) ? outbox : []))
  }

  #isSame(a: string, b: string): boolean {
    return this.context.state.addressOf(a) === this.context.state.addressOf(b)
  }

  #tell(uri: string, bytes?: Uint8Array): void {
    this.listeners.tell(uri, bytes)
    this.context.onStep()
  }
}

function isEditRow(key: string): boolean {
  return key.startsWith(EDIT_ROW)
}

function firstBatch(edits: [string, Edit][]): [string, Edit][] {
  let size = 0
  return edits
    .slice(0, UPDATES_PER_CALL)
    .filter(([, { receivedAt }]) => receivedAt === edits[0]![1].receivedAt)
    .filter(([, { bytes }], index) => (size += bytes.length) <= UPDATE_BYTES || index === 0)
}
