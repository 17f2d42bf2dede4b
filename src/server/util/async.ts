import { setImmediate } from 'node:timers/promises'

/** Lets other requests run. SQLite's promises settle at once, so a loop over them never does. */
export function yieldToEventLoop(): Promise<void> {
  return setImmediate()
}

let nextTurn: Promise<void> | undefined

/** All who wait for it go on in step, so each stage of their work runs for them all while it is in the processor's cache. */
export function yieldTogether(): Promise<void> {
  return (nextTurn ??= setImmediate().then(() => (nextTurn = undefined)))
}

/** Returns a function to await in a long loop. It yields only once a few milliseconds are used. */
export function pacer(): () => Promise<void> | undefined {
  let start = performance.now()
  return () => {
    if (performance.now() - start < 5) return undefined
    return yieldToEventLoop().then(() => void (start = performance.now()))
  }
}

/** Stops waiting for work that cannot itself be aborted. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason)
    if (signal.aborted) onAbort()
    signal.addEventListener('abort', onAbort, { once: true })
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort))
  })
}

/** Runs the work with a signal that aborts after `ms`, or when `outer` does. The work may `extend` its time. */
export async function withDeadline<T>(
  ms: number,
  work: (signal: AbortSignal, extend: (ms: number) => void) => Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  const controller = new AbortController()
  const abort = (): void => controller.abort()
  let timer = setTimeout(abort, ms)
  const extend = (moreMs: number): void => {
    clearTimeout(timer)
    if (!controller.signal.aborted) timer = setTimeout(abort, moreMs)
  }
  if (outer?.aborted) abort()
  outer?.addEventListener('abort', abort)
  try {
    return await abortable(work(controller.signal, extend), controller.signal)
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', abort)
  }
}

export function chunked<T>(items: T[], size: number): T[][] {
  const count = Math.ceil(items.length / size)
  return Array.from({ length: count }, (_, i) => items.slice(i * size, (i + 1) * size))
}

/** The next multiple of `periodMs` on the clock. Retries that wait for it fall together, and share a batch. */
export function nextTick(periodMs: number): number {
  return (Math.floor(Date.now() / periodMs) + 1) * periodMs
}

/** Splits into runs of at most `count` items and about `bytes` bytes. */
export function chunkedBySize<T>(
  items: T[],
  count: number,
  bytes: number,
  sizeOf: (item: T) => number,
): T[][] {
  const runs: T[][] = []
  let size = Infinity
  for (const item of items) {
    if ((size += sizeOf(item)) > bytes || runs.at(-1)!.length === count) {
      runs.push([])
      size = sizeOf(item)
    }
    runs.at(-1)!.push(item)
  }
  return runs
}
