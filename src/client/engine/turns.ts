import { pause, takingTurns } from '../timing.js'
import { SHORTEST_IDLE_POLL_MS } from '../tuning.js'

/** The sources of one name all wake for a transaction, and the first does the work for the rest. */
export class Turns {
  readonly #inTurn = takingTurns()
  #resting?: Promise<void>

  constructor(private readonly stopped: AbortSignal) {}

  /**
   * Resolves to whether the work was done. If it was not, all rest for a moment, and those in line give up
   * without a try: each would read every feed again, and meet the same failure.
   */
  async take(work: () => Promise<boolean>): Promise<boolean> {
    let isDone = false
    await this.#inTurn(async () => {
      if (this.#resting) return
      try {
        isDone = await work()
      } finally {
        if (!isDone) this.#resting = this.#rest()
      }
    })
    if (!isDone) await this.#resting
    return isDone
  }

  async #rest(): Promise<void> {
    await pause(SHORTEST_IDLE_POLL_MS, this.stopped)
    this.#resting = undefined
  }
}
