import { cliqueOwner, splitRecordUri } from '../../protocol/ids.js'
import { compareText } from '../../protocol/list-order.js'
import { isOwnerGone, isPearError, needsFixing, upstreamFailure } from '../errors.js'
import { pause } from '../timing.js'
import {
  LIST_LIMIT,
  MOST_EMPTY_PAGES,
  MOST_TAKEOVER_TRIES,
  MOST_WHOLE_MISSES,
  REPLAN_MS,
  SHORTEST_IDLE_POLL_MS,
} from '../tuning.js'
import type { Change, ChangePage } from '../types.js'
import type { SyncContext } from './context.js'
import { type FeedKey, OWN_SOURCE, ownersIn, parseCursors } from './format.js'
import type { JointRead } from './joint-read.js'
import type { Edit, Partition } from './partition.js'
import { Reader } from './reader.js'
import { editOf, heldOwners, toStore } from './source-edits.js'
import type { Turns } from './turns.js'
import {
  type OpenFeeds,
  type Pages,
  type Unapplied,
  mayHavePart,
  readWhole,
} from './whole-reads.js'

export interface FeedSettings extends FeedKey {
  /** Changes per request. */
  limit: number
  /** The owners whom the user's own host should leave to their own hosts. */
  except: string[]
}

interface Asking {
  heldUntil?: AbortSignal
  joint?: JointRead
  limit?: number
  except?: string[]
}

type Read = Unapplied<Source>

export interface FeedContext extends SyncContext, OpenFeeds<Source> {
  turnsOf(source: string): Turns
}

/** Follows one source of a feed, with a cursor of its own: the user's own host, or one owner. */
export class Source extends Reader {
  #idleUntil = 0
  #emptyPages = 0
  /** How far a first listing has come, which another tab may finish. */
  #listedTo?: string
  /** Whether the last transaction was given up, for a feed that did not reach its owner. */
  #wasCutShort = false
  /** Its reads for other sources that have failed since its last save. */
  #misses = 0
  #step = 0
  /** How the last read ended that was saved, by this source or by another for it. */
  #saved?: Pick<Pages, 'hasMore' | 'unreachable'> & { step: number }

  constructor(
    private readonly source: string,
    private readonly feed: Partition,
    private readonly settings: FeedSettings,
    protected override readonly context: FeedContext,
  ) {
    super(settings.collection, context)
  }

  /** Reads on, and stores nothing. It resolves to nothing during a first listing, and while it keeps failing. */
  async readAhead(before?: Read, joint?: JointRead): Promise<Read | undefined> {
    const [step, cursors] = [this.#step, parseCursors(this.feed.cursor)]
    if (before) {
      await this.#extend(before.pages, { joint, except: before.pages.excepted ?? [] })
      return { ...before, step, cursors }
    }
    const from = cursors[this.source]
    const isBroken = this.#misses > MOST_WHOLE_MISSES && !!this.loop.error
    if (from === undefined || this.#isListing(from) || isBroken) return undefined
    // After a change of route no feed's cursor serves, and each would wait for the others to get a new one.
    const pages = (await this.#fetch(from, { except: ownersIn(cursors) }))!
    return { source: this, from, pages, step, cursors }
  }

  /** For when `readAhead` has failed. A feed that the app may not read, or that keeps failing, must not stop the others for good. */
  mayBeLeftOut(error: unknown): boolean {
    // Its own read then fails too, and its status says why it lags.
    this.hurry()
    return needsFixing(error) || ++this.#misses > MOST_WHOLE_MISSES
  }

  protected async read(mayWait: boolean, woken: AbortSignal): Promise<boolean> {
    const step = ++this.#step
    if (mayWait) await pause(this.#idleUntil - Date.now(), woken)
    const cursors = parseCursors(this.feed.cursor)
    const from = cursors[this.source]
    if (from === undefined) return true
    if (mayWait && woken.aborted) return false
    const start = Date.now()
    const pages = await this.#fetch(from, { heldUntil: mayWait ? woken : undefined })
    if (!pages) return false
    // A host that answers at once with nothing new must not set this spinning.
    const restMs = pages.cursor ? SHORTEST_IDLE_POLL_MS : REPLAN_MS
    const isIdle = !pages.cursor || (mayWait && pages.changes.length === 0)
    this.#idleUntil = isIdle ? start + restMs : 0

    const own: Read = { source: this, from, pages, step, cursors }
    const isListing = this.#isListing(from)
    if (isListing && pages.hasMore) this.#listedTo = pages.cursor
    if (!isListing && mayHavePart(own)) await this.timed(this.#saveInTurn(own))
    else await this.#save(own)
    // Another source's read for this one counts too. Behind a steady writer, a slower source would never get in first.
    if (this.#saved?.step !== step) return false
    this.isCaughtUp = !this.#saved.hasMore
    this.unreachable = this.#saved.unreachable ?? []
    return this.isCaughtUp
  }

  async #save(own: Read): Promise<void> {
    let edit: Edit | undefined
    await this.context.state.changeFeed(
      this.feed,
      () => (edit = this.isStopped ? undefined : Source.#editOfAll([own])),
    )
    if (edit) this.#noteSaved(own)
    this.#wasCutShort = false
  }

  async #saveInTurn(own: Read): Promise<void> {
    const { excepted = [] } = own.pages
    const except = excepted.filter((owner) => owner in own.cursors)
    // This feed would lack the part of an owner who is left to their own host. A later read does that.
    if (except.length < excepted.length) own.pages = (await this.#fetch(own.from, { except }))!
    // If a later page keeps failing, it must not do so while the others wait.
    while (this.#misses > 0 && own.pages.hasMore) await this.#extend(own.pages, { except })
    this.#wasCutShort = !(await this.context.turnsOf(this.source).take(() => this.#saveWhole(own)))
    if (this.#wasCutShort) this.isCaughtUp = false
  }

  /** Resolves to false if it has given up, for a feed that did not reach the owner. */
  async #saveWhole(own: Read, tries = 1): Promise<boolean> {
    const isDue = ({ source, from }: Read): boolean => source.#isAt(from) && !source.isStopped
    // If the owner's host is going down, the next read brings no part. If one feed alone cannot reach it, the others go on.
    const reads = isDue(own) ? await readWhole(own, this.context, this.#wasCutShort) : []
    if (!reads?.length) return !!reads
    let isCurrent = false
    const changes = reads.map(({ source: { feed } }): [Partition, () => Edit | undefined] => [
      feed,
      () => {
        const edit = Source.#editOfAll(reads.filter(({ source }) => source.feed === feed))
        isCurrent &&= !!edit
        return edit
      },
    ])
    // Asked once for all of the feeds, so that a stop between their saves leaves no half.
    await this.context.state.changeFeeds(() => (isCurrent = reads.every(isDue)), new Map(changes))
    for (const read of isCurrent ? reads : []) read.source.#noteSaved(read)
    if (!isDue(own) || !this.#isBehind(own)) return true
    // A steady writer would keep it behind, and all of the feed's other owners with it.
    own.pages.mayGoBack = tries === MOST_TAKEOVER_TRIES
    return this.#saveWhole((await this.readAhead(own))!, tries + 1)
  }

  /** Whether an owner whom it takes over has had newer records saved by their own source. */
  #isBehind({ pages: { changes, takenOver = [], mayGoBack }, cursors }: Read): boolean {
    const now = parseCursors(this.feed.cursor)
    const moved = takenOver.filter((owner) => now[owner] !== cursors[owner])
    // With no record listed, as for a muted owner, there is nothing to go back to.
    return !mayGoBack && moved.some((owner) => changes.some(({ did }) => did === owner))
  }

  #noteSaved({ step, pages: { hasMore, unreachable } }: Read): void {
    this.#saved = { step, hasMore, unreachable }
    this.#misses = 0
  }

  /** If not, another tab or source has moved the cursor, and what was read from there may be older than what it saved. */
  #isAt(from: string): boolean {
    return parseCursors(this.feed.cursor)[this.source] === from
  }

  /** A first listing shows page by page, and waits for no other feed. One that replaces records is no first. */
  #isListing(from: string): boolean {
    if (from) return from === this.#listedTo
    // The user's own host may take over any owner.
    if (this.source === OWN_SOURCE) return this.feed.records.size === 0
    return heldOwners(this.feed, this.source).length === 0
  }

  /** For reads of one feed, if all are current. */
  static #editOfAll(reads: Read[]): Edit | undefined {
    const isCurrent = (read: Read): boolean =>
      read.source.#isAt(read.from) && !read.source.#isBehind(read)
    if (!reads.every(isCurrent)) return undefined
    let { cursor } = reads[0]!.source.feed
    // The user's own host comes first, since it may take an owner over from another source.
    const inOrder = [...reads].sort((a, b) => compareText(a.source.source, b.source.source))
    const changes = inOrder.flatMap(({ source, pages }) => {
      const cursors = parseCursors(cursor)
      if (!(source.source in cursors)) return []
      const edit = editOf(source.feed, source.source, pages, cursors)
      cursor = edit.cursor
      return toStore(edit.changes!, source.#cliques)
    })
    return { changes, cursor }
  }

  async #fetch(from: string, asking: Asking): Promise<Pages | undefined> {
    try {
      return await this.#fetchFrom(from, asking).catch((error) => {
        if (!from || !isPearError(error, 'InvalidCursor')) throw error
        return this.#fetchFrom('', { except: asking.except })
      })
    } catch (error) {
      if (this.source === OWN_SOURCE || !isOwnerGone(error)) throw error
      return { changes: [], cursor: '', hasMore: false, isFromStart: true }
    }
  }

  async #fetchFrom(from: string, { heldUntil, except }: Asking): Promise<Pages | undefined> {
    const pages: Pages | undefined = await this.#ask(from, { heldUntil, except })
    if (!pages) return undefined
    pages.isFromStart = !from
    // A reset is held back until the puts after it have come, so that no record blinks.
    while (pages.hasMore && this.#takesRecordsAway(pages)) await this.#extend(pages, { except })
    if (this.source === OWN_SOURCE)
      pages.takenOver = this.#directOwners.filter((owner) => !pages.excepted?.includes(owner))
    // As when the user's own host stands in for the owner's. The stored cursor serves again when that is back.
    const isBlind = !from && pages.changes.length === 0 && pages.unreachable?.includes(this.source)
    if (isBlind && heldOwners(this.feed, this.source).length > 0)
      throw upstreamFailure("The owner's host does not answer")
    return pages
  }

  /** Nothing shows until the last of these pages, so they are as large as can be. */
  async #extend(pages: Pages, asking: Asking): Promise<void> {
    const page = (await this.#ask(pages.cursor, { ...asking, limit: LIST_LIMIT }))!
    const { cursor, hasMore, unreachable, excepted, seenThrough } = page
    for (const change of page.changes) pages.changes.push(change)
    Object.assign(pages, { cursor, hasMore, unreachable, excepted, seenThrough })
  }

  /** With `heldUntil`, it waits for news until that aborts. */
  async #ask(
    cursor: string,
    { heldUntil, joint, limit = this.settings.limit, except = this.settings.except }: Asking,
  ): Promise<ChangePage | undefined> {
    const { collection, subjects } = this.settings
    const owner = this.source === OWN_SOURCE ? undefined : this.source
    // One owner's host is not told of the user's cliques elsewhere.
    const cliques = this.#cliques?.filter((one) => !owner || cliqueOwner(one) === owner)
    // An owner is asked for by name, but a replica that names nobody must not get what is open to anyone.
    const covered = owner
      ? { subjects: [owner], namedOnly: subjects ? undefined : true }
      : { subjects, except }
    const page = await (joint ?? this.context.remote).listChanges(
      { owner, signal: heldUntil ?? this.context.stopped },
      { collection, limit, cliques, cursor: cursor || undefined, ...covered },
      !!heldUntil,
    )
    this.#emptyPages =
      page?.hasMore && page.changes.length === 0 && !joint ? this.#emptyPages + 1 : 0
    if (this.#emptyPages > MOST_EMPTY_PAGES)
      throw upstreamFailure('The host promises changes, and sends none')
    if (page && !page.changes.every((change) => this.#isSound(change)))
      throw upstreamFailure('The host sent a change that is not its to send')
    return page && owner ? { ...page, unreachable: page.unreachable?.length ? [owner] : [] } : page
  }

  /** Those who are followed on their own hosts. */
  get #directOwners(): string[] {
    return ownersIn(parseCursors(this.feed.cursor))
  }

  get #cliques(): string[] | undefined {
    return this.settings.cliques?.map((clique) => this.context.state.addressOf(clique))
  }

  /** An owner's host speaks for that owner alone. */
  #isSound({ action, did, uri = '', value }: Change): boolean {
    if (this.source !== OWN_SOURCE && did !== this.source) return false
    if (action === 'reset') return true
    const key = splitRecordUri(uri)
    return key?.owner === did && key.collection === this.collection && (action !== 'put' || !!value)
  }

  #takesRecordsAway(pages: Pages): boolean {
    if (this.source === OWN_SOURCE && this.#directOwners.join() !== (pages.excepted ?? []).join())
      return true
    if (pages.isFromStart && heldOwners(this.feed, this.source).length > 0) return true
    return pages.changes.some(({ action }) => action === 'reset')
  }
}
