// React Native and older browsers lack AbortSignal.any, AbortSignal.timeout and throwIfAborted.
import { PearError } from './errors.js'

const BACKOFF_MS = { first: 500, longest: 8000 }

/** Runs the work with a signal that aborts after `ms`, or when `outer` does. The work may `extend` its time. */
export async function withDeadline<T>(
  ms: number | undefined,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal, extend: (ms: number) => void) => Promise<T>,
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
    return await work(controller.signal, extend)
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', abort)
  }
}

/** Ends early if the signal aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted || ms <= 0) return resolve()
    const end = (): void => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', end)
      resolve()
    }
    const timer = setTimeout(end, ms)
    signal?.addEventListener('abort', end)
  })
}

/** How long to wait after this many failures in a row. */
export function backoffMs(failures: number, error?: unknown): number {
  const asked = error instanceof PearError ? 1000 * (error.retryAfterSeconds ?? 0) : 0
  const own = Math.min(BACKOFF_MS.first * 2 ** (failures - 1), BACKOFF_MS.longest)
  return Math.max(asked, own * (0.5 + Math.random() / 2))
}

/** Listens to a browser's events, where there are any. Returns a way to stop. */
export function onPageEvents(names: string[], listener: () => void): () => void {
  for (const name of names) globalThis.addEventListener?.(name, listener)
  return () => names.forEach((name) => globalThis.removeEventListener?.(name, listener))
}
