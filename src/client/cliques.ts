// Reads of cliques that take more than one call.
import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { cliqueOwner } from '../protocol/ids.js'
import { compareText } from '../protocol/list-order.js'
import { ROLES } from '../protocol/roles.js'
import { announce, type Connection, userOf } from './connection.js'
import { discover } from './discovery.js'
import { isOwnerGone, isPearError, needsFixing } from './errors.js'
import { homeOriginOf } from './home-routes.js'
import { type LiveRequest, heldCall, liveCall } from './live-calls.js'
import { createLive, type Live } from './live.js'
import { dropOwner, recall, remember, rememberer, union, withHome, without } from './memory.js'
import { collect, paged } from './paging.js'
import { sharersOf } from './reads.js'
import { call, hasPear } from './transport.js'
import { ANSWER_MS, LIST_AGAIN_MS, OLD_HOST_AGAIN_MS } from './tuning.js'
import type { Clique, CliqueState, Member } from './types.js'

/** With `revision`, waits a while for the clique to differ from it. A follower gives a `signal`. */
export async function describeClique(
  connection: Connection,
  clique: string,
  revision?: string,
  signal?: AbortSignal,
): Promise<CliqueState> {
  const owner = cliqueOwner(clique)
  const note = rememberer(connection)
  const request = (more: object): LiveRequest => ({
    owner,
    params: { clique, ...more },
    isViaOwnHost: true,
    needsAllMarkers: true,
    signal,
    timeoutMs: ANSWER_MS,
  })
  // A single call is not worth a socket.
  const ask = (more: object): Promise<Methods['clique.getMembers']['output']> =>
    (signal ? liveCall : call)(connection, calls.getMembers, request(more))
  let first = revision ? undefined : await ask({})
  while (!first && !signal?.aborted)
    first = await heldCall(connection, calls.getMembers, request({ revision }))
  if (!first) throw new Error('Nobody follows the clique any more')
  const members: Member[] = []
  for (let page = first; ; page = await ask({ cursor: page.cursor })) {
    const roles =
      page.roles ?? page.members.map((did) => ({ did, role: did === owner ? 'manager' : 'reader' }))
    for (const member of roles)
      members.push({ ...member, role: ROLES.find((role) => role === member.role) ?? 'reader' })
    if (!page.cursor) break
  }

  const { name, collections, nested = [], isSteward = false } = first
  if (isSteward && connection.homeHost) await note((known) => withHome(known, owner))
  const user = userOf(connection)
  // One who is `unasked` stays so: an app may look at each clique that it lists.
  if (owner !== user) await note((known) => ({ ...known, owners: union(known.owners, [owner]) }))
  const role = isSteward ? 'manager' : (members.find(({ did }) => did === user)?.role ?? 'reader')
  const isOwner = isSteward || owner === user
  return { clique, name, collections, role, isOwner, members, nested, revision: first.revision }
}

export function followClique(connection: Connection, clique: string): Live<CliqueState> {
  return createLive<CliqueState>(connection, async (show, signal, last) => {
    const start = Date.now()
    const state = await describeClique(connection, clique, last?.revision, signal).catch(
      (error) => {
        if (isPearError(error, 'Forbidden', 'CliqueNotFound')) show(undefined)
        throw error
      },
    )
    show(state)
    // A host that answers at once with nothing new must not set this spinning.
    return state.revision === last?.revision ? start + OLD_HOST_AGAIN_MS - Date.now() : 0
  })
}

/** Notes in `unreachable` the owners who did not answer. Without it, a list that lacks unknown owners ends in an error. */
export async function* listCliques(
  connection: Connection,
  params: object,
  unreachable?: string[],
  send: typeof liveCall = call,
): AsyncGenerator<Clique> {
  const listFrom = (owner?: string): AsyncGenerator<Clique> =>
    paged('cliques', async (cursor) => {
      // With `repo`, a host that the owner has left says so, and does not just list nothing.
      const repo = (await homeOriginOf(connection, owner)) && owner
      const page = await send(connection, calls.listCliques, {
        owner,
        needsAllMarkers: true,
        params: { ...params, repo, cursor },
        timeoutMs: ANSWER_MS,
      })
      unreachable?.push(...(page.unreachable ?? []))
      return page
    })
  // A follower does not keep asking a stock PDS whether it has gained Pear. A running replica finds out.
  const known = send === liveCall && connection.pds.runsPear
  const runsPear = known ? known === 'yes' : await hasPear(connection)
  if (runsPear && !connection.homeHost) return yield* listFrom()
  if (runsPear) await discover(connection)
  const owners = runsPear ? ((await recall(connection)).homes ?? []) : await sharersOf(connection)
  // The user's own host knows only what they are a member of.
  if (runsPear)
    for await (const one of listFrom()) if (!owners.includes(cliqueOwner(one.clique))) yield one
  const lists = without(owners, connection.homeHost ? [userOf(connection)] : [])
    .sort()
    .map((owner) =>
      collect(listFrom(owner)).then(
        (cliques) => cliques.filter(({ clique }) => cliqueOwner(clique) === owner),
        (error) => {
          if (needsFixing(error)) throw error
          if (!isOwnerGone(error)) unreachable?.push(owner)
          return []
        },
      ),
    )
  yield* (await Promise.all(lists)).flat()
  if (runsPear || unreachable || !connection.homeHost) return
  const { isPartial, error } = await discover(connection)
  if (isPartial) throw error
}

export function followCliques(connection: Connection): Live<Clique[]> {
  return createLive<Clique[]>(connection, async (show, signal) => {
    const known = (await recall(connection)).cliques
    if (known) show(known)
    const unreachable: string[] = []
    const found = await collect(listCliques(connection, {}, unreachable, liveCall))
    const look = connection.homeHost && !signal.aborted ? await discover(connection) : undefined
    if (signal.aborted) return 0
    // An outage takes no clique off the list.
    const kept = known?.filter(({ clique }) => unreachable.includes(cliqueOwner(clique))) ?? []
    const cliques = [...found, ...kept].sort((a, b) => compareText(a.clique, b.clique))
    await remember(connection, (old) => ({ ...old, cliques }))
    show(cliques, look?.isPartial ? look.error : look?.saveError)
    return LIST_AGAIN_MS
  })
}

/** After leaving: stops asking an owner in whose cliques the user no longer is. */
export async function forgetClique(connection: Connection, clique: string): Promise<void> {
  const owner = cliqueOwner(clique)
  const rest = await call(connection, calls.listCliques, { owner }).catch(() => undefined)
  const isDone =
    rest && !rest.cursor && !rest.cliques.some((one) => cliqueOwner(one.clique) === owner)
  await remember(connection, (known) => ({
    ...known,
    cliques: known.cliques?.filter((one) => one.clique !== clique),
  }))
  if (isDone) await dropOwner(connection, owner)
  if (isDone && connection.homeHost) await discover(connection, 0)
  announce(connection)
}
