/** The tabs that share a store. One of them, the leader, keeps the connection. */
export class Tabs<Message> {
  /** Where there are no locks, every tab leads. That costs requests, and is still exact. */
  isLeader = true
  readonly #left = new AbortController()
  readonly #channel?: BroadcastChannel
  #release?: () => void

  constructor(
    readonly id: string,
    onMessage: (message: Message) => void,
    private readonly onRole: () => void,
  ) {
    this.#channel = globalThis.BroadcastChannel && new BroadcastChannel(`pear ${id}`)
    this.#channel?.addEventListener('message', ({ data }) => onMessage(data))
    this.#ask({ steal: true })
  }

  /** For the tab that the person is looking at. One in the background may be frozen, or signed out. */
  lead(): void {
    if (!this.isLeader) this.#ask({ steal: true })
  }

  tell(message: Message): void {
    if (!this.#left.signal.aborted) this.#channel?.postMessage(message)
  }

  leave(): void {
    this.#left.abort()
    this.#release?.()
    this.#channel?.close()
  }

  #ask(options: LockOptions): void {
    const { signal } = this.#left
    let isHeld = false
    const hold = async (): Promise<void> => {
      if (signal.aborted) return
      isHeld = this.isLeader = true
      this.onRole()
      await new Promise<void>((resolve) => (this.#release = resolve))
    }
    globalThis.navigator?.locks?.request(`pear ${this.id}`, options, hold).catch(() => {
      if (!isHeld || signal.aborted) return
      this.isLeader = false
      this.onRole()
      this.#ask({ signal })
    })
  }
}
