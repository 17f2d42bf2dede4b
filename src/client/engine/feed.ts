import { OWN_SOURCE, feedKeyOf, ownersIn, parseCursors } from './format.js'
import { type FeedReport, type Failure, ownFailureAmong } from './health.js'
import type { Partition } from './partition.js'
import { Planner } from './planner.js'
import type { Reader } from './reader.js'
import { type FeedContext, type FeedSettings, Source } from './source.js'

/** Keeps one feed's records up to date. It runs a source for each of the stored cursors. */
export class Feed {
  readonly collection: string
  readonly #settings: FeedSettings
  readonly #planner: Planner
  readonly #sources = new Map<string, Source>()
  #cursor?: string
  #isPlanned = false
  #isStopped = false

  constructor(
    readonly partition: Partition,
    limit: number,
    private readonly context: FeedContext,
  ) {
    const except = ownersIn(parseCursors(partition.cursor))
    this.#settings = { ...feedKeyOf(partition.name), limit, except }
    this.collection = this.#settings.collection
    this.#planner = new Planner(partition, this.#settings, context, () =>
      this.#running.get(OWN_SOURCE)?.hurry(),
    )
  }

  get readers(): Reader[] {
    return [this.#planner, ...this.#running.values()]
  }

  /** The one that brings this owner's records. With no such source, the planner may yet add one. */
  readerFor(owner: string): Reader {
    return sourceAmong(this.#running, owner) ?? this.#planner
  }

  /** Also before the planner has run, so that a transaction need not wait for that to bring this feed its part. */
  sourceOf(owner: string): Source | undefined {
    return sourceAmong(this.#stored, owner)
  }

  /** After any change of the state. */
  start(): void {
    this.#planner.loop.start()
    for (const { loop } of this.#running.values()) loop.start()
  }

  /** For when the user's cliques have changed. */
  replan(): void {
    this.#planner.hurry()
    // An owner who was gone, such as a deleted home, may be back.
    const cursors = parseCursors(this.partition.cursor)
    for (const [owner, source] of this.#running) if (!cursors[owner]) source.hurry()
  }

  /** An owner who cannot be reached does not make it reject. */
  async sync(): Promise<void> {
    await this.#planner.sync()
    this.start()
    await this.#running.get(OWN_SOURCE)?.sync()
    const owners = [...this.#running].filter(([source]) => source !== OWN_SOURCE)
    await Promise.allSettled(owners.map(([, source]) => source.sync()))
    const { failure } = this.report()
    if (failure) throw failure.error
  }

  report(): FeedReport {
    const sources = [...this.#running]
    const failures = sources.flatMap(([owner, { loop }]): Failure[] =>
      loop.error ? [{ owner, error: loop.error, retryAt: loop.retryAt }] : [],
    )
    const { error, retryAt } = this.#planner.loop
    const isAllFailing = failures.length === sources.length
    const failure =
      failures.find(({ owner }) => owner === OWN_SOURCE) ??
      (error && isAllFailing
        ? { owner: OWN_SOURCE, error, retryAt }
        : ownFailureAmong(failures, isAllFailing))
    return {
      failure,
      isCaughtUp:
        this.#isPlanned &&
        sources.every(([, source]) => source.isCaughtUp || source.loop.error) &&
        (this.#planner.isCaughtUp || !!error),
      unreachable: [
        ...sources.flatMap(([, source]) => source.unreachable),
        ...(failure ? [] : failures.map(({ owner }) => owner)),
      ],
    }
  }

  stop(): void {
    this.#isStopped = true
    for (const reader of [this.#planner, ...this.#sources.values()]) reader.stop()
  }

  /** None until the planner has run, since the stored cursors may be for a host that the user has left. */
  get #running(): Map<string, Source> {
    this.#isPlanned ||= this.#planner.isCaughtUp
    return this.#isPlanned ? this.#stored : new Map()
  }

  /** A source for each of the stored cursors. */
  get #stored(): Map<string, Source> {
    // A sync that is under way may still ask, and nobody would stop a new source.
    if (!this.#isStopped && this.#cursor !== this.partition.cursor) this.#matchCursors()
    return this.#sources
  }

  #matchCursors(): void {
    this.#cursor = this.partition.cursor
    const cursors = parseCursors(this.#cursor)
    for (const [name, source] of this.#sources) {
      if (name in cursors) continue
      source.stop()
      this.#sources.delete(name)
    }
    for (const name of Object.keys(cursors)) {
      if (this.#sources.has(name)) continue
      this.#sources.set(name, new Source(name, this.partition, this.#settings, this.context))
    }
  }
}

function sourceAmong(sources: Map<string, Source>, owner: string): Source | undefined {
  return sources.get(owner) ?? sources.get(OWN_SOURCE)
}
