import { ownerIn } from '../keys.js'
import { Loop } from '../loop.js'
import { SLOW_READ_MS } from '../tuning.js'
import type { SyncContext } from './context.js'
import { stoppedError } from './drafts.js'

/**
 * A loop that reads from the network for one feed. It knows which acknowledged writes it has
 * seen: only a read that began after a write's answer is sure to hold that write.
 */
export abstract class Reader {
  readonly loop: Loop
  isCaughtUp = false
  /** The owners for whom its last read had no answer. */
  unreachable: string[] = []
  protected isStopped = false
  #seen = new Set<string>()
  /** Those that the read under way will have seen. Undefined while it waits for news. */
  #seeing?: Set<string>
  #isHurried = false
  #isWaiting = false
  #isSlow = false

  constructor(
    protected readonly collection: string,
    protected readonly context: SyncContext,
  ) {
    const isWanted = (): boolean => context.isActive() && !this.isStopped
    this.loop = new Loop(
      (woken, isAwaited) => this.#step(woken, isAwaited),
      isWanted,
      context.onStep,
    )
  }

  /** Resolves to whether it has caught up. With `mayWait` it waits for news first, until `woken` aborts. */
  protected abstract read(mayWait: boolean, woken: AbortSignal): Promise<boolean>

  hasSeen(write: string): boolean {
    return this.#seen.has(write)
  }

  reaches(owner: string): boolean {
    return !this.loop.error && !this.#isSlow && !this.unreachable.includes(owner)
  }

  /** Makes the next read begin now, unless it is backing off, or is about to see that write anyway. */
  hurry(write?: string): void {
    if (write !== undefined && this.#seeing?.has(write)) return
    this.#isHurried = true
    if (this.#isWaiting) this.loop.wake()
  }

  /** As another tab takes over, or this one does. */
  restart(): void {
    this.isCaughtUp = false
    this.loop.wake()
  }

  stop(): void {
    this.isStopped = true
    this.loop.wake()
  }

  async sync(): Promise<void> {
    while (!(await this.loop.next()));
  }

  /** For a wait on other feeds. While that is slow, the feed is not `live`, and no write waits for it. */
  protected async timed<T>(work: Promise<T>): Promise<T> {
    const timer = setTimeout(() => {
      this.#isSlow = true
      this.isCaughtUp = false
      this.context.onStep()
    }, SLOW_READ_MS)
    try {
      return await work
    } finally {
      clearTimeout(timer)
      this.#isSlow = false
    }
  }

  async #step(woken: AbortSignal, isAwaited: boolean): Promise<boolean> {
    const { state, stopped } = this.context
    if (stopped.aborted) throw stoppedError()
    if (this.isStopped) return true
    this.#isWaiting = this.isCaughtUp && !isAwaited && !this.#isHurried
    this.#isHurried = false
    const applied = this.#isWaiting ? [] : state.queue.applied(this.collection)
    this.#seeing = this.#isWaiting ? undefined : new Set(applied.map(({ key }) => key))
    try {
      const isDone = await this.read(this.#isWaiting, woken)
      if (isDone && this.#seeing) {
        const reached = applied.filter(
          ({ intent }) => !this.unreachable.includes(ownerIn(intent.uri)),
        )
        this.#seen = new Set(reached.map(({ key }) => key))
      }
      return isDone
    } catch (error) {
      if (this.#isWaiting && woken.aborted) return false
      this.isCaughtUp = false
      throw error
    } finally {
      this.#seeing = undefined
      this.#isWaiting = false
    }
  }
}
