import { upstreamFailure } from '../errors.js'
import { ownerIn } from '../keys.js'
import type { Row } from '../stores/store.js'
import { pause } from '../timing.js'
import { LIST_AGAIN_MS, MOST_DIRECT_OWNERS, REPLAN_MS } from '../tuning.js'
import type { SyncContext } from './context.js'
import { LIMIT_ROW, OWN_SOURCE, cursorsText, ownersIn, parseCursors } from './format.js'
import { addressOwnWrites } from './own-writes.js'
import type { Partition } from './partition.js'
import { Reader } from './reader.js'
import type { FeedSettings } from './source.js'

/** Decides which sources a feed has, and gives each a place among its cursors. */
export class Planner extends Reader {
  constructor(
    private readonly feed: Partition,
    private readonly settings: FeedSettings,
    context: SyncContext,
    private readonly onExceptChanged: () => void,
  ) {
    super(settings.collection, context)
  }

  protected async read(mayWait: boolean, woken: AbortSignal): Promise<boolean> {
    // With a `homeHost`, another device may make a home or join a clique, and nobody tells this one.
    if (mayWait) await pause(this.context.remote.ownHome ? LIST_AGAIN_MS : REPLAN_MS, woken)
    if (mayWait && woken.aborted) return false
    const { remote, did } = this.context
    const { subjects } = this.settings
    const runsPear = await remote.runsPear()
    // After a sign-out, what it found would be remembered anew.
    if (this.context.stopped.aborted) return true
    if (runsPear === 'probably not' && OWN_SOURCE in parseCursors(this.feed.cursor))
      throw upstreamFailure('Your host does not say whether it still runs Pear')
    // An empty list cannot be sent, and would arrive as everyone.
    if (runsPear === 'yes' && subjects?.length !== 0) {
      await this.#planWithPear()
      void this.#noteLimits([[OWN_SOURCE, did]])
    } else {
      const owners = await remote.owners(subjects, ownersIn(parseCursors(this.feed.cursor)))
      await this.#followOnly(owners)
      void this.#noteLimits(owners.map((owner) => [owner, owner]))
    }
    await addressOwnWrites(this.context, this.feed.name, false)
    this.isCaughtUp = true
    return true
  }

  /**
   * The user's host follows everyone. Only owners whom the user has chosen are followed on their own
   * hosts instead, so that a stranger who shares something does not learn the device's address.
   */
  async #planWithPear(): Promise<void> {
    const { remote, state, stopped } = this.context
    const { collection, subjects, except } = this.settings
    const current = ownersIn(parseCursors(this.feed.cursor))
    const chosen = (await remote.owners(subjects, current).catch(() => current)).slice(
      0,
      MOST_DIRECT_OWNERS,
    )
    const isDirect = await Promise.all(
      chosen.map(
        (owner) => current.includes(owner) || remote.hasDirectSocket(owner, collection, stopped),
      ),
    )
    this.settings.except = chosen.filter((_, index) => isDirect[index]).sort()
    await state.changeFeed(this.feed, () => {
      const cursors = parseCursors(this.feed.cursor)
      return OWN_SOURCE in cursors
        ? undefined
        : { cursor: cursorsText({ ...cursors, [OWN_SOURCE]: '' }) }
    })
    if (this.settings.except.join() !== except.join()) this.onExceptChanged()
  }

  #followOnly(owners: string[]): Promise<void> {
    return this.context.state.changeFeed(this.feed, () => {
      const before = parseCursors(this.feed.cursor)
      if (Object.keys(before).sort().join() === [...owners].sort().join()) return undefined
      const held = new Set([...this.feed.records.keys()].map(ownerIn))
      // A host that has lost Pear has not taken the user's own records away.
      held.delete(this.context.did)
      return {
        changes: [...held].flatMap((did) => (owners.includes(did) ? [] : { action: 'reset', did })),
        cursor: cursorsText(
          Object.fromEntries(owners.map((owner) => [owner, before[owner] ?? ''])),
        ),
      }
    })
  }

  /** So that too large a blob fails at once, also with no network. */
  async #noteLimits(sources: [source: string, owner: string][]): Promise<void> {
    const { remote, state } = this.context
    const rowOf = async ([source, owner]: [string, string]): Promise<Row> => [
      LIMIT_ROW + source,
      await remote.blobLimit(owner).catch(() => undefined),
    ]
    const rows = await Promise.all(sources.map(rowOf))
    await state.changeQueue(() => {
      const news = rows.filter(([key, limit]) => limit && state.account.rows.get(key) !== limit)
      return news.length > 0 ? news : undefined
    })
  }
}
