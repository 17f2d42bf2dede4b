import type { Engine } from '../engine/engine.js'
import { fileIn, mapBlobs } from '../engine/files.js'
import type { Rejected } from '../engine/writes.js'
import { PearError } from '../errors.js'
import { Listeners } from '../listeners.js'
import type { Rejection, Writable } from './types.js'

/** One collection's refused writes, as the app sees them. */
export class Rejections<T> {
  /** The same array until something changes. */
  current: Rejection<T>[] = []
  readonly #listeners = new Listeners<[Rejection<T>]>()
  #byKey = new Map<string, Rejection<T>>()
  #isTaking = false
  #isStopped = false

  constructor(
    private readonly engine: Engine,
    private readonly collection: string,
  ) {}

  listen(listener: (rejection: Rejection<T>) => void): () => void {
    const remove = this.#listeners.add(listener)
    this.refresh()
    return remove
  }

  refresh(): void {
    const writes = this.#stored()
    if (writes.length !== this.#byKey.size || writes.some(({ key }) => !this.#byKey.has(key))) {
      this.#byKey = new Map(
        writes.map((one) => [one.key, this.#byKey.get(one.key) ?? this.#shown(one)]),
      )
      this.current = [...this.#byKey.values()]
    }
    if (writes.length > 0 && this.#listeners.size > 0 && !this.#isTaking) void this.#handOver()
  }

  stop(): void {
    this.#isStopped = true
  }

  #stored(): Rejected[] {
    return this.engine.state.queue.rejected(this.collection)
  }

  async #handOver(): Promise<void> {
    this.#isTaking = true
    const isHeard = (): boolean => this.#listeners.size > 0 && !this.#isStopped
    // They go to those who listened when they were taken, even if one stops listening meanwhile.
    let listeners = new Listeners<[Rejection<T>]>()
    const taken = await this.engine.takeRejections(() => {
      listeners = this.#listeners.copy()
      return isHeard() ? this.#stored() : []
    })
    this.#isTaking = false
    for (const write of taken) listeners.tell(this.#shown(write))
    if (taken.length > 0) this.refresh()
  }

  #shown({ key, intent, refusal }: Rejected): Rejection<T> {
    const { uri, action, clique = intent.place, value, patch } = intent
    const isThis = (write: Rejected): boolean => write.key === key
    return {
      uri,
      action,
      ...(clique && { clique }),
      error: new PearError(refusal.status, refusal.error, refusal.message),
      ...mapBlobs({ value: value as Writable<T>, patch }, (cid) => fileIn(intent, cid)),
      dismiss: async () =>
        void (await this.engine.takeRejections(() => this.#stored().filter(isThis))),
    }
  }
}
