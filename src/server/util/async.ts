import { setImmediate } from 'node:timers/promises'

/** Lets other requests run. SQLite's promises settle at once, so a loop over them never does. */
export function breathe(): Promise<void> {
  return setImmediate()
}

/** Returns a function to await in a long loop. It yields only once a few milliseconds are used. */
export function pacer(): () => Promise<void> | undefined {
  let start = performance.now()
  return () => {
    if (performance.now() - start < 5) return undefined
    return breathe().then(() => void (start = performance.now()))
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

/** Runs the work with a signal that aborts after `ms`, or when `outer` does. */
export async function withDeadline<T>(
  ms: number,
  work: (signal: AbortSignal) => Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  const controller = new AbortController()
  const abort = (): void => controller.abort()
  const timer = setTimeout(abort, ms)
  if (outer?.aborted) abort()
  outer?.addEventListener('abort', abort)
  try {
    return await abortable(work(controller.signal), controller.signal)
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', abort)
  }
}

export function chunked<T>(items: T[], size: number): T[][] {
  const count = Math.ceil(items.length / size)
  return Array.from({ length: count }, (_, i) => items.slice(i * size, (i + 1) * size))
}
