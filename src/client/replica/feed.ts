import { isPearError } from '../errors.js'
import { ownerIn } from '../keys.js'
import { pause, withDeadline } from '../timing.js'
import { SHORTEST_IDLE_POLL_MS, WAIT_MS } from '../tuning.js'
import type { Change, ChangePage } from '../types.js'
import { type LocalState, queueOf } from './local-state.js'
import type { Row } from './store.js'
import { type QueuedWrite, writeKey } from './writes.js'

type ListChanges = (
  cursor: string | undefined,
  waitMs: number,
  signal: AbortSignal,
) => Promise<ChangePage>

/** Brings the feed in, and takes writes off the queue once it is sure to hold them. */
export interface Feed {
  isCaughtUp?: boolean
  unreachable: string[]
  /** Answered writes to records that have no unanswered one on its way. */
  answered(): QueuedWrite[]
  poll(woken: AbortSignal, isAwaited: boolean): Promise<boolean>
}

export function createFeed(
  state: LocalState,
  listChanges: ListChanges,
  stopped: AbortSignal,
): Feed {
  let idleUntil = 0

  const ask = (
    cursor: string | undefined,
    waitMs: number,
    woken: AbortSignal,
  ): Promise<Partial<ChangePage>> =>
    // A connection can die without a word, as when a phone changes networks.
    withDeadline(waitMs + 30_000, waitMs ? woken : stopped, (signal) =>
      listChanges(cursor, waitMs, signal),
    ).catch((error) => {
      if (!isPearError(error, 'InvalidCursor') || !cursor) throw error
      const owners = new Set([...state.records.keys()].map(ownerIn))
      return { changes: [...owners].map((did) => ({ action: 'reset', did })), hasMore: true }
    })

  const feed: Feed = {
    unreachable: [],

    answered: () =>
      [...state.answered.values()].filter(
        ({ uri }) =>
          !feed.unreachable.includes(ownerIn(uri)) &&
          queueOf(state, uri).every((write) => !write.sentAt || write.outcome),
      ),

    async poll(woken, isAwaited) {
      const answered = new Set(feed.answered().map(writeKey))
      const waitMs = feed.isCaughtUp && !isAwaited && !answered.size ? WAIT_MS : 0
      if (waitMs) await pause(idleUntil - Date.now(), woken)
      if (waitMs && woken.aborted) return false
      const start = Date.now()
      const from = state.cursor
      let changes: Change[] = []
      let page: Partial<ChangePage> = { cursor: from }
      try {
        // A reset is held back until the puts after it have come, so that no record blinks.
        do {
          page = await ask(page.cursor, page.hasMore ? 0 : waitMs, woken)
          changes = changes.concat(page.changes!)
        } while (page.hasMore && changes.some(({ action }) => action === 'reset'))
      } catch (error) {
        if (waitMs && woken.aborted) return false
        feed.isCaughtUp = false
        throw error
      }

      const { cursor, hasMore, unreachable = [] } = page
      idleUntil = waitMs && !changes.length ? start + SHORTEST_IDLE_POLL_MS : 0
      let isOvertaken = false
      await state.change(() => {
        if ((isOvertaken = state.cursor !== from) || stopped.aborted) return undefined
        feed.isCaughtUp = !hasMore
        feed.unreachable = unreachable
        // Only a request that began after the answer is sure to have seen the write.
        const isSeen = (write: QueuedWrite): boolean =>
          !write.sentAt || answered.has(writeKey(write))
        const rows = feed
          .answered()
          .filter(({ uri }) => !hasMore && queueOf(state, uri).every(isSeen))
          .map((write): Row => [writeKey(write)])
        return cursor !== from || rows.length > 0 || state.error
          ? { changes, cursor, rows }
          : undefined
      })
      return !hasMore && !isOvertaken
    },
  }
  return feed
}
