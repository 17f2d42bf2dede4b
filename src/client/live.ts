import { onClearing } from './clearing.js'
import { type Connection, onEvents } from './connection.js'
import { Loop } from './loop.js'
import { pause } from './timing.js'

/** A value that is kept up to date while anyone subscribes. */
export interface Live<T> {
  /** The same object until it changes. Undefined before the first answer, and once access is lost. */
  current?: T
  /** Why the last request failed, or why the value is incomplete here or on other devices. */
  error?: unknown
  /** Tells of each new value or error. Returns a way to stop. */
  readonly subscribe: (listener: (current?: T) => void) => () => void
}

/** Looks once, and gives how long to wait before the next look, or a way to wait. `show` takes each value on the way, and what it lacks. */
type Look<T> = (
  show: (value: T | undefined, flaw?: unknown) => void,
  signal: AbortSignal,
  last?: T,
) => Promise<number | (() => Promise<void>)>

export function createLive<T>(connection: Connection, look: Look<T>): Live<T> {
  const listeners = new Set<(current?: T) => void>()
  let unlisten: (() => void)[] | undefined

  const set = (value?: T, error?: unknown): void => {
    const isSame = JSON.stringify(value) === JSON.stringify(live.current)
    if (isSame && String(error) === String(live.error)) return
    if (!isSame) live.current = value
    live.error = error
    for (const listener of listeners) queueMicrotask(() => listener(live.current))
  }

  const loop = new Loop(
    async (signal) => {
      let flaw: unknown
      const show = (value?: T, itsFlaw?: unknown): void => {
        flaw = itsFlaw
        if (!signal.aborted) set(value, flaw ?? live.error)
      }
      const wait = await look(show, signal, live.error ? undefined : live.current).catch(
        (error) => {
          if (!signal.aborted) set(live.current, error)
          throw error
        },
      )
      if (!signal.aborted) set(live.current, flaw)
      await (typeof wait === 'number' ? pause(wait, signal) : wait())
      return true
    },
    () => listeners.size > 0,
  )

  const wake = (): void => loop.wake()

  const stop = (isCleared: boolean): void => {
    if (isCleared) set(undefined)
    listeners.clear()
    unlisten?.forEach((one) => one())
    unlisten = undefined
    connection.listeners.delete(wake)
    connection.stopListeners.delete(stop)
    wake()
  }

  const live: Live<T> = {
    subscribe(listener) {
      unlisten ??= [
        onEvents(['online', 'focus'], wake),
        onClearing(connection, connection.pds.agent.did, () => stop(true)),
      ]
      connection.listeners.add(wake)
      connection.stopListeners.add(stop)
      listeners.add(listener)
      loop.start()
      return () => {
        listeners.delete(listener)
        if (listeners.size === 0) stop(false)
      }
    },
  }
  return live
}
