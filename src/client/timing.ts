// React Native and older browsers lack AbortSignal.any, AbortSignal.timeout and throwIfAborted.
import type { PearError } from './errors.js'
import { FIRST_BACKOFF_MS, LONGEST_BACKOFF_MS, LONGEST_RETRY_AFTER_MS } from './tuning.js'

/**
 * Runs the work with a signal that aborts after `ms`, when `outer` does, or when the work calls `abort`.
 * The work may `extend` its time.
 */
export async function withDeadline<T>(
  ms: number | undefined,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal, extend: (ms: number) => void, abort: () => void) => Promise<T>,
): Promise<T> {
  const controller = new AbortController()
  const abort = (): void => controller.abort()
  let timer: ReturnType<typeof setTimeout> | undefined
  const extend = (more?: number): void => {
    clearTimeout(timer)
    if (ms) timer = setTimeout(abort, more)
  }
  extend(ms)
  if (outer?.aborted) abort()
  outer?.addEventListener('abort', abort)
  try {
    return await work(controller.signal, extend, abort)
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', abort)
  }
}

/** Rejects as soon as the signal aborts, whether or not the work heeds it. */
export function unlessAborted<T>(signal: AbortSignal, work: T | Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason ?? abandoned())
    if (signal.aborted) giveUp()
    signal.addEventListener('abort', giveUp)
    Promise.resolve(work).then(resolve, reject)
  })
}

export function abandoned(): Error {
  return Object.assign(new Error('The call was given up'), { name: 'AbortError' })
}

/** Ends early if the signal aborts. */
export async function pause(ms: number, outer?: AbortSignal): Promise<void> {
  if (ms > 0 && !outer?.aborted)
    await withDeadline(
      ms,
      outer,
      (signal) => new Promise((resolve) => signal.addEventListener('abort', resolve)),
    )
}

/** Waits for the work, but no longer than `ms`. The work goes on, and its failure is ignored. */
export function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  return withDeadline(undefined, undefined, (signal, _, abort) => {
    work.then(abort, abort)
    return pause(ms, signal)
  })
}

/** How long to wait after this many failures in a row. */
export function backoffMs(
  failures: number,
  error?: unknown,
  longestMs = LONGEST_BACKOFF_MS,
): number {
  const own = Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), longestMs)
  return Math.max(retryAfterMs(error), own * (0.5 + Math.random() / 2))
}

/** How long the host has asked to be left alone, if at all. */
export function retryAfterMs(error: unknown): number {
  return Math.min(1000 * ((error as PearError)?.retryAfterSeconds ?? 0), LONGEST_RETRY_AFTER_MS)
}

/** Runs the work after all that it was given earlier. */
export type InTurn = <T>(work: () => T | Promise<T>) => Promise<T>

export function takingTurns(): InTurn {
  let last: Promise<unknown> = Promise.resolve()
  return (work) => {
    const result = last.then(work)
    last = result.catch(() => undefined)
    return result
  }
}
