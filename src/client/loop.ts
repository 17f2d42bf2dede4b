import { backoffMs, pause } from './timing.js'

/** Repeats a request while there is a use for it, and backs off after a failure. */
export interface Loop {
  /** Why the last step failed. */
  error?: unknown
  /** The result of the next step to begin. */
  next(): Promise<boolean>
  wake(): void
  /** Unlike `wake`, it cuts no pause short. */
  start(): Promise<void>
}

/** `step` resolves to whether it has caught up. Its signal aborts when it should not go on waiting. */
export function createLoop(
  step: (woken: AbortSignal, isAwaited: boolean) => Promise<boolean>,
  isWanted: () => boolean,
  onStep?: () => void,
): Loop {
  const waiting: ((step: Promise<boolean>) => void)[] = []
  let interrupt: AbortController | undefined
  const loop: Loop = {
    next: () =>
      new Promise((resolve) => {
        waiting.push(resolve)
        loop.wake()
      }),

    wake() {
      interrupt?.abort()
      void loop.start()
    },

    async start() {
      if (interrupt) return
      for (let failures = 0; waiting.length > 0 || isWanted();) {
        const { signal } = (interrupt = new AbortController())
        const waiters = waiting.splice(0)
        const result = step(signal, waiters.length > 0)
        loop.error = await result.then(
          () => undefined,
          (error) => error,
        )
        failures = loop.error ? failures + 1 : 0
        onStep?.()
        for (const resolve of waiters) resolve(result)
        if (failures && isWanted()) await pause(backoffMs(failures, loop.error), signal)
      }
      interrupt = undefined
    },
  }
  return loop
}
