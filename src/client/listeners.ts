/** Calls listeners at once and in order. One that throws stops neither the others nor the caller. */
export class Listeners<Args extends unknown[] = []> {
  readonly #listeners = new Set<(...args: Args) => void>()
  readonly #untold: Args[] = []

  get size(): number {
    return this.#listeners.size
  }

  /** Returns a way to remove it. */
  add(listener: (...args: Args) => void): () => void {
    this.#listeners.add(listener)
    return () => void this.#listeners.delete(listener)
  }

  copy(): Listeners<Args> {
    const copy = new Listeners<Args>()
    for (const listener of this.#listeners) copy.add(listener)
    return copy
  }

  /** What a listener causes is told after all have heard what came before. */
  tell(...args: Args): void {
    if (this.#untold.push(args) > 1) return
    for (const next of this.#untold) {
      for (const listener of [...this.#listeners]) {
        try {
          if (this.#listeners.has(listener)) listener(...next)
        } catch (error) {
          queueMicrotask(() => {
            throw error
          })
        }
      }
    }
    this.#untold.length = 0
  }
}
