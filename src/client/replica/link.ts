import { type Connection, onNews, userOf } from '../connection.js'
import { isPearError, needsFixing, PearError, signedOut } from '../errors.js'
import { createLoop, type Loop } from '../loop.js'
import { listChanges } from '../reads.js'
import { createFeed } from './feed.js'
import { type LocalState, unansweredFor } from './local-state.js'
import { createSender } from './sender.js'
import type { ReplicaEdit } from './store.js'
import { joinTabs, type Tabs } from './tabs.js'
import type { ReplicaOptions, ReplicaStatus } from './types.js'

interface Health {
  status: ReplicaStatus
  error?: unknown
  unreachable: string[]
}

type TabMessage = { edit: ReplicaEdit } | { health: Health }

/** Keeps a replica's state in step with the hosts, and with the other tabs. */
export interface Link {
  health: Health
  /** After each change of the state. `saved` is an edit that the other tabs have yet to hear of. */
  notice(saved?: ReplicaEdit): void
  sync(): Promise<void>
  stop(): void
}

export function createLink(
  connection: Connection,
  state: LocalState,
  collection: string,
  { subjects, limit = 500, store }: ReplicaOptions<unknown>,
  onHealth: () => void,
): Link {
  const did = userOf(connection)
  const stopping = new AbortController()
  const stopped = stopping.signal
  /** One for each owner. */
  const sendLoops = new Map<string, Loop>()
  let tabs: Tabs<TabMessage> | undefined
  let isLoaded = false
  let isLeader = true

  const isActive = (): boolean => !stopped.aborted && isLoaded && isLeader

  const connect = (): Connection => {
    if (stopped.aborted) throw new Error('The replica is stopped')
    if (userOf(connection) !== did) throw signedOut('AuthMissing', 'Another account is signed in')
    return connection
  }

  const wake = (): void => {
    feedLoop.wake()
    for (const loop of sendLoops.values()) loop.wake()
  }

  const report = (): void => {
    const failing = [...sendLoops].filter(
      ([owner, loop]) => loop.error && unansweredFor(state, owner).length > 0,
    )
    const feedError = feedLoop.error
    const toFix = [feedError, ...failing.map((pair) => pair[1].error)].find(
      (error) => needsFixing(error) || isPearError(error, 'Forbidden'),
    )
    const error = (toFix ?? feedError) as PearError | undefined
    link.health = {
      status: toFix ? 'error' : feedError ? 'offline' : feed.isCaughtUp ? 'live' : 'syncing',
      error,
      unreachable: [
        ...new Set([...feed.unreachable, ...(feedError ? [] : failing.map((pair) => pair[0]))]),
      ].sort(),
    }
    // A copy of an error would lose its own fields.
    if (isActive())
      tabs?.tell({
        health: { ...link.health, error: error && [error.status, error.error, error.message] },
      })
    onHealth()
    for (const loop of sendLoops.values()) void loop.start()
  }

  const hear = (message: TabMessage): void => {
    if ('edit' in message) return void state.hear(message.edit)
    if (isActive()) return
    const error = message.health.error as [number, string, string] | undefined
    link.health = { ...message.health, error: error && new PearError(...error) }
    onHealth()
  }

  const onRole = (leads: boolean): void => {
    isLeader = leads
    // An empty edit finds out what a tab has saved just before it closed.
    void state.change(() => (isActive() ? {} : undefined)).then(wake)
  }

  const sendLoopFor = (owner: string): Loop => {
    const sender = createSender(state, owner, connect, stopped)
    const waitsForFeed = (): boolean => !feedLoop.error && !feed.unreachable.includes(owner)
    let hadFailed = false
    const loop: Loop = createLoop(
      (_, isAwaited) => sender.send(!isAwaited && waitsForFeed()),
      () => isActive() && sender.batch(waitsForFeed()).length > 0,
      () => {
        // The feed finds out whether it is the user's own network, or host, that has gone or come back.
        if (hadFailed !== !!loop.error) feedLoop.wake()
        hadFailed = !!loop.error
        report()
      },
    )
    return loop
  }

  const feed = createFeed(
    state,
    async (cursor, waitMs, signal) =>
      listChanges(connect(), { collection, subjects, cursor, limit, waitMs }, signal),
    stopped,
  )
  const feedLoop = createLoop(feed.poll, isActive, report)
  const unlisten = onNews(connection, ['online', 'offline', 'focus', 'visibilitychange'], () => {
    if (!isLeader && !globalThis.document?.hidden) tabs?.lead()
    wake()
  })

  const link: Link = {
    health: { status: 'syncing', unreachable: [] },

    notice(saved) {
      const id = state.client?.id
      isLoaded = true
      if (saved) tabs?.tell({ edit: saved })
      if (stopped.aborted) return
      if (id && id !== tabs?.id && store?.commit) {
        tabs?.leave()
        isLeader = true
        tabs = joinTabs(id, hear, onRole)
      }
      if (feed.isCaughtUp && feed.answered().length > 0) feedLoop.wake()
      void feedLoop.start()
      for (const owner of state.unanswered.keys())
        if (!sendLoops.has(owner)) sendLoops.set(owner, sendLoopFor(owner))
      for (const loop of sendLoops.values()) void loop.start()
    },

    async sync() {
      const last = state.client?.last ?? 0
      connect()
      const drained = [...sendLoops].map(async ([owner, loop]) => {
        while (unansweredFor(state, owner).some(({ n }) => n <= last)) await loop.next()
      })
      // One owner's outage does not keep the feed out.
      await Promise.allSettled(drained)
      while (!(await feedLoop.next()));
      await Promise.all(drained)
    },

    stop() {
      stopping.abort()
      unlisten()
      wake()
      // The others still hear of a write that is being saved.
      void state.inTurn(() => tabs?.leave())
    },
  }
  return link
}
