import { Awareness } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { UPDATE_BYTES } from '../../protocol/documents.js'
import { type Connection, onEvents } from '../connection.js'
import { stoppedError } from '../engine/drafts.js'
import type { Engine } from '../engine/engine.js'
import { PearError, isOwnerGone, isPearError } from '../errors.js'
import { badInput, parseUri } from '../keys.js'
import { Loop } from '../loop.js'
import { openRoom } from '../presence.js'
import { INSIDE, type Replica } from '../replica/replica.js'
import { type Shared, shareAwareness } from './awareness.js'
import { DeviceCopy } from './device-copy.js'
import { Emitter } from './emitter.js'
import { Follower, type Read } from './follower.js'
import { Log, applyAll, cleanStateOf, netOf } from './log.js'

export type ProviderStatus = 'connecting' | 'connected' | 'disconnected'

export interface ProviderOptions {
  /** By default a new one. */
  awareness?: Awareness
  /** False waits for `connect`. The device's copy still loads, and edits are still saved and sent. */
  connect?: boolean
}

export interface ProviderEvents {
  /** Whether the document has all that the host has. `synced` is another name for it. */
  sync(isSynced: boolean): void
  synced(isSynced: boolean): void
  status(event: { status: ProviderStatus }): void
  /** `canWrite`, `pending` or `error` has changed. */
  change(): void
  /** The host will not take the edits, which stay on the device. */
  refused(error: PearError): void
  /** The host no longer has all that `doc` shows. The provider has stopped: open the document again, with a new `Y.Doc`. */
  reset(event: { isDiscard: boolean }): void
  /** The app's own listener has thrown on another's update, or the local awareness state is too large. */
  error(error: unknown): void
}

/** Offline edits are merged into rows of about this size. */
const MERGED_BYTES = 16_000

/**
 * Attaches a `Y.Doc` to a record, as `y-websocket` attaches one to a room. Whoever may read the record sees the
 * document, and whoever may change the record edits it. It runs until `destroy`, or until the client stops.
 *
 * @example
 * const provider = new PearProvider(notes, uri, doc)
 * const editor = yCollab(doc.getText(), provider.awareness)
 */
export class PearProvider extends Emitter<ProviderEvents> {
  readonly awareness: Awareness
  /** Resolves once `doc` has what the device had kept of it. */
  readonly loaded: Promise<void>
  synced = false
  status: ProviderStatus = 'disconnected'
  /** Whether the user's role lets them edit. Undefined until the host has said, as after a start offline. */
  canWrite?: boolean
  /** Whether there are edits that the host does not have. */
  pending = false
  /** Why the document cannot be read now, or why its edits cannot be sent. */
  error?: unknown

  readonly #connection: Connection
  readonly #engine: Engine
  readonly #feed: string
  readonly #follower: Follower
  readonly #copy: DeviceCopy
  readonly #loop: Loop
  readonly #destroyed = new AbortController()
  readonly #cleanUps: (() => void)[]
  #leaveRoom?: () => void
  #isWanted = false
  #isCaughtUp = false
  /** The last edit of `doc`, which it need not hear of. */
  #own?: Uint8Array
  /** Says which record at that key the edits are for. */
  #receivedAt?: string
  #isApplying = false
  /** Marks that Yjs has tidied away after others' updates. They wait until the user may write. */
  readonly #tidied: Uint8Array[] = []
  /** Why it has stopped by itself. */
  #endError?: Error
  #announced = ''
  #refusal?: unknown

  constructor(
    replica: Pick<Replica<unknown>, typeof INSIDE | 'status' | 'subscribe'>,
    readonly uri: string,
    readonly doc: Y.Doc,
    { awareness, connect = true }: ProviderOptions = {},
  ) {
    super()
    const { did, connection, engine, collection, feed, isReadOnly } = replica[INSIDE]()
    const key = parseUri(uri)
    if (key.collection !== collection || !key.owner.startsWith('did:'))
      throw badInput(`Expected a URI with a DID and ${collection}`)
    if (replica.status === 'stopped') throw stoppedError()
    if (isReadOnly) throw new TypeError('This store has no commit, so it cannot keep edits')
    this.awareness = awareness ?? new Awareness(doc)
    this.#connection = connection
    this.#engine = engine
    this.#feed = feed
    this.#follower = new Follower(connection, did, () => this.#address)
    this.#copy = new DeviceCopy(engine.documents, uri, feed)
    this.#loop = new Loop(
      (woken) => this.#read(woken),
      () => this.#isWanted && !engine.state.isBeingCreated(uri),
      () => this.#announce(),
    )
    const given = cleanStateOf(doc)
    const destroy = (): void => this.destroy()
    const onStop = (): void => this.#end(stoppedError())
    const onUpdate = (update: Uint8Array, origin: unknown): void => {
      if (origin === this) return
      if (this.#isApplying && !this.#follower.canWrite && onlyDeletes(update))
        this.#tidied.push(update)
      else this.#edit(update)
    }
    doc.on('update', onUpdate)
    doc.on('destroy', destroy)
    engine.stopped.addEventListener('abort', onStop)
    this.#cleanUps = [
      () => doc.off('update', onUpdate),
      () => doc.off('destroy', destroy),
      () => engine.stopped.removeEventListener('abort', onStop),
      () => awareness ?? this.awareness.destroy(),
      () => this.#copy.close(),
      engine.edits.listeners.add((one, bytes) => this.#hear(one, bytes)),
      replica.subscribe((changes) =>
        this.#wake(changes.some((change) => change.uri === this.#address)),
      ),
      onEvents(['online', 'focus'], () => this.#wake(true)),
      // A commit takes a moment, and the browser drops one that has not begun.
      onEvents(['beforeunload'], (event) => engine.edits.areSaved || event.preventDefault()),
    ]
    this.loaded = this.#load(given)
    if (connect) this.connect()
  }

  connect(): void {
    if (this.#isWanted || this.#destroyed.signal.aborted) return
    this.#isWanted = true
    this.#loop.wake()
    // Later, so that listeners which are added right after this hear of it.
    queueMicrotask(() => this.#announce())
  }

  /** Stops following the document, and hides the user's cursor. Edits are still saved and sent. */
  disconnect(): void {
    this.#isWanted = false
    this.#loop.wake()
    this.#hangUp()
    this.#announce()
  }

  /** Resolves once all edits so far are on the host's disk. Rejects on a refusal, an outage or a reset. */
  async flush(): Promise<void> {
    await this.loaded
    if (this.#engine.stopped.aborted) throw stoppedError()
    this.#connection.wake()
    await this.#engine.edits.flush(this.uri)
    // After a discard nothing is left to send, and after any reset `doc` shows what the host lacks.
    if (isPearError(this.#endError, 'DocumentReset')) throw this.#endError
  }

  /** Deletes the edits that the host does not have, for good. `doc` still shows them, so a `reset` follows, in every tab. */
  async discard(): Promise<void> {
    await this.loaded
    await this.#engine.edits.discard(this.uri)
  }

  /** Unsent edits stay in the store, and the client goes on sending them. `doc` is left as it is. */
  destroy(): void {
    if (this.#destroyed.signal.aborted) return
    this.#destroyed.abort()
    this.disconnect()
    for (const cleanUp of this.#cleanUps) cleanUp()
  }

  get #address(): string {
    return this.#engine.state.addressOf(this.uri)
  }

  #isAt(uri: string): boolean {
    return this.#engine.state.addressOf(uri) === this.#address
  }

  /** `given` is what the app had put in the document before. */
  async #load(given: Uint8Array): Promise<void> {
    const { edits, loaded } = this.#engine
    await loaded
    // From here on `doc` may show discarded edits, and later ones that built on those would show to nobody.
    const onDiscard = (uri: string): void => void (this.#isAt(uri) && this.#reset(true))
    if (!this.#destroyed.signal.aborted) this.#cleanUps.push(edits.discards.add(onDiscard))
    // Before and after, since one that is sent meanwhile moves from the one place to the other.
    const unsent = edits.unsent(this.uri, true)
    const kept = new Log()
    const stored = await this.#copy.load()
    unsent.push(...edits.unsent(this.uri, true))
    const shown = kept.add([...stored, ...unsent])
    if (!kept.contains()(given)) this.#edit(given)
    if (this.#destroyed.signal.aborted) return
    this.#apply([...shown, ...unsent])
    edits.retry(this.uri)
    this.#announce()
  }

  #edit(update: Uint8Array): void {
    this.#own = update
    const { uri, doc } = this
    const { edits } = this.#engine
    const receivedAt = (this.#receivedAt ??= this.#engine.find(
      this.#feed,
      this.#address,
    )?.receivedAt)
    edits.add({ uri, bytes: update, feed: this.#feed, receivedAt }, (earlier) =>
      earlier.length + update.length < MERGED_BYTES ? Y.mergeUpdates([earlier, update]) : undefined,
    )
    // Deleting a paste that was too large frees the edits behind it.
    if (edits.unsent(uri).some(isTooLarge) && Y.decodeUpdate(update).ds.clients.size > 0)
      edits.mergeAll(uri, (all) => [netOf(doc, all)].find((net) => !isTooLarge(net)))
  }

  /** Of this document's edits on this device, in any tab. */
  #hear(uri: string, bytes?: Uint8Array): void {
    if (!this.#isAt(uri)) return
    if (bytes && bytes !== this.#own) this.#apply([bytes])
    this.#announce()
  }

  async #read(woken: AbortSignal): Promise<boolean> {
    await this.loaded
    const { edits } = this.#engine
    let held: { shown: Y.Snapshot; unsent: Uint8Array[] } | undefined
    const noteHeld = (): void =>
      void (held = {
        shown: Y.snapshot(this.doc),
        unsent: [...edits.unsent(this.uri), ...this.#tidied],
      })
    let read: Read | undefined
    try {
      read = await this.#follower.read(this.#isCaughtUp, woken, noteHeld)
    } catch (error) {
      if (woken.aborted) return false
      this.#hangUp()
      if (isPearError(error, 'Forbidden', 'RecordNotFound') || isOwnerGone(error)) {
        this.#follower.forget()
        this.canWrite = false
        this.#copy.drop()
      }
      throw error
    }
    if (!read || !this.#isWanted) return false
    const { log, canWrite } = this.#follower
    if (read.isFromStart && held && !log.covers(held.shown, held.unsent)) {
      await this.#copy.replace(log, false)
      this.#reset(false)
      return true
    }
    if (read.isFromStart) {
      // The record may have been restored.
      this.#receivedAt = undefined
      void this.#copy.replace(log, true)
      if (edits.unsent(this.uri).length > 0) void edits.drop(this.uri, log.contains())
    } else this.#copy.add(read.updates, log)
    this.#apply(read.updates)
    if (canWrite && this.canWrite === false) edits.retry(this.uri)
    if (canWrite) for (const update of this.#tidied.splice(0)) this.#edit(update)
    this.canWrite = canWrite
    this.#isCaughtUp = true
    this.#leaveRoom ??= shareAwareness(
      this.awareness,
      openRoom<Shared>(this.#connection, async () => this.#address),
      this,
      (error) => this.emit('error', error),
    )
    void this.#follower.compactIfDue(this.#destroyed.signal)
    return true
  }

  #apply(updates: Uint8Array[]): void {
    this.#isApplying = true
    try {
      if (updates.length > 0) applyAll(this.doc, updates, this)
    } catch (error) {
      this.emit('error', error)
    }
    this.#isApplying = false
  }

  #wake(mayHaveRecovered: boolean): void {
    if (mayHaveRecovered && this.#loop.error) this.#loop.wake()
    else this.#loop.start()
  }

  #hangUp(): void {
    this.#isCaughtUp = false
    this.#leaveRoom?.()
    this.#leaveRoom = undefined
  }

  #reset(isDiscard: boolean): void {
    const message =
      'The host no longer has all that this document shows. Open it again, with a new Y.Doc'
    this.#end(new PearError(409, 'DocumentReset', message))
    this.emit('reset', { isDiscard })
  }

  /** Further typing would be saved nowhere, so the editor is told to take none. */
  #end(error: Error): void {
    this.#endError = error
    this.canWrite = false
    this.destroy()
  }

  #announce(): void {
    const { edits } = this.#engine
    const [wasSynced, oldStatus] = [this.synced, this.status]
    const isFailing = !this.#isWanted || (!this.#isCaughtUp && this.#loop.error)
    const sendingError = edits.errorOf(this.uri)
    this.status = isFailing ? 'disconnected' : this.#isCaughtUp ? 'connected' : 'connecting'
    this.synced = this.#isCaughtUp
    this.pending = edits.unsent(this.uri).length > 0
    this.error = this.#endError ?? this.#loop.error ?? sendingError
    const [refusal, oldRefusal] = [edits.refusalOf(this.uri), this.#refusal]
    const [summary, oldSummary] = [
      `${this.canWrite} ${this.pending} ${this.error}`,
      this.#announced,
    ]
    ;[this.#refusal, this.#announced] = [refusal, summary]
    if (this.status !== oldStatus) this.emit('status', { status: this.status })
    if (this.synced !== wasSynced)
      for (const name of ['synced', 'sync'] as const) this.emit(name, this.synced)
    if (refusal && refusal !== oldRefusal) this.emit('refused', refusal)
    if (summary !== oldSummary) this.emit('change')
  }
}

function onlyDeletes(update: Uint8Array): boolean {
  return Y.decodeUpdate(update).structs.length === 0
}

function isTooLarge({ length }: Uint8Array): boolean {
  return length > UPDATE_BYTES
}
