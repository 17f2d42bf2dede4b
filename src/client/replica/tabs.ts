/** The tabs that share a store. One of them, the leader, keeps the connection. */
export interface Tabs<Message> {
  id: string
  /** For the tab that the person is looking at. One in the background may be frozen, or signed out. */
  lead(): void
  tell(message: Message): void
  leave(): void
}

/** Where there are no locks, `onRole` hears nothing and every tab leads. That costs requests, and is still exact. */
export function joinTabs<Message>(
  id: string,
  onMessage: (message: Message) => void,
  onRole: (isLeader: boolean) => void,
): Tabs<Message> {
  const name = `pear ${id}`
  const left = new AbortController()
  const { signal } = left
  const channel = globalThis.BroadcastChannel && new BroadcastChannel(name)
  let release: (() => void) | undefined

  const ask = (options: LockOptions): void => {
    let isHeld = false
    const hold = async (): Promise<void> => {
      if (signal.aborted) return
      onRole((isHeld = true))
      await new Promise<void>((resolve) => (release = resolve))
    }
    globalThis.navigator?.locks?.request(name, options, hold).catch(() => {
      if (!isHeld || signal.aborted) return
      onRole(false)
      ask({ signal })
    })
  }
  const lead = (): void => ask({ steal: true })

  channel?.addEventListener('message', ({ data }) => onMessage(data))
  lead()
  return {
    id,
    lead,
    tell(message) {
      if (!signal.aborted) channel?.postMessage(message)
    },
    leave() {
      left.abort()
      release?.()
      channel?.close()
    },
  }
}
