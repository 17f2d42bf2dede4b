type Listener = (...args: never[]) => void

/** The events of Yjs's providers. A listener that throws stops neither the others nor the provider. */
export class Emitter<Events extends { [Name in keyof Events]: Listener }> {
  /** For each listener, whether it hears only the next event. */
  readonly #listeners = new Map<keyof Events, Map<Listener, boolean>>()

  on<Name extends keyof Events>(name: Name, listener: Events[Name]): void {
    this.#listenersOf(name).set(listener, false)
  }

  once<Name extends keyof Events>(name: Name, listener: Events[Name]): void {
    this.#listenersOf(name).set(listener, true)
  }

  off<Name extends keyof Events>(name: Name, listener: Events[Name]): void {
    this.#listenersOf(name).delete(listener)
  }

  protected emit<Name extends keyof Events>(name: Name, ...args: Parameters<Events[Name]>): void {
    const listeners = this.#listenersOf(name)
    for (const [listener, isOnce] of [...listeners]) {
      if (isOnce) listeners.delete(listener)
      try {
        listener(...args)
      } catch (error) {
        queueMicrotask(() => {
          throw error
        })
      }
    }
  }

  #listenersOf(name: keyof Events): Map<Listener, boolean> {
    if (!this.#listeners.has(name)) this.#listeners.set(name, new Map())
    return this.#listeners.get(name)!
  }
}
