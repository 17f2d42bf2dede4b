import { splitRecordUri } from '../../protocol/ids.js'
import { isOwnerGone, isPearError, upstreamFailure } from '../errors.js'
import { ownerIn } from '../keys.js'
import { pause } from '../timing.js'
import { MOST_EMPTY_PAGES, REPLAN_MS, SHORTEST_IDLE_POLL_MS } from '../tuning.js'
import type { Change, ChangePage } from '../types.js'
import type { SyncContext } from './context.js'
import { type Cursors, type FeedKey, OWN_SOURCE, cursorsText, parseCursors } from './format.js'
import type { Partition } from './partition.js'
import { Reader } from './reader.js'

export interface FeedSettings extends FeedKey {
  /** Changes per request. */
  limit: number
  /** The owners whom the user's own host should leave to their own hosts. */
  except: string[]
}

/** One page, or several that must be applied together. */
interface Pages extends Omit<ChangePage, 'absent'> {
  /** The stored cursor could not be used, so the listing began again. */
  isFromStart?: boolean
}

/** Follows one source of a feed, with a cursor of its own: the user's own host, or one owner. */
export class Source extends Reader {
  #idleUntil = 0
  #emptyPages = 0

  constructor(
    private readonly source: string,
    private readonly feed: Partition,
    private readonly settings: FeedSettings,
    context: SyncContext,
  ) {
    super(settings.collection, context)
  }

  protected async read(mayWait: boolean, woken: AbortSignal): Promise<boolean> {
    if (mayWait) await pause(this.#idleUntil - Date.now(), woken)
    const from = parseCursors(this.feed.cursor)[this.source]
    if (from === undefined) return true
    if (mayWait && woken.aborted) return false
    const start = Date.now()
    const pages = await this.#fetch(from, mayWait, woken)
    if (!pages) return false
    // A host that answers at once with nothing new must not set this spinning.
    const restMs = pages.cursor ? SHORTEST_IDLE_POLL_MS : REPLAN_MS
    const isIdle = !pages.cursor || (mayWait && pages.changes.length === 0)
    this.#idleUntil = isIdle ? start + restMs : 0

    let isCurrent = false
    await this.context.state.changeFeed(this.feed, () => {
      const cursors = parseCursors(this.feed.cursor)
      // Otherwise another tab has moved the cursor, and these pages may be older than what it saved.
      isCurrent = cursors[this.source] === from && !this.isStopped
      return isCurrent ? this.#editOf(pages, cursors) : undefined
    })
    if (!isCurrent) return false
    this.isCaughtUp = !pages.hasMore
    this.unreachable = pages.unreachable ?? []
    return this.isCaughtUp
  }

  async #fetch(from: string, mayWait: boolean, woken: AbortSignal): Promise<Pages | undefined> {
    try {
      return await this.#fetchFrom(from, mayWait, woken).catch((error) => {
        if (!from || !isPearError(error, 'InvalidCursor')) throw error
        return this.#fetchFrom('', false, woken)
      })
    } catch (error) {
      if (this.source === OWN_SOURCE || !isOwnerGone(error)) throw error
      return { changes: [], cursor: '', hasMore: false, isFromStart: true }
    }
  }

  async #fetchFrom(from: string, mayWait: boolean, woken: AbortSignal): Promise<Pages | undefined> {
    const pages: Pages | undefined = await this.#ask(from, mayWait, woken)
    if (!pages) return undefined
    pages.isFromStart = !from
    // A reset is held back until the puts after it have come, so that no record blinks.
    while (pages.hasMore && this.#takesRecordsAway(pages)) {
      const { changes, cursor, hasMore, unreachable, excepted } = (await this.#ask(
        pages.cursor,
        false,
        woken,
      ))!
      for (const change of changes) pages.changes.push(change)
      Object.assign(pages, { cursor, hasMore, unreachable, excepted })
    }
    // As when the user's own host stands in for the owner's. The stored cursor serves again when that is back.
    const isBlind = !from && pages.changes.length === 0 && pages.unreachable?.includes(this.source)
    if (isBlind && this.#heldOwners().length > 0)
      throw upstreamFailure("The owner's host does not answer")
    return pages
  }

  async #ask(cursor: string, isHeld: boolean, woken: AbortSignal): Promise<ChangePage | undefined> {
    const { collection, subjects, limit, except } = this.settings
    const owner = this.source === OWN_SOURCE ? undefined : this.source
    // An owner is asked for by name, but a replica that names nobody must not get what is open to anyone.
    const covered = owner
      ? { subjects: [owner], namedOnly: subjects ? undefined : true }
      : { subjects, except }
    const page = await this.context.remote.listChanges(
      { owner, signal: isHeld ? woken : this.context.stopped },
      { collection, limit, cursor: cursor || undefined, ...covered },
      isHeld,
    )
    this.#emptyPages = page?.hasMore && page.changes.length === 0 ? this.#emptyPages + 1 : 0
    if (this.#emptyPages > MOST_EMPTY_PAGES)
      throw upstreamFailure('The host promises changes, and sends none')
    if (page && !page.changes.every((change) => this.#isSound(change)))
      throw upstreamFailure('The host sent a change that is not its to send')
    return page && owner ? { ...page, unreachable: page.unreachable?.length ? [owner] : [] } : page
  }

  /** An owner's host speaks for that owner alone. */
  #isSound({ action, did, uri = '', value }: Change): boolean {
    if (this.source !== OWN_SOURCE && did !== this.source) return false
    if (action === 'reset') return true
    const key = splitRecordUri(uri)
    return key?.owner === did && key.collection === this.collection && (action !== 'put' || !!value)
  }

  #takesRecordsAway(pages: Pages): boolean {
    const cursors = parseCursors(this.feed.cursor)
    if (this.source === OWN_SOURCE && ownersIn(cursors).join() !== (pages.excepted ?? []).join())
      return true
    if (pages.isFromStart && this.#heldOwners().length > 0) return true
    return pages.changes.some(({ action }) => action === 'reset')
  }

  /** The owners whose records, as the device has them, came from this source. */
  #heldOwners(): string[] {
    const others = parseCursors(this.feed.cursor)
    const owners = new Set([...this.feed.records.keys()].map(ownerIn))
    return [...owners].filter((did) =>
      this.source === OWN_SOURCE ? !(did in others) : did === this.source,
    )
  }

  /**
   * The user's own host also says which owners are left to their own hosts. That changes in one commit
   * with its cursor, so each owner's records always come from exactly one source.
   */
  #editOf(pages: Pages, before: Cursors): { changes: Change[]; cursor: string } {
    const cursors = { ...before, [this.source]: pages.cursor }
    const relisted = new Set(pages.isFromStart ? this.#heldOwners() : [])
    const excepted = this.source === OWN_SOURCE ? (pages.excepted ?? []) : undefined
    for (const owner of excepted ?? []) cursors[owner] ??= ''
    for (const owner of excepted ? ownersIn(before) : []) {
      if (excepted!.includes(owner)) continue
      delete cursors[owner]
      relisted.add(owner)
    }
    const changes = [...this.#removals(relisted, pages.changes), ...pages.changes]
    return {
      changes: changes.filter(({ did }) => !excepted?.includes(did)),
      cursor: cursorsText(cursors),
    }
  }

  /** For owners who are listed anew. A change of route is no news, so the records that stay are not reset. */
  #removals(owners: Set<string>, listed: Change[]): Change[] {
    if (owners.size === 0) return []
    const [uris, present] = [
      new Set(listed.map(({ uri }) => uri)),
      new Set(listed.map(({ did }) => did)),
    ]
    const resets = [...owners].flatMap((did) => (present.has(did) ? [] : { action: 'reset', did }))
    const removals = [...this.feed.records.keys()].flatMap((uri) => {
      const did = ownerIn(uri)
      return owners.has(did) && present.has(did) && !uris.has(uri)
        ? { action: 'remove', did, uri }
        : []
    })
    return [...resets, ...removals]
  }
}

export function ownersIn(cursors: Cursors): string[] {
  return Object.keys(cursors)
    .filter((source) => source !== OWN_SOURCE)
    .sort()
}
