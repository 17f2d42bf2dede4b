// Reads of cliques that take more than one call.
import * as calls from '../../codegen/calls.js'
import type { Methods } from '../../codegen/plain.js'
import { cliqueOwner } from '../protocol/ids.js'
import { compareText } from '../protocol/list-order.js'
import { rankOf, roleAt } from '../protocol/roles.js'
import { isOwnerGone, isPearError, needsFixing } from './errors.js'
import { Live } from './live.js'
import type { Memory } from './memory.js'
import { collect, paged } from './paging.js'
import type { Transport } from './transport.js'
import type { Clique, CliqueState, Member } from './types.js'

const WAIT_MS = 25_000
const LIST_AGAIN_MS = 30_000
const OLD_HOST_AGAIN_MS = 3000

export class Cliques {
  constructor(
    private readonly transport: Transport,
    private readonly memory: Memory,
    /** Whom to ask on a PDS without Pear. */
    private readonly sharers: () => Promise<string[]>,
  ) {}

  /** With `revision`, waits a while for the clique to differ from it. */
  async describe(clique: string, revision?: string, signal?: AbortSignal): Promise<CliqueState> {
    const owner = cliqueOwner(clique)
    const ask = (more: object): Promise<Methods['clique.getMembers']['output']> =>
      this.transport.call(calls.getMembers, {
        owner,
        params: { clique, ...more },
        signal,
        timeoutMs: 2 * WAIT_MS,
      })
    const first = await ask(revision ? { revision, waitMs: WAIT_MS } : {})
    const members: Member[] = []
    for (let page = first; ; page = await ask({ cursor: page.cursor })) {
      const roles =
        page.roles ??
        page.members.map((did) => ({ did, role: did === owner ? 'manager' : 'reader' }))
      for (const member of roles) members.push({ ...member, role: roleAt(rankOf(member.role)) })
      if (!page.cursor) break
    }
    await this.memory.addOwner(owner)
    const { name, collections, nested = [] } = first
    const role = members.find(({ did }) => did === this.transport.did)?.role ?? 'reader'
    return { clique, name, collections, role, members, nested, revision: first.revision }
  }

  follow(clique: string): Live<CliqueState> {
    return new Live<CliqueState>(async (show, signal, last) => {
      const start = Date.now()
      const state = await this.describe(clique, last?.revision, signal).catch((error) => {
        if (isPearError(error, 'Forbidden', 'CliqueNotFound')) show(undefined)
        throw error
      })
      show(state)
      // A host that answers at once with nothing new must not set this spinning.
      return state.revision === last?.revision ? start + OLD_HOST_AGAIN_MS - Date.now() : 0
    }, this.memory)
  }

  /** Notes in `unreachable` the owners who did not answer. */
  async *list(params: object, unreachable: string[] = []): AsyncGenerator<Clique> {
    const { transport } = this
    const listFrom = (owner?: string): AsyncGenerator<Clique> =>
      paged('cliques', async (cursor) => {
        const page = await transport.call(calls.listCliques, {
          owner,
          params: { ...params, cursor },
          timeoutMs: WAIT_MS,
        })
        unreachable.push(...(page.unreachable ?? []))
        return page
      })
    if (await transport.hasPear()) return yield* listFrom()
    const lists = (await this.sharers()).sort().map((owner) =>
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

  followAll(): Live<Clique[]> {
    return new Live<Clique[]>(async (show, signal) => {
      const known = (await this.memory.read()).cliques
      if (known) show(known)
      const unreachable: string[] = []
      const found = await collect(this.list({}, unreachable))
      if (signal.aborted) return 0
      // An outage takes no clique off the list.
      const kept = known?.filter(({ clique }) => unreachable.includes(cliqueOwner(clique))) ?? []
      const cliques = [...found, ...kept].sort((a, b) => compareText(a.clique, b.clique))
      await this.memory.update((old) => ({ ...old, cliques }))
      show(cliques)
      return LIST_AGAIN_MS
    }, this.memory)
  }

  /** After leaving: stops asking an owner in whose cliques the user no longer is. */
  async forget(clique: string): Promise<void> {
    const owner = cliqueOwner(clique)
    const rest = await this.transport.call(calls.listCliques, { owner }).catch(() => undefined)
    const isDone =
      rest && !rest.cursor && !rest.cliques.some((one) => cliqueOwner(one.clique) === owner)
    await this.memory.update((known) => ({
      ...known,
      cliques: known.cliques?.filter((one) => one.clique !== clique),
    }))
    if (isDone) await this.memory.dropOwner(owner)
    this.memory.announce()
  }
}
