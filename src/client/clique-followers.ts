// Cliques and their members, kept up to date. With no network they show as last seen, with those that are queued.
import * as calls from '../../codegen/calls.js'
import { cliqueOwner } from '../protocol/ids.js'
import { compareText } from '../protocol/list-order.js'
import { describeClique, listCliques } from './cliques.js'
import { type Connection, userOf } from './connection.js'
import { discover } from './discovery.js'
import { clearClique } from './engine/clear.js'
import { isOwnerGone, isPearError } from './errors.js'
import { heldCall, liveCall } from './live-calls.js'
import { type Live, createLive } from './live.js'
import { keepRosters, recall, recallRosters, remember } from './memory.js'
import {
  type QueuedClique,
  type WithEngine,
  addressOfClique,
  queuedClique,
  queuedCliques,
  resumeSending,
} from './new-cliques.js'
import { collect } from './paging.js'
import { backoffMs, pause, withDeadline } from './timing.js'
import {
  LIST_AGAIN_MS,
  MOST_KEPT_MEMBERS,
  MOST_WATCHED_CLIQUES,
  OLD_HOST_AGAIN_MS,
  SHORTEST_RELIST_MS,
} from './tuning.js'
import type { Clique, CliqueState, Member } from './types.js'

export function followClique(
  connection: Connection,
  id: string,
  withEngine: WithEngine,
): Live<CliqueState> {
  let isGone = false
  return createLive<CliqueState>(connection, async (show, signal, last) => {
    const start = Date.now()
    const queued = await queuedClique(connection, id)
    if (queued) {
      if (!signal.aborted) resumeSending([queued], withEngine)
      show(stateOfQueued(queued, userOf(connection)), queued.error)
      return LIST_AGAIN_MS
    }
    const clique = await addressOfClique(connection, id)
    const kept =
      last || isGone
        ? undefined
        : (await recallRosters(connection)).find((one) => one.clique === clique)
    if (kept) show({ ...kept, revision: undefined })
    const keep = (state: CliqueState): Promise<void> =>
      keepRosters(connection, (rosters) =>
        signal.aborted ? rosters : withRoster(rosters, clique, state),
      )
    const state = await describeClique(connection, clique, last?.revision, signal).catch(
      async (error) => {
        isGone = isPearError(error, 'Forbidden', 'CliqueNotFound')
        if (isGone && !signal.aborted) await forgetContents(connection, clique)
        if (isGone) show(undefined)
        throw error
      },
    )
    await keep(state)
    show(state)
    // A host that answers at once with nothing new must not set this spinning.
    return state.revision === last?.revision ? start + OLD_HOST_AGAIN_MS - Date.now() : 0
  })
}

export function followCliques(connection: Connection, withEngine: WithEngine): Live<Clique[]> {
  const revisions = new Map<string, string | undefined>()
  let shown: Clique[] = []
  const notBefore = new Map<string, number>()
  let outages = 0
  return createLive<Clique[]>(connection, async (show, signal) => {
    // First, so that one which its host makes meanwhile is in the one list or the other.
    const unsent = await queuedCliques(connection)
    if (!signal.aborted) resumeSending(unsent, withEngine)
    const queued = unsent.map(listedAsQueued)
    let { cliques: known, home } = await recall(connection)
    const showWith = (cliques: Clique[], more: Clique[], flaw?: unknown): void => {
      const named = [...more, ...cliques].map((one) => withAlias(one, userOf(connection), home))
      const all = new Map(named.map((one) => [one.clique, one]))
      show((shown = [...all.values()].sort((a, b) => compareText(a.clique, b.clique))), flaw)
    }
    // One that has just left the queue stays until the list has it.
    const leaving = shown.filter(({ pending, error }) => pending && !error)
    if (known || queued.length > 0) showWith(known ?? [], byKey([...leaving, ...queued]))
    const unreachable: string[] = []
    const found = await collect(listCliques(connection, {}, { unreachable, notBefore }))
    const look = connection.homeHost && !signal.aborted ? await discover(connection) : undefined
    if (signal.aborted) return 0
    // An outage takes no clique off the list.
    const kept = known?.filter(({ clique }) => unreachable.includes(cliqueOwner(clique))) ?? []
    const cliques = [...found, ...kept].sort((a, b) => compareText(a.clique, b.clique))
    const lost = known?.filter((old) => !cliques.some(({ clique }) => clique === old.clique)) ?? []
    await Promise.all([
      remember(connection, (old) => ({ ...old, cliques })),
      ...lost.map(({ clique }) => forgetContents(connection, clique)),
    ])
    home = (await recall(connection)).home
    showWith(cliques, queued, look?.isPartial ? look.error : look?.saveError)
    // Nothing watches the cliques of a host that has not answered, so it is asked again sooner.
    outages = unreachable.length > 0 ? outages + 1 : 0
    const waitMs = unreachable.reduce((soonest, owner) => {
      const askedMs = (notBefore.get(owner) ?? 0) - Date.now()
      return Math.min(soonest, Math.max(askedMs, backoffMs(outages, undefined, LIST_AGAIN_MS)))
    }, LIST_AGAIN_MS)
    const watched = found.slice(0, MOST_WATCHED_CLIQUES)
    return () => untilChange(connection, watched, revisions, waitMs, signal)
  })
}

/** Its members, and the records of replicas that name it, which the app has no reason to open again. */
export async function forgetContents(connection: Connection, clique: string): Promise<void> {
  const { store } = connection.options
  await keepRosters(connection, (rosters) => rosters.filter((one) => one.clique !== clique))
  if (store?.commit) await clearClique(store, userOf(connection), clique).catch(() => undefined)
}

/** Waits until one of the cliques changes, or it is time to look for new ones. */
async function untilChange(
  connection: Connection,
  cliques: Clique[],
  revisions: Map<string, string | undefined>,
  waitMs: number,
  woken: AbortSignal,
): Promise<void> {
  await pause(SHORTEST_RELIST_MS, woken)
  await withDeadline(waitMs, woken, async (signal, _, end) => {
    const watch = async (clique: string, tries: number): Promise<void> => {
      const owner = cliqueOwner(clique)
      // A plain request for each clique would crowd out the feeds.
      if (signal.aborted || !(await hasSocketTo(connection, owner))) return
      const revision = revisions.get(clique)
      const request = {
        owner,
        params: { clique, limit: 1, revision },
        signal: revision ? signal : woken,
      }
      const answer = await (revision ? heldCall : liveCall)(
        connection,
        calls.getMembers,
        request,
      ).catch((error) =>
        isPearError(error, 'Forbidden', 'CliqueNotFound') || isOwnerGone(error)
          ? { revision: undefined }
          : undefined,
      )
      if (!answer) return
      // The call has ended early, as when its socket is replaced.
      if (revision && answer.revision === revision)
        return pause(backoffMs(tries), signal).then(() => watch(clique, tries + 1))
      if (answer.revision === revision && revisions.has(clique)) return
      // The first answer counts as a change too, since it may be newer than the list.
      revisions.set(clique, answer.revision)
      end()
    }
    for (const { clique } of cliques) watch(clique, 1).catch(() => undefined)
    await pause(waitMs, signal)
  })
}

/** As for feeds, a stranger's host is not told the device's address. */
async function hasSocketTo(connection: Connection, owner: string): Promise<boolean> {
  const { hosts } = connection
  const own = await hosts.own()
  if (own && (owner === hosts.did || own.origin === (await hosts.originOf(owner))))
    return !!(await own.socket())
  const isChosen = (await recall(connection)).owners.includes(owner)
  return isChosen && !!(await (await hosts.of(owner))?.socket())
}

function withRoster(rosters: CliqueState[], clique: string, state: CliqueState): CliqueState[] {
  let count = 0
  const others = rosters.filter((one) => one.clique !== clique)
  const isKept = state.members.length <= MOST_KEPT_MEMBERS
  return (isKept ? [state, ...others] : others).filter(
    ({ members }) => (count += members.length) <= MOST_KEPT_MEMBERS,
  )
}

function withAlias(one: Clique, user: string, home?: string): Clique {
  return cliqueOwner(one.clique) === home ? { ...one, alias: one.clique.replace(home, user) } : one
}

/** A queued clique's id changes when the user's own home is made, but its key does not. */
function byKey(cliques: Clique[]): Clique[] {
  return [...new Map(cliques.map((one) => [one.clique.split('/').pop(), one])).values()]
}

function listedAsQueued({ clique, name, collections, members = [], error }: QueuedClique): Clique {
  return {
    clique,
    name,
    collections,
    role: 'manager',
    memberCount: members.length + 1,
    pending: true,
    error,
  }
}

function stateOfQueued(queued: QueuedClique, user: string): CliqueState {
  const { clique, name, collections, members = [] } = queued
  const others = members.filter((did) => did.startsWith('did:') && did !== user)
  const all: Member[] = [
    { did: user, role: 'manager' },
    ...others.map((did): Member => ({ did, role: 'reader' })),
  ]
  return {
    clique,
    name,
    collections,
    role: 'manager',
    isOwner: true,
    members: all,
    nested: [],
    pending: true,
  }
}
