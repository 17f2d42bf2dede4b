import { parseUri } from '../keys.js'
import type { Row } from '../stores/store.js'
import type { BlobJson } from '../types.js'
import type { SyncContext } from './context.js'
import { Feed } from './feed.js'
import { FEED_ROW, WRITE_ROW, feedKeyOf } from './format.js'
import { type Failure, type Health, healthOf } from './health.js'
import type { Reader } from './reader.js'
import { Sender } from './sender.js'
import type { FeedContext } from './source.js'
import { Turns } from './turns.js'
import { type Applied, type Write, awaitingFeed } from './writes.js'

/** Keeps the local state in step with the hosts: a sender for each owner, and the feeds that are wanted. */
export class Syncer {
  readonly #feeds = new Map<string, Feed>()
  readonly #senders = new Map<string, Sender>()
  /** The owners whose last push failed. */
  readonly #failing = new Set<string>()
  readonly #turns = new Map<string, Turns>()
  #wanted: string[] = []
  #settling?: Promise<void>

  constructor(
    private readonly context: SyncContext,
    private readonly onRetyped: (cid: string, blob: BlobJson) => void,
  ) {}

  /** Follows these feeds, each with its number of changes per request, and no others. */
  follow(wanted: Map<string, number>): void {
    this.#wanted = [...wanted.keys()]
    for (const [name, feed] of this.#feeds) {
      if (wanted.has(name)) continue
      feed.stop()
      this.#feeds.delete(name)
    }
    for (const [name, limit] of wanted) {
      const partition = this.context.state.feed(name)
      if (partition?.isLoaded && !this.#feeds.has(name))
        this.#feeds.set(name, new Feed(partition, limit, this.#feedContext()))
    }
  }

  /** Starts whatever work the state now calls for. */
  advance(): void {
    for (const feed of this.#feeds.values()) feed.start()
    for (const [owner, { loop }] of this.#senders)
      if (!this.context.state.queue.hasUnanswered(owner)) loop.forgetError()
    if (!this.context.isActive()) return
    for (const owner of this.context.state.queue.owners()) this.#senderFor(owner).loop.start()
    this.#checkFailingOwners()
    if (!this.#settling && this.#settled().length > 0) {
      this.#settling = this.#settle().then(() => {
        this.#settling = undefined
        this.advance()
      })
    }
  }

  /** Cuts every pause after a failure short. */
  retry(): void {
    for (const { loop } of [...this.#readers(), ...this.#senders.values()])
      if (loop.error) loop.wake()
  }

  /** For when all that is known of the connection may be out of date. */
  restart(): void {
    for (const reader of this.#readers()) reader.restart()
    for (const { loop } of this.#senders.values()) loop.wake()
  }

  replan(): void {
    for (const feed of this.#feeds.values()) feed.replan()
  }

  /** Sends the writes that are queued now, and then reads the feeds of one collection, or of all. */
  async sync(collection?: string): Promise<void> {
    const due = this.context.state.queue
      .all()
      .filter(({ intent }) => !collection || parseUri(intent.uri).collection === collection)
    // One owner's outage does not keep the feed out.
    const sent = this.#send(due)
    await Promise.allSettled([sent])
    const read = this.#feedsOf(collection).map((feed) => feed.sync())
    await Promise.allSettled(read)
    await this.#settle()
    await Promise.all([...read, sent])
  }

  /** Sends the writes that are queued for this owner now, and those that they wait for. */
  sendTo(owner: string): Promise<void> {
    const { queue } = this.context.state
    const own = queue.all().filter(({ intent }) => parseUri(intent.uri).owner === owner)
    return this.#send(own.flatMap((write) => [write, queue.get(write.after ?? '') ?? write]))
  }

  /** Rejects only when every owner has been tried. */
  async #send(due: Write[]): Promise<void> {
    const { did, state } = this.context
    const { queue } = state
    const keys = new Set(due.map(({ key }) => key))
    const isDue = ({ key }: { key: string }): boolean => keys.has(key)
    const drain = async (owner: string): Promise<void> => {
      while (queue.unanswered(owner).some(isDue)) await this.#senderFor(owner).loop.next()
      // The user's own writes may now be waiting for their home.
      if (owner === did && state.home) await drain(state.home)
    }
    const drained = queue.owners().map(drain)
    await Promise.allSettled(drained)
    // Those that have waited for others may have been let go.
    if (due.some(({ after }) => after)) drained.push(...queue.owners().map(drain))
    await Promise.allSettled(drained)
    await Promise.all(drained)
  }

  /** One try to find or make the user's own home, unless the last has failed and the next is not due. */
  async addressOwnWrites(): Promise<void> {
    const { loop } = this.#senderFor(this.context.did)
    if (!loop.error) await loop.next()
  }

  health(): Map<string, Health> {
    const { did, state } = this.context
    // Trouble at the user's own home is their own, and not just that of some owner.
    const sending = this.#sendingFailures().map((one) =>
      one.owner === state.home ? { ...one, owner: did } : one,
    )
    return new Map(
      [...this.#feeds].map(([name, feed]) => [name, healthOf(did, feed.report(), sending)]),
    )
  }

  cannotSend(owner: string): boolean {
    const loops = [
      this.#senders.get(owner),
      ...this.#feedsOf().map((feed) => feed.readerFor(owner)),
    ]
    return loops.some((one) => one?.loop.error)
  }

  #feedContext(): FeedContext {
    const turns = this.#turns
    return {
      ...this.context,
      loadFeeds: () => Promise.all(this.#unloaded().map((name) => this.context.state.open(name))),
      sourcesOf: (owner) => this.#feedsOf().flatMap((feed) => feed.sourceOf(owner) ?? []),
      turnsOf: (name) =>
        turns.get(name) ?? turns.set(name, new Turns(this.context.stopped)).get(name)!,
    }
  }

  #senderFor(owner: string): Sender {
    if (!this.#senders.has(owner)) {
      const isFollowed = (uri: string): boolean => {
        const readers = this.#readersFor(uri)
        return readers.length > 0 && readers.every((reader) => reader.reaches(owner))
      }
      this.#senders.set(
        owner,
        new Sender(owner, {
          ...this.context,
          isFollowed,
          isOpen: (collection) => this.#feedsOf(collection).length > 0,
          onRetyped: this.onRetyped,
        }),
      )
    }
    return this.#senders.get(owner)!
  }

  #sendingFailures(): Failure[] {
    return this.context.state.queue.owners().flatMap((owner) => {
      const { error, retryAt } = this.#senders.get(owner)?.loop ?? {}
      return error ? { owner, error, retryAt } : []
    })
  }

  /** When pushes begin to fail or to work again, the feeds find out whether the same goes for them. */
  #checkFailingOwners(): void {
    for (const [owner, { loop }] of this.#senders) {
      if (!!loop.error === this.#failing.has(owner)) continue
      if (loop.error) this.#failing.add(owner)
      else this.#failing.delete(owner)
      for (const feed of this.#feeds.values()) {
        const reader = feed.readerFor(owner)
        if (loop.error) reader.hurry()
        else if (reader.loop.error) reader.loop.wake()
      }
    }
  }

  #settle(): Promise<void> {
    return this.context.state.changeQueue(() => {
      const settled = this.#settled()
      if (settled.length === 0) return undefined
      // So that a tab that loads the queue without these writes knows which feeds must hold them.
      const collections = new Set(settled.map(({ intent }) => parseUri(intent.uri).collection))
      const feeds = [...collections].flatMap((collection) => this.#feedsOf(collection))
      return [
        ...settled.map(({ key }): Row => [WRITE_ROW + key]),
        ...feeds.map(({ partition }): Row => [
          FEED_ROW + partition.name,
          partition.saved.revision ?? 0,
        ]),
      ]
    })
  }

  /** The acknowledged writes that every feed of their collection has seen. It hurries the feeds that have not. */
  #settled(): Applied[] {
    const { queue } = this.context.state
    const collections = new Set(this.#feedsOf().map(({ collection }) => collection))
    for (const name of this.#unloaded()) collections.delete(feedKeyOf(name).collection)
    const applied = [...collections].flatMap((collection) => queue.applied(collection))
    return [...new Set(applied.map(({ intent }) => intent.uri))].flatMap((uri) => {
      const writes = awaitingFeed(queue.chain(uri))
      const newest = writes[writes.length - 1]?.key
      if (!newest) return []
      const behind = this.#readersFor(uri).filter((reader) => !reader.hasSeen(newest))
      for (const reader of behind) if (reader.reaches(parseUri(uri).owner)) reader.hurry(newest)
      return behind.length === 0 ? writes : []
    })
  }

  #unloaded(): string[] {
    return this.#wanted.filter((name) => !this.#feeds.has(name))
  }

  #feedsOf(collection?: string): Feed[] {
    return [...this.#feeds.values()].filter((feed) => !collection || feed.collection === collection)
  }

  #readersFor(uri: string): Reader[] {
    const { owner, collection } = parseUri(uri)
    return this.#feedsOf(collection).map((feed) => feed.readerFor(owner))
  }

  #readers(): Reader[] {
    return this.#feedsOf().flatMap(({ readers }) => readers)
  }
}
