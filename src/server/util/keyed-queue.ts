/** Runs the tasks of one key one at a time, in the order in which they came. */
export class KeyedQueue {
  readonly #tails = new Map<string, Promise<unknown>>()

  /** The task waits for those before it under any of its keys. It takes them all at once, so none deadlocks. */
  run<T>(keys: string[], task: () => Promise<T>): Promise<T> {
    const result = Promise.all(keys.map((key) => this.#tails.get(key))).then(task)
    const forget = (): void => {
      for (const key of keys) if (this.#tails.get(key) === tail) this.#tails.delete(key)
    }
    const tail = result.then(forget, forget)
    for (const key of keys) this.#tails.set(key, tail)
    return result
  }
}
