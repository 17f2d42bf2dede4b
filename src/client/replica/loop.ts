import { backoffMs, pause } from '../timing.js'

/** Repeats a request while there is a use for it, and backs off after a failure. */
export class Loop {
  /** Why the last step failed. */
  error?: unknown
  #waiters: ((step: Promise<boolean>) => void)[] = []
  #interrupt?: AbortController

  /** `step` resolves to whether it has caught up. Its signal aborts when it should not go on waiting. */
  constructor(
    private readonly step: (woken: AbortSignal, isAwaited: boolean) => Promise<boolean>,
    private readonly isWanted: () => boolean,
    private readonly onStep: () => void,
  ) {}

  /** The result of the next step to begin. */
  next(): Promise<boolean> {
    return new Promise((resolve) => {
      this.#waiters.push(resolve)
      this.wake()
    })
  }

  wake(): void {
    this.#interrupt?.abort()
    void this.start()
  }

  /** Unlike `wake`, it cuts no pause short. */
  async start(): Promise<void> {
    if (this.#interrupt) return
    for (let failures = 0; this.#waiters.length > 0 || this.isWanted();) {
      const { signal } = (this.#interrupt = new AbortController())
      const waiters = this.#waiters.splice(0)
      const step = this.step(signal, waiters.length > 0)
      this.error = await step.then(
        () => undefined,
        (error) => error,
      )
      failures = this.error ? failures + 1 : 0
      this.onStep()
      for (const resolve of waiters) resolve(step)
      if (failures > 0 && this.isWanted()) await pause(backoffMs(failures, this.error), signal)
    }
    this.#interrupt = undefined
  }
}
