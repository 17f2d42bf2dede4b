import * as calls from '../../../codegen/calls.js'
import type { Methods } from '../../../codegen/plain.js'
import type { Connection } from '../connection.js'
import { upstreamFailure } from '../errors.js'
import { parseUri } from '../keys.js'
import { type LiveRequest, heldCall, liveCall, restIn } from '../live-calls.js'
import { pause } from '../timing.js'
import { ANSWER_MS, PUSH_TIMEOUT_MS } from '../tuning.js'
import { fromBase64, toBase64 } from '../values.js'
import { Log } from './log.js'

type Page = Methods['document.listUpdates']['output']

export interface Read {
  /** What is new, and sound. */
  updates: Uint8Array[]
  /** They are the whole document, and may lack what came before. */
  isFromStart: boolean
}

/** A document is compacted once the updates after its snapshot are this many, or hold this many bytes. */
const LEAST_TAIL = { count: 100, bytes: 20_000 }
/** In a large document they may be more, so that a keystroke costs at most this much of a snapshot. */
const SNAPSHOT_BYTES_PER_UPDATE = 1000

/** Of 1,000 updates or 400 kB each. */
const MOST_PAGES = 1000

/** Keeps a log equal to the host's, and compacts the host's when it has grown. */
export class Follower {
  log = new Log()
  canWrite?: boolean
  #cursor?: string
  #restUntil = 0
  #tail = { count: 0, bytes: 0 }
  #snapshotBytes = 0
  /** Grows after each failure. It starts at random, so that writers seldom compact at once. */
  #patience = 1 + Math.random() / 2
  #isCompacting = false

  constructor(
    private readonly connection: Connection,
    private readonly did: string,
    private readonly address: () => string,
  ) {}

  /** So that the next read starts anew. */
  forget(): void {
    this.#cursor = this.canWrite = undefined
    this.log = new Log()
  }

  /** Reads up to now, and takes nothing unless it gets that far. With `mayWait` it waits for news. */
  async read(
    mayWait: boolean,
    signal: AbortSignal,
    onStart: () => void,
  ): Promise<Read | undefined> {
    await pause(this.#restUntil - Date.now(), signal)
    const start = Date.now()
    const pages: Page[] = []
    for (let cursor = this.#cursor, hasMore = true, asked = 0; hasMore; asked++) {
      if (asked > MOST_PAGES) throw upstreamFailure('The document is too large to open')
      if (!cursor) onStart()
      const ask = mayWait && cursor && pages.length === 0 ? heldCall : liveCall
      const page: Page | undefined = await ask(
        this.connection,
        calls.listUpdates,
        this.#request('params', { cursor }, signal),
      )
      if (!page || signal.aborted) return undefined
      if (page.hasMore && page.updates.length === 0)
        throw upstreamFailure('The host promises updates, and sends none')
      // Read again, so that the caller can note what it holds first.
      const isLate: boolean = !!page.isFromStart && !!cursor
      if (isLate) pages.length = 0
      else pages.push(page)
      cursor = isLate ? undefined : page.cursor
      hasMore = isLate || page.hasMore
    }
    this.#restUntil = start + restIn(pages[pages.length - 1]!)
    return this.#take(pages)
  }

  /** It never rejects: a compaction that fails leaves the document as it was. */
  async compactIfDue(signal: AbortSignal): Promise<void> {
    const { count, bytes } = this.#tail
    const fullness = Math.max(
      count / Math.max(LEAST_TAIL.count, this.#snapshotBytes / SNAPSHOT_BYTES_PER_UPDATE),
      count > 1 ? bytes / Math.max(LEAST_TAIL.bytes, this.#snapshotBytes / 2) : 0,
    )
    if (!this.canWrite || this.#isCompacting || fullness < this.#patience) return
    this.#isCompacting = true
    try {
      const snapshot = this.log.snapshot()
      if (!snapshot) throw new RangeError('The document has no snapshot that can be sent')
      this.#snapshotBytes = snapshot.length
      const fields = { cursor: this.#cursor, snapshot: toBase64(snapshot) }
      await liveCall(this.connection, calls.compactDocument, this.#request('json', fields, signal))
      this.#tail = { count: 0, bytes: 0 }
    } catch {
      this.#patience = 2 * fullness
    }
    this.#isCompacting = false
  }

  #take(pages: Page[]): Read {
    const isFromStart = !!pages[0]!.isFromStart
    if (isFromStart) this.log = new Log()
    const updates = pages.flatMap((page) => {
      const decoded = page.updates.map(fromBase64)
      const bytes = decoded.reduce((sum, { length }) => sum + length, 0)
      const snapshotBytes = page.hasSnapshot ? decoded[0]!.length : 0
      // Someone has compacted.
      if (page.tail < this.#tail.count || page.isFromStart || page.hasSnapshot) {
        this.#snapshotBytes = snapshotBytes || this.#snapshotBytes
        this.#tail.bytes = 0
        this.#patience = 1 + Math.random() / 2
      }
      this.#tail = { count: page.tail, bytes: this.#tail.bytes + bytes - snapshotBytes }
      this.#cursor = page.cursor
      this.canWrite = !!page.canWrite
      return decoded
    })
    return { updates: this.log.add(updates), isFromStart }
  }

  #request(place: 'params' | 'json', fields: object, signal: AbortSignal): LiveRequest {
    const { owner, ...key } = parseUri(this.address())
    const timeoutMs = place === 'json' ? PUSH_TIMEOUT_MS : ANSWER_MS
    return {
      owner,
      as: this.did,
      needs: 'documents',
      signal,
      timeoutMs,
      [place]: { repo: owner, ...key, ...fields },
    }
  }
}
