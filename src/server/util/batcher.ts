import { setTimeout as sleep } from 'node:timers/promises'

interface Waiting<Item, Result> {
  item: Item
  resolve(result: Result): void
  reject(error: unknown): void
}

const LONGEST_HOLD_MS = 30

/**
 * Sends together what is asked for under one key at about the same time. An item never joins a
 * batch that has left, so each answer is from after its question.
 */
export class Batcher<Item, Result> {
  readonly #waiting = new Map<string, Waiting<Item, Result>[]>()
  readonly #inFlight = new Map<string, Promise<void>>()

  /** `send` gives one result for each item, in order. */
  constructor(private readonly send: (key: string, items: Item[]) => Promise<Result>[]) {}

  add(key: string, item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      const batch = this.#waiting.get(key)
      if (batch) return void batch.push({ item, resolve, reject })
      this.#waiting.set(key, [{ item, resolve, reject }])
      // Stragglers from one burst gather behind the batch before, but never wait long for a slow host.
      const earlier = this.#inFlight.get(key)
      const previous = earlier ? Promise.race([earlier, sleep(LONGEST_HOLD_MS)]) : Promise.resolve()
      void previous.then(() => setImmediate(() => this.#flush(key)))
    })
  }

  #flush(key: string): void {
    const batch = this.#waiting.get(key)!
    this.#waiting.delete(key)
    const results = Promise.resolve().then(() =>
      this.send(
        key,
        batch.map(({ item }) => item),
      ),
    )
    const answered = batch.map(({ resolve, reject }, index) =>
      results.then((all) => all[index]!).then(resolve, reject),
    )
    const flight: Promise<void> = Promise.all(answered).then(() => {
      if (this.#inFlight.get(key) === flight) this.#inFlight.delete(key)
    })
    this.#inFlight.set(key, flight)
  }
}
