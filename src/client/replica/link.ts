import { isPearError, needsFixing, PearError, signedOut } from '../errors.js'
import { onPageEvents } from '../timing.js'
import { Transport } from '../transport.js'
import type { ChangePage } from '../types.js'
import { Feed } from './feed.js'
import { LocalState } from './local-state.js'
import { Loop } from './loop.js'
import { Sender } from './sender.js'
import type { ReplicaEdit } from './store.js'
import { Tabs } from './tabs.js'
import type { Connection, ReplicaOptions, ReplicaStatus } from './types.js'

interface Health {
  status: ReplicaStatus
  error?: unknown
  unreachable: string[]
}

type TabMessage = { edit: ReplicaEdit } | { health: Health }

/** Keeps a replica's state in step with the hosts, and with the other tabs. */
export class Link {
  health: Health = { status: 'syncing', unreachable: [] }
  readonly #stop = new AbortController()
  readonly #feed: Feed
  readonly #feedLoop: Loop
  readonly #senders = new Map<string, [Sender, Loop]>()
  readonly #did: string
  readonly #unlisten: () => void
  #isLoaded = false
  #tabs?: Tabs<TabMessage>

  constructor(
    private readonly connection: Connection,
    private readonly state: LocalState,
    collection: string,
    private readonly options: ReplicaOptions<unknown>,
    private readonly onHealth: () => void,
  ) {
    const { subjects, limit = 500 } = options
    this.#did = connection.transport.did
    const listChanges = async (
      cursor: string | undefined,
      waitMs: number,
      signal: AbortSignal,
    ): Promise<ChangePage> => {
      this.#connect()
      return connection.reads.changes({ collection, subjects, limit, waitMs, cursor }, signal)
    }
    this.#feed = new Feed(state, listChanges, this.#stop.signal)
    this.#feedLoop = new Loop(
      (woken, isAwaited) => this.#feed.poll(woken, isAwaited),
      () => this.#isActive(),
      () => this.#report(),
    )
    connection.memory.listeners.add(this.#wake)
    this.#unlisten = onPageEvents(['online', 'offline', 'focus', 'visibilitychange'], () => {
      if (!globalThis.document?.hidden) this.#tabs?.lead()
      this.#wake()
    })
  }

  /** After each change of the state. `saved` is an edit that the other tabs have yet to hear of. */
  notice(saved?: ReplicaEdit): void {
    const { state } = this
    const id = state.client?.id
    this.#isLoaded = true
    if (saved) this.#tabs?.tell({ edit: saved })
    if (this.#stop.signal.aborted) return
    if (id && id !== this.#tabs?.id && this.options.store?.commit) {
      this.#tabs?.leave()
      // An empty edit finds out what a tab has saved just before it closed.
      this.#tabs = new Tabs(
        id,
        (message) => this.#hear(message),
        () => void state.change(() => (this.#isActive() ? {} : undefined)).then(this.#wake),
      )
    }
    if (this.#feed.isCaughtUp && this.#feed.answered().length > 0) this.#feedLoop.wake()
    void this.#feedLoop.start()
    for (const owner of state.unanswered.keys()) this.#senderFor(owner)
    for (const [, loop] of this.#senders.values()) void loop.start()
  }

  async sync(): Promise<void> {
    const { state } = this
    const last = state.client?.last ?? 0
    const drain = async ([sender, loop]: [Sender, Loop]): Promise<void> => {
      while (sender.unanswered().some(({ n }) => n <= last)) await loop.next()
    }
    this.#connect()
    const drained = [...this.#senders.values()].map(drain)
    // One owner's outage does not keep the feed out.
    await Promise.allSettled(drained)
    while (!(await this.#feedLoop.next()));
    await Promise.all(drained)
  }

  stop(): void {
    this.#stop.abort()
    this.#unlisten()
    this.connection.memory.listeners.delete(this.#wake)
    this.#wake()
    // The others still hear of a write that is being saved.
    void this.state.inTurn(() => this.#tabs?.leave())
  }

  readonly #wake = (): void => {
    this.#feedLoop.wake()
    for (const [, loop] of this.#senders.values()) loop.wake()
  }

  #isActive(): boolean {
    return !this.#stop.signal.aborted && this.#isLoaded && this.#tabs?.isLeader !== false
  }

  #connect(): Transport {
    const { transport } = this.connection
    if (this.#stop.signal.aborted) throw new Error('The replica is stopped')
    if (transport.did !== this.#did) throw signedOut('AuthMissing', 'Another account is signed in')
    return transport
  }

  #senderFor(owner: string): void {
    if (this.#senders.has(owner)) return
    const sender = new Sender(this.state, owner, () => this.#connect(), this.#stop.signal)
    const waitsForFeed = (): boolean =>
      !this.#feedLoop.error && !this.#feed.unreachable.includes(owner)
    let hadFailed = false
    const loop: Loop = new Loop(
      (_, isAwaited) => sender.send(!isAwaited && waitsForFeed()),
      () => this.#isActive() && sender.batch(waitsForFeed()).length > 0,
      () => {
        // The feed finds out whether it is the user's own network, or host, that has gone or come back.
        if (hadFailed !== !!loop.error) this.#feedLoop.wake()
        hadFailed = !!loop.error
        this.#report()
      },
    )
    this.#senders.set(owner, [sender, loop])
  }

  #report(): void {
    const failing = [...this.#senders].filter(
      ([, [sender, loop]]) => loop.error && sender.unanswered().length > 0,
    )
    const feedError = this.#feedLoop.error
    const toFix = [feedError, ...failing.map(([, [, loop]]) => loop.error)].find(
      (error) => needsFixing(error) || isPearError(error, 'Forbidden'),
    )
    const health = (this.health = {
      status: toFix ? 'error' : feedError ? 'offline' : this.#feed.isCaughtUp ? 'live' : 'syncing',
      error: toFix ?? feedError,
      unreachable: [
        ...new Set([
          ...this.#feed.unreachable,
          ...(feedError ? [] : failing.map(([owner]) => owner)),
        ]),
      ].sort(),
    } as Health)
    const { error } = health
    // A copy of an error would lose its own fields.
    if (this.#isActive())
      this.#tabs?.tell({
        health: {
          ...health,
          error: error && [
            (error as PearError).status,
            (error as PearError).error,
            (error as Error).message,
          ],
        },
      })
    this.onHealth()
    for (const [, loop] of this.#senders.values()) void loop.start()
  }

  #hear(message: TabMessage): void {
    if ('edit' in message) return void this.state.hear(message.edit)
    if (this.#isActive()) return
    const error = message.health.error as [number, string, string] | undefined
    this.health = { ...message.health, error: error && new PearError(...error) }
    this.onHealth()
  }
}
