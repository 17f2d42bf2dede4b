// Reads of cliques that take more than one call.
import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { cliqueOwner } from '../protocol/ids.js'
import { ROLES } from '../protocol/roles.js'
import { announce, type Connection, userOf } from './connection.js'
import { discover } from './discovery.js'
import { isOwnerGone, needsFixing } from './errors.js'
import { homeOriginOf } from './home-routes.js'
import { type LiveRequest, heldCall, liveCall } from './live-calls.js'
import { dropOwner, recall, remember, rememberer, union, withHome, without } from './memory.js'
import { collect, paged } from './paging.js'
import { sharersOf } from './reads.js'
import { retryAfterMs } from './timing.js'
import { call, hasPear } from './transport.js'
import { ANSWER_MS } from './tuning.js'
import type { Clique, CliqueState, Member } from './types.js'

/** With `revision`, waits a while for the clique to differ from it. A follower gives a `signal`. */
export async function describeClique(
  connection: Connection,
  id: string | Promise<string>,
  revision?: string,
  signal?: AbortSignal,
): Promise<CliqueState> {
  const note = rememberer(connection)
  const clique = await id
  const owner = cliqueOwner(clique)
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

/** What one who keeps listing learns of outages. */
export interface Outages {
  /** The owners who have not answered this list. */
  unreachable: string[]
  /** By owner, the time before which their host is not to be asked again. */
  notBefore: Map<string, number>
}

/** A follower gives `outages`. Without it, a list that lacks unknown owners ends in an error. */
export async function* listCliques(
  connection: Connection,
  params: object,
  outages?: Outages,
): AsyncGenerator<Clique> {
  const { unreachable, notBefore } = outages ?? {}
  const send = outages ? liveCall : call
  const listFrom = (owner?: string): AsyncGenerator<Clique> =>
    paged('cliques', async (cursor) => {
      // With `repo`, a host that the owner has left says so, and does not just list nothing.
      const repo = (await homeOriginOf(connection, owner)) && owner
      // A stock PDS passes the call on with no word of the app, so the host would list other apps' cliques too.
      const collections = owner && !repo ? await connection.hosts.markers.confinement() : undefined
      const page = await send(connection, calls.listCliques, {
        owner,
        needsAllMarkers: true,
        params: { ...params, repo, collections, cursor },
        timeoutMs: ANSWER_MS,
      })
      unreachable?.push(...(page.unreachable ?? []))
      return page
    })
  // A follower does not keep asking a stock PDS whether it has gained Pear. A running replica finds out.
  const known = outages && connection.pds.runsPear
  const runsPear = known ? known === 'yes' : await hasPear(connection)
  if (runsPear && !connection.homeHost) return yield* listFrom()
  if (runsPear) await discover(connection)
  const owners = runsPear ? ((await recall(connection)).homes ?? []) : await sharersOf(connection)
  // The user's own host knows only what they are a member of.
  if (runsPear)
    for await (const one of listFrom()) if (!owners.includes(cliqueOwner(one.clique))) yield one
  const listOf = async (owner: string): Promise<Clique[]> => {
    try {
      if (Date.now() >= (notBefore?.get(owner) ?? 0))
        return (await collect(listFrom(owner))).filter(
          ({ clique }) => cliqueOwner(clique) === owner,
        )
    } catch (error) {
      if (needsFixing(error)) throw error
      if (isOwnerGone(error)) return []
      if (retryAfterMs(error)) notBefore?.set(owner, Date.now() + retryAfterMs(error))
    }
    unreachable?.push(owner)
    return []
  }
  const lists = without(owners, connection.homeHost ? [userOf(connection)] : [])
    .sort()
    .map(listOf)
  yield* (await Promise.all(lists)).flat()
  if (runsPear || unreachable || !connection.homeHost) return
  const { isPartial, error } = await discover(connection)
  if (isPartial) throw error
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
