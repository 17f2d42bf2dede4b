import { setImmediate } from 'node:timers/promises'

/** Named tasks that run until the test ends them. */
export class Tasks {
  #running = new Map()

  task = (name) => () =>
    new Promise((resolve, reject) => this.#running.set(name, { resolve, reject }))

  end(name, error?) {
    const { resolve, reject } = this.#running.get(name)
    this.#running.delete(name)
    if (error) reject(error)
    else resolve(name)
  }

  /** The names of those under way, once all that can start have. */
  async running() {
    for (let turn = 0; turn < 3; turn++) await setImmediate()
    return [...this.#running.keys()]
  }
}
