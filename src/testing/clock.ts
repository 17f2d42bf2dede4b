import type { Clock } from '../index.js'

/** A clock that runs as its base does, and that a test can move ahead of it. */
export class TestClock implements Clock {
  #aheadMs = 0

  constructor(private readonly base: Clock = Date) {}

  now(): number {
    return this.base.now() + this.#aheadMs
  }

  /** Moves the time forward. It never goes back, so anything else throws a `RangeError`. */
  advance(ms: number): void {
    if (!Number.isSafeInteger(ms) || ms < 0)
      throw new RangeError(`A clock advances by a whole number of milliseconds from 0, not ${ms}`)
    this.#aheadMs += ms
  }
}
