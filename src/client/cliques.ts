// Reads of cliques that take more than one call.
import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { cliqueOwner } from '../protocol/ids.js'
import { compareText } from '../protocol/list-order.js'
import { ROLES } from '../protocol/roles.js'
import { announce, type Connection, userOf } from './connection.js'
import { isOwnerGone, isPearError, needsFixing } from './errors.js'
import { createLive, type Live } from './live.js'
import { addOwner, dropOwner, recall, remember } from './memory.js'
import { collect, paged } from './paging.js'
import { sharersOf } from './reads.js'
import { call, hasPear } from './transport.js'
import { LIST_AGAIN_MS, OLD_HOST_AGAIN_MS, WAIT_MS } from './tuning.js'
import type { Clique, CliqueState, Member } from './types.js'

/** With `revision`, waits a while for the clique to differ from it. */
export async function describeClique(
  connection: Connection,
  clique: string,
  revision?: string,
  signal?: AbortSignal,
): Promise<CliqueState> {
  const owner = cliqueOwner(clique)
  const ask = (more: object): Promise<Methods['clique.getMembers']['output']> =>
    call(connection, calls.getMembers, {
      owner,
      params: { clique, ...more },
      signal,
      timeoutMs: 2 * WAIT_MS,
    })
  const first = await ask(revision ? { revision, waitMs: WAIT_MS } : {})
  const members: Member[] = []
  for (let page = first; ; page = await ask({ cursor: page.cursor })) {
    const roles =
      page.roles ?? page.members.map((did) => ({ did, role: did === owner ? 'manager' : 'reader' }))
    for (const member of roles)
      members.push({ ...member, role: ROLES.find((role) => role === member.role) ?? 'reader' })
    if (!page.cursor) break
  }
  await addOwner(connection, owner)
  const { name, collections, nested = [] } = first
  const role = members.find(({ did }) => did === userOf(connection))?.role ?? 'reader'
  return { clique, name, collections, role, members, nested, revision: first.revision }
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

/** Notes in `unreachable` the owners who did not answer. */
export async function* listCliques(
  connection: Connection,
  params: object,
  unreachable: string[] = [],
): AsyncGenerator<Clique> {
  const listFrom = (owner?: string): AsyncGenerator<Clique> =>
    paged('cliques', async (cursor) => {
      const page = await call(connection, calls.listCliques, {
        owner,
        params: { ...params, cursor },
        timeoutMs: WAIT_MS,
      })
      unreachable.push(...(page.unreachable ?? []))
      return page
    })
  if (await hasPear(connection)) return yield* listFrom()
  const lists = (await sharersOf(connection)).sort().map((owner) =>
    collect(listFrom(owner)).then(
      (cliques) => cliques.filter(({ clique }) => cliqueOwner(clique) === owner),
      (error) => {
        if (needsFixing(error)) throw error
        if (!isOwnerGone(error)) unreachable.push(owner)
        return []
      },
    ),
  )
  yield* (await Promise.all(lists)).flat()
}

export function followCliques(connection: Connection): Live<Clique[]> {
  return createLive<Clique[]>(connection, async (show, signal) => {
    const known = (await recall(connection)).cliques
    if (known) show(known)
    const unreachable: string[] = []
    const found = await collect(listCliques(connection, {}, unreachable))
    if (signal.aborted) return 0
    // An outage takes no clique off the list.
    const kept = known?.filter(({ clique }) => unreachable.includes(cliqueOwner(clique))) ?? []
    const cliques = [...found, ...kept].sort((a, b) => compareText(a.clique, b.clique))
    await remember(connection, (old) => ({ ...old, cliques }))
    show(cliques)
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
  announce(connection)
}
