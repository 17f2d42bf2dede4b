/** Lets a few hold a turn at once. The rest wait in order. */
export class Semaphore {
  readonly #waiting: (() => void)[] = []

  constructor(private free: number) {}

  async acquire(): Promise<void> {
    if (this.free > 0) this.free--
    else await new Promise<void>((resolve) => this.#waiting.push(resolve))
  }

  release(): void {
    const next = this.#waiting.shift()
    if (next) next()
    else this.free++
  }
}
