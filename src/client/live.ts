import { type Connection, onNews } from './connection.js'
import { createLoop } from './loop.js'
import { pause } from './timing.js'

/** A value that is kept up to date while anyone subscribes. */
export interface Live<T> {
  /** The same object until it changes. Undefined before the first answer, and once access is lost. */
  current?: T
  /** Why the last request failed. */
  error?: unknown
  /** Tells of each new value or error. Returns a way to stop. */
  readonly subscribe: (listener: (current?: T) => void) => () => void
}

/** Looks once, and gives how long to wait before the next look. `show` takes each value on the way. */
type Look<T> = (
  show: (value: T | undefined) => void,
  signal: AbortSignal,
  last?: T,
) => Promise<number>

export function createLive<T>(connection: Connection, look: Look<T>): Live<T> {
  const listeners = new Set<(current?: T) => void>()
  let unlisten: () => void

  const set = (value?: T, error?: unknown): void => {
    const isSame = JSON.stringify(value) === JSON.stringify(live.current)
    if (isSame && String(error) === String(live.error)) return
    if (!isSame) live.current = value
    live.error = error
    for (const listener of listeners) queueMicrotask(() => listener(live.current))
  }

  const loop = createLoop(
    async (signal) => {
      const show = (value?: T): void => void (signal.aborted || set(value, live.error))
      const ms = await look(show, signal, live.error ? undefined : live.current).catch((error) => {
        if (!signal.aborted) set(live.current, error)
        throw error
      })
      set(live.current)
      await pause(ms, signal)
      return true
    },
    () => listeners.size > 0,
  )

  const live: Live<T> = {
    subscribe(listener) {
      unlisten = onNews(connection, ['online', 'focus'], loop.wake)
      listeners.add(listener)
      void loop.start()
      return () => {
        listeners.delete(listener)
        if (listeners.size > 0) return
        unlisten()
        loop.wake()
      }
    },
  }
  return live
}
