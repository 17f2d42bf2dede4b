import { isNamed } from '../../errors.js'
import { isOwnerGone } from '../../peers/remote-hosts.js'
import type { ChangePage } from './change.js'
import type { FeedKey, Positions } from './cursors.js'
import type { RemoteChanges, RemotePage } from './remote-changes.js'

/** The part of a feed that comes from other hosts. Each keeps a cursor of its own in ours. */
export class RemoteFeed {
  constructor(private readonly remote: RemoteChanges) {}

  /** Adds the owners' changes to the page, and moves their positions. */
  async advance(
    key: FeedKey,
    owners: string[],
    positions: Positions,
    page: ChangePage,
  ): Promise<{ unreachable: string[]; hasMore: boolean }> {
    const isUnfinished = (owner: string): boolean => {
      const position = positions.get(owner)
      return position !== undefined && 'remote' in position && position.remote.hasMore
    }
    const unreachable: string[] = []
    let isSomeoneLeft = false
    // Owners with a backlog get the page to themselves, which spares the rest a call for each page.
    const backlog = owners.filter(isUnfinished)
    for (const group of [backlog, owners.filter((owner) => !backlog.includes(owner))]) {
      if (group.length === 0) continue
      if (page.changes.length > 0) return { unreachable, hasMore: true }
      const limit = Math.ceil(page.room / group.length)
      const answers = await Promise.all(
        group.map((owner) => this.#ask(key, owner, positions, limit)),
      )
      for (const [index, owner] of group.entries()) {
        const answer = answers[index]!
        if (answer === 'unreachable') unreachable.push(owner)
        else if (answer.changes.length > page.room) isSomeoneLeft = true
        else accept(owner, answer, positions, page)
      }
    }
    const isBehind = owners.some((owner) => isUnfinished(owner) && !unreachable.includes(owner))
    return { unreachable, hasMore: isSomeoneLeft || isBehind }
  }

  /** Resolves when the owner's host has a change, or when its wait ends. Rejects if it cannot wait. */
  async waitForChange(
    key: FeedKey,
    owner: string,
    positions: Positions,
    waitMs: number,
    signal: AbortSignal,
  ): Promise<boolean> {
    const options = { cursor: cursorOf(positions, owner), limit: 1, waitMs, signal }
    const { changes } = await this.remote.read(
      key.reader,
      { owner, collection: key.collection },
      options,
    )
    return changes.length > 0
  }

  async #ask(
    { reader, collection }: FeedKey,
    owner: string,
    positions: Positions,
    limit: number,
  ): Promise<(Omit<RemotePage, 'cursor'> & { cursor?: string }) | 'unreachable'> {
    const cursor = cursorOf(positions, owner)
    const reset = { changes: [{ action: 'reset' as const, owner }], hasMore: false }
    // A position of another kind is from before the owner moved.
    if (cursor === undefined && positions.has(owner)) return reset
    try {
      return await this.remote.read(reader, { owner, collection }, { cursor, limit })
    } catch (error) {
      if (!isOwnerGone(error) && !isNamed(error, 'InvalidCursor')) return 'unreachable'
      return cursor === undefined ? { changes: [], hasMore: false } : reset
    }
  }
}

function cursorOf(positions: Positions, owner: string): string | undefined {
  const position = positions.get(owner)
  return position && 'remote' in position ? position.remote.cursor : undefined
}

function accept(
  owner: string,
  { changes, cursor, hasMore }: Omit<RemotePage, 'cursor'> & { cursor?: string },
  positions: Positions,
  page: ChangePage,
): void {
  for (const change of changes) page.add(change)
  if (cursor === undefined) positions.delete(owner)
  else if (changes.length > 0 || positions.has(owner))
    positions.set(owner, { remote: { cursor, hasMore } })
}
