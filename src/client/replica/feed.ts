import { isPearError } from '../errors.js'
import { ownerIn } from '../keys.js'
import { pause, withDeadline } from '../timing.js'
import type { Change, ChangePage } from '../types.js'
import { LocalState } from './local-state.js'
import type { Row } from './store.js'
import { type QueuedWrite, writeKey } from './writes.js'

type ListChanges = (
  cursor: string | undefined,
  waitMs: number,
  signal: AbortSignal,
) => Promise<ChangePage>

const WAIT_MS = 25_000
const SHORTEST_IDLE_POLL_MS = 1000

/** Brings the feed in, and takes writes off the queue once it is sure to hold them. */
export class Feed {
  isCaughtUp = false
  unreachable: string[] = []
  #idleUntil = 0

  constructor(
    private readonly state: LocalState,
    private readonly listChanges: ListChanges,
    private readonly stopped: AbortSignal,
  ) {}

  /** Answered writes to records that have no unanswered one on its way. */
  answered(): QueuedWrite[] {
    const { state } = this
    const isClear = (uri: string): boolean =>
      state.queueOf(uri).every(({ sentAt, outcome }) => outcome || !sentAt)
    return [...state.answered.values()].filter(
      ({ uri }) => !this.unreachable.includes(ownerIn(uri)) && isClear(uri),
    )
  }

  async poll(woken: AbortSignal, isAwaited: boolean): Promise<boolean> {
    const { state } = this
    const answered = new Set(this.answered().map(writeKey))
    const waitMs = this.isCaughtUp && !isAwaited && answered.size === 0 ? WAIT_MS : 0
    if (waitMs) await pause(this.#idleUntil - Date.now(), woken)
    if (waitMs && woken.aborted) return false
    const start = Date.now()
    const from = state.cursor
    let changes: Change[] = []
    let page: Partial<ChangePage> = { cursor: from }
    try {
      // A reset is held back until the puts after it have come, so that no record blinks.
      do {
        page = await this.#ask(page.cursor, page.hasMore ? 0 : waitMs, woken)
        changes = changes.concat(page.changes!)
      } while (page.hasMore && changes.some(({ action }) => action === 'reset'))
    } catch (error) {
      if (waitMs && woken.aborted) return false
      this.isCaughtUp = false
      throw error
    }

    const { cursor, hasMore, unreachable = [] } = page
    this.#idleUntil = waitMs && changes.length === 0 ? start + SHORTEST_IDLE_POLL_MS : 0
    let isOvertaken = false
    await state.change(() => {
      if ((isOvertaken = state.cursor !== from) || this.stopped.aborted) return undefined
      this.isCaughtUp = !hasMore
      this.unreachable = unreachable
      // Only a request that began after the answer is sure to have seen the write.
      const isSeen = (write: QueuedWrite): boolean => !write.sentAt || answered.has(writeKey(write))
      const settled = hasMore
        ? []
        : this.answered().filter(({ uri }) => state.queueOf(uri).every(isSeen))
      const rows = settled.map((write): Row => [writeKey(write)])
      return cursor !== from || rows.length > 0 || state.error
        ? { changes, cursor, rows }
        : undefined
    })
    return !hasMore && !isOvertaken
  }

  #ask(
    cursor: string | undefined,
    waitMs: number,
    woken: AbortSignal,
  ): Promise<Partial<ChangePage>> {
    // A connection can die without a word, as when a phone changes networks.
    return withDeadline(waitMs + 30_000, waitMs ? woken : this.stopped, (signal) =>
      this.listChanges(cursor, waitMs, signal),
    ).catch((error) => {
      if (!isPearError(error, 'InvalidCursor') || !cursor) throw error
      const owners = new Set([...this.state.records.keys()].map(ownerIn))
      return { changes: [...owners].map((did) => ({ action: 'reset', did })), hasMore: true }
    })
  }
}
