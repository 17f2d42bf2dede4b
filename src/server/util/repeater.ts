/** Runs a background task again and again, never twice at once. */
export class Repeater {
  readonly #stop = new AbortController()
  #timer?: NodeJS.Timeout
  #running?: Promise<void>
  #isWanted = false

  constructor(
    private readonly task: (stopped: AbortSignal) => Promise<void>,
    private readonly pauseMs: number,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Runs the task now, or straight after the run in progress. Resolves when it is idle again. */
  run(): Promise<void> {
    this.#isWanted = true
    return (this.#running ??= Promise.resolve().then(() => this.#loop()))
  }

  async stop(): Promise<void> {
    this.#stop.abort()
    clearTimeout(this.#timer)
    await this.#running
  }

  async #loop(): Promise<void> {
    const { signal } = this.#stop
    clearTimeout(this.#timer)
    while (this.#isWanted && !signal.aborted) {
      this.#isWanted = false
      await this.task(signal).catch((error) => signal.aborted || this.onError(error))
    }
    this.#running = undefined
    if (!signal.aborted) this.#timer = setTimeout(() => this.run(), this.pauseMs).unref()
  }
}
