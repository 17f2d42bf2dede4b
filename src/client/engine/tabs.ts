export interface TabsListener<Message> {
  onMessage(message: Message): void
  onRole(): void
}

// A leader says so when it is out of sight.
const HIDDEN = 'hidden'

/**
 * The tabs that share a store. The one that holds a Web Lock leads, and keeps the connection. Where
 * there are no locks every tab leads, which costs requests and is still exact.
 */
export class Tabs<Message extends object> {
  isLeader = false
  isSuspended = false
  readonly #channel?: BroadcastChannel
  /** Aborting it gives up the lock, or the wait for it. */
  #claim?: AbortController
  /** Takes back what this tab has posted. */
  #unpost?: () => void
  #hasLeft = false

  constructor(
    private readonly name: string,
    private readonly listener: TabsListener<Message>,
  ) {
    this.#channel = globalThis.BroadcastChannel && new BroadcastChannel(name)
    this.#channel?.addEventListener('message', ({ data }) => {
      if (data !== HIDDEN) listener.onMessage(data)
      else if (!isHidden()) this.#request(true)
    })
  }

  /** A tab in the background may be frozen or signed out, so the lead goes to one that is in sight. */
  reconsider(): void {
    this.isSuspended &&= isHidden()
    if (!isHidden() && !this.isLeader) this.#request(true)
    else if (!this.#claim) this.#request(false)
    else if (isHidden() && this.isLeader) this.tell(HIDDEN)
  }

  takeLead(): void {
    this.#request(true)
  }

  /** A page that is frozen, or kept for the Back button, would keep its lock. */
  setSuspended(isSuspended: boolean): void {
    this.isSuspended = isSuspended
    if (!isSuspended) return this.reconsider()
    this.#claim?.abort()
    this.#claim = undefined
    this.#setRole(false)
  }

  tell(message: Message | typeof HIDDEN): void {
    if (!this.#hasLeft) this.#channel?.postMessage(message)
  }

  /**
   * Tells the message, and leaves it as the name of a lock in place of the last. So a new tab can read
   * it while this one is busy or frozen, and it goes when this tab does.
   */
  post(message: Message): void {
    if (this.#hasLeft) return
    this.tell(message)
    const unpostLast = this.#unpost
    const unposted = new Promise<void>((resolve) => (this.#unpost = resolve))
    const name = this.#postPrefix + JSON.stringify(message)
    globalThis.navigator?.locks?.request(name, { mode: 'shared' }, () => unposted).catch(() => {})
    unpostLast?.()
  }

  unpost(): void {
    this.#unpost?.()
  }

  /** What each tab has posted, this one too. Where there are no locks it resolves to nothing. */
  async posted(): Promise<Message[] | undefined> {
    const locks = await globalThis.navigator?.locks?.query().catch(() => undefined)
    const prefix = this.#postPrefix
    return locks?.held?.flatMap(({ name }) =>
      name?.startsWith(prefix) ? JSON.parse(name.slice(prefix.length)) : [],
    )
  }

  leave(): void {
    this.unpost()
    this.#hasLeft = true
    this.isLeader = false
    this.#claim?.abort()
    this.#channel?.close()
  }

  get #postPrefix(): string {
    return `${this.name}\nposts `
  }

  #request(steal: boolean): void {
    if (this.#hasLeft || this.isSuspended) return
    // A tab has one claim at a time, so that it can never take the lock from itself and then act on the loss.
    this.#claim?.abort()
    const { signal } = (this.#claim = new AbortController())
    const locks = globalThis.navigator?.locks
    const hold = async (): Promise<void> => {
      if (signal.aborted) return
      const released = new Promise((resolve) => signal.addEventListener('abort', resolve))
      this.#setRole(true)
      if (isHidden()) this.tell(HIDDEN)
      await released
    }
    locks?.request(this.name, steal ? { steal } : { signal }, hold).catch((error) => {
      if (signal.aborted) return
      // Any other error means that the page may not use locks.
      const isStolen = error?.name === 'AbortError'
      this.#setRole(!isStolen)
      if (isStolen) this.#request(false)
    })
    if (steal || !locks) this.#setRole(true)
  }

  #setRole(isLeader: boolean): void {
    if (this.isLeader === isLeader) return
    this.isLeader = isLeader
    this.listener.onRole()
  }
}

function isHidden(): boolean {
  return globalThis.document?.hidden ?? false
}
