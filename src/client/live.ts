import type { Memory } from './memory.js'
import { backoffMs, onPageEvents, pause } from './timing.js'

/** Looks once, and gives how long to wait before the next look. `show` takes each value on the way. */
type Look<T> = (
  show: (value: T | undefined) => void,
  signal: AbortSignal,
  last?: T,
) => Promise<number>

/** A value that is kept up to date while anyone subscribes. */
export class Live<T> {
  /** The same object until it changes. Undefined before the first answer, and once access is lost. */
  current?: T
  /** Why the last request failed. */
  error?: unknown

  readonly #listeners = new Set<(current?: T) => void>()
  #stop?: () => void

  constructor(
    private readonly look: Look<T>,
    private readonly memory: Memory,
  ) {}

  /** Tells of each new value or error. Returns a way to stop. */
  readonly subscribe = (listener: (current?: T) => void): (() => void) => {
    this.#listeners.add(listener)
    if (!this.#stop) void this.#run()
    return () => {
      this.#listeners.delete(listener)
      if (this.#listeners.size === 0) this.#stop?.()
    }
  }

  async #run(): Promise<void> {
    let interrupt = new AbortController()
    const wake = (): void => interrupt.abort()
    const unlisten = onPageEvents(['online', 'focus'], wake)
    const stop = (this.#stop = (): void => {
      this.#stop = undefined
      this.memory.listeners.delete(wake)
      unlisten()
      wake()
    })
    this.memory.listeners.add(wake)
    for (let failures = 0; this.#stop === stop;) {
      const { signal } = (interrupt = new AbortController())
      const show = (value?: T): void => void (signal.aborted || this.#set(value, this.error))
      try {
        const ms = await this.look(show, signal, this.error ? undefined : this.current)
        failures = 0
        this.#set(this.current)
        await pause(ms, signal)
      } catch (error) {
        if (!signal.aborted) this.#set(this.current, error)
        await pause(backoffMs(++failures, error), signal)
      }
    }
  }

  #set(value?: T, error?: unknown): void {
    const isSame = JSON.stringify(value) === JSON.stringify(this.current)
    if (isSame && String(error) === String(this.error)) return
    if (!isSame) this.current = value
    this.error = error
    for (const listener of this.#listeners) queueMicrotask(() => listener(this.current))
  }
}
