import { backoffMs, pause } from './timing.js'

/** Resolves to whether it has caught up. `woken` aborts when it should not go on waiting. */
type Step = (woken: AbortSignal, isAwaited: boolean) => Promise<boolean>

/** Repeats a step while there is a use for it, and backs off after a failure. */
export class Loop {
  /** Why the last step failed, and when the next is due. */
  error?: unknown
  retryAt?: number
  readonly #waiting: ((step: Promise<boolean>) => void)[] = []
  #interrupt?: AbortController

  constructor(
    private readonly step: Step,
    private readonly isWanted: () => boolean,
    private readonly onStep?: () => void,
  ) {}

  get isRunning(): boolean {
    return !!this.#interrupt
  }

  /** The result of the next step to begin. */
  next(): Promise<boolean> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve)
      this.wake()
    })
  }

  wake(): void {
    this.#interrupt?.abort()
    this.start()
  }

  /** Unlike `wake`, it cuts no pause short. */
  start(): void {
    if (!this.#interrupt) void this.#run()
  }

  /** For when the work that failed is gone, so that the next is not taken to fail too. */
  forgetError(): void {
    this.error = this.retryAt = undefined
  }

  async #run(): Promise<void> {
    for (let failures = 0; this.#waiting.length > 0 || this.isWanted();) {
      const { signal } = (this.#interrupt = new AbortController())
      const waiters = this.#waiting.splice(0)
      const result = this.step(signal, waiters.length > 0)
      this.error = await result.then(
        () => undefined,
        (error) => error ?? new Error('The step failed'),
      )
      failures = this.error ? failures + 1 : 0
      const restMs = failures && backoffMs(failures, this.error)
      this.retryAt = restMs ? Math.round(Date.now() + restMs) : undefined
      this.onStep?.()
      for (const resolve of waiters) resolve(result)
      if (this.isWanted()) await pause(restMs, signal)
    }
    this.#interrupt = undefined
  }
}
