// Until the user's own home is known, their writes wait under their own DID. Then they get the home's.
import type { Row } from '../stores/store.js'
import { readdressedIntents } from './addresses.js'
import type { SyncContext } from './context.js'
import { HOME_ROW, LIMIT_ROW, OWN_SOURCE, parseCursors, writeRow } from './format.js'
import type { LocalState } from './local-state.js'

/** Whether the store shows that the user's own host has run Pear. */
export function hadPear(state: LocalState, feed: string): boolean {
  return (
    state.account.rows.has(LIMIT_ROW + OWN_SOURCE) ||
    OWN_SOURCE in parseCursors(state.feed(feed)?.cursor)
  )
}

/**
 * Stores where the user's own writes go, and readdresses those that wait, in one commit. With `mayCreate`
 * the home is made if need be. Resolves to whether there is one.
 */
export async function addressOwnWrites(
  { did, state, remote }: Pick<SyncContext, 'did' | 'state' | 'remote'>,
  feed: string,
  mayCreate: boolean,
): Promise<boolean> {
  if (!remote.ownHome) return false
  // One that has been sent may have taken effect on the user's own host.
  const isForOwnHost = (): boolean =>
    hadPear(state, feed) || state.queue.unanswered(did).some((write) => write.state === 'sent')
  const home = isForOwnHost() ? undefined : await remote.ownHome(mayCreate)
  await state.changeQueue(() => {
    const writes = home ? state.queue.unanswered(did) : []
    const intents = readdressedIntents(
      writes.map(({ intent }) => intent),
      did,
      home,
    )
    const moved = writes.map((write, index) =>
      writeRow({
        ...write,
        // A host skips numbers below the last that it has had from a queue, and later writes may be there already.
        client: `${write.client}+`,
        intent: intents[index]!,
      }),
    )
    const rows: Row[] = state.home === home ? moved : [[HOME_ROW, home], ...moved]
    return rows.length > 0 ? rows : undefined
  }, true)
  return !!home
}
