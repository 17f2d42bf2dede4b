// Who shares with the user. A PDS without Pear has no inbox, so the owners are asked, and `homeHost` keeps the mutes.
import * as calls from '../../codegen/calls.js'
import { type Connection, announce, userOf } from './connection.js'
import { discover } from './discovery.js'
import { isOwnerGone, isScopeError, upstreamFailure } from './errors.js'
import { callAt } from './home-routes.js'
import { recall, rememberer, union, without } from './memory.js'
import { usesOwnHome } from './own-home.js'
import { collect, paged } from './paging.js'
import { post } from './post.js'
import { sharersOf } from './reads.js'
import { call } from './transport.js'
import { ANSWER_MS } from './tuning.js'
import type { Clique, Share } from './types.js'

export async function* listShares(
  connection: Connection,
  params: { collection?: string },
): AsyncGenerator<Share> {
  if (!(await usesOwnHome(connection)))
    return yield* paged('shares', (cursor) =>
      call(connection, calls.listShares, { params: { ...params, cursor } }),
    )
  const { isPartial, error } = await discover(connection)
  if (isPartial) throw error
  const sharers = await sharersOf(connection)
  const { home = '', muted = [] } = await recall(connection)
  for (const did of without(union(sharers, muted), [home]).sort())
    for (const collection of await sharedBy(connection, did, params.collection))
      yield { did, collection, muted: muted.includes(did) }
}

/** The collections in which the user can read a record, among those that the app or the cliques on the owner's host name. */
async function sharedBy(connection: Connection, owner: string, only?: string): Promise<string[]> {
  const shared: string[] = []
  const cliques: AsyncGenerator<Clique> = paged('cliques', (cursor) =>
    call(connection, calls.listCliques, { owner, params: { cursor } }),
  )
  try {
    const named = only
      ? [only]
      : union(
          [...connection.hosts.markers.collections],
          ...(await collect(cliques)).map(({ collections = [] }) => collections),
        )
    for (const collection of named.sort()) {
      const params = { collection, subjects: [owner], namedOnly: true, limit: 1 }
      const page = await call(connection, calls.listRecords, { owner, params }).catch((error) => {
        // A clique may name collections of other apps.
        if (only || !isScopeError(error)) throw error
      })
      if (page?.unreachable?.length) throw upstreamFailure("The owner's host does not answer")
      if (page?.records.length) shared.push(collection)
    }
  } catch (error) {
    if (!isOwnerGone(error)) throw error
  }
  return shared
}

export async function setMuted(connection: Connection, did: string, muted: boolean): Promise<void> {
  const [as, remember] = [userOf(connection), rememberer(connection)]
  if (!(await usesOwnHome(connection))) return post(connection, calls.setMuted, { did, muted })
  // In turn, so that a look which began earlier does not undo it.
  await connection.hosts.inTurn(async () => {
    const answer = await callAt(connection, connection.homeHost!, calls.setJoined, {
      as,
      json: { [muted ? 'mute' : 'unmute']: [did] },
      needs: 'homes',
      timeoutMs: ANSWER_MS,
    })
    await remember((known) => ({ ...known, muted: answer.muted }))
  })
  announce(connection)
}
