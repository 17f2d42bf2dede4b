import { cliqueOwner } from '../../../protocol/ids.js'
import { RANK, type Role, roleAt } from '../../../protocol/roles.js'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import { EVERYTHING, withinScope } from '../../access/callers/scopes.js'
import { route } from '../../access/routing.js'
import { type Waiters, waitFor } from '../../access/waiters.js'
import { parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { concernsApp, isGrantedIn } from './clique-confinement.js'
import { type Clique, detailsOf, noSuchClique, requireRole } from './clique-rows.js'
import { selectAmong, selectMembers } from './member-rows.js'
import { selectNestings } from './nesting-graph.js'
import type { CliqueQuery, RemoteCliques, Roster, RosterQuery } from './remote-cliques.js'

export function membersTopic(clique: string): string {
  return `members ${clique}`
}

/** Shows cliques to their members, asking the owner's host if that is another. */
export class CliqueReader {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly authenticator: Authenticator,
    private readonly remote: RemoteCliques,
    private readonly waiters: Waiters,
  ) {}

  /** With a `revision` that is still the clique's, waits up to `waitMs` for a change. */
  async members(
    caller: Caller,
    query: CliqueQuery,
    asked: RosterQuery,
    disconnected: AbortSignal,
  ): Promise<Roster> {
    const [after = ''] = parseKeyCursor(asked.cursor, 1)
    const { clique } = query
    const ms = asked.revision ? waitFor(caller, asked.waitMs) : 0
    const remote = await this.#ifRemote(caller, query)
    if (remote && ms === 0)
      return this.remote.members(caller.did, remote, { limit: asked.limit, cursor: asked.cursor })
    if (remote)
      return this.waiters.hold(caller, disconnected, (ended) =>
        this.remote.awaitMembers(caller.did, remote, asked, ended),
      )

    const mark = this.db.signals.mark()
    const roster = await this.#asMember(caller, query, (tx, row) =>
      readRoster(tx, caller, row, after, asked.limit),
    )
    if (ms === 0 || roster.revision !== asked.revision) return roster
    await this.waiters.untilSignal(caller, disconnected, this.db.signals, {
      topics: [membersTopic(clique), cliqueOwner(clique)],
      mark,
      ms,
    })
    return this.members(
      await this.authenticator.recheck(caller),
      query,
      { ...asked, waitMs: 0 },
      disconnected,
    )
  }

  /** The roles of those among `did` and `others` that are members. */
  async findMembers(
    caller: Caller,
    query: CliqueQuery,
    did: string,
    others: string[] = [],
  ): Promise<Map<string, Role>> {
    const remote = await this.#ifRemote(caller, query)
    if (remote) return this.remote.findMembers(caller.did, remote, did, others)
    const asked = { clique: query.clique, dids: [did, ...others] }
    const rows = await this.#asMember(caller, query, (tx) => tx.all(selectAmong, asked))
    return new Map(rows.map((row) => [row.did, roleAt(row.role)]))
  }

  /** For a grant, which an app may make to a clique that it could not see before. */
  async assertMember(caller: Caller, clique: string): Promise<void> {
    await this.findMembers({ ...caller, scopes: EVERYTHING }, { clique }, caller.did)
  }

  /** What to ask the owner's host, if that is another. */
  async #ifRemote(caller: Caller, query: CliqueQuery): Promise<CliqueQuery | undefined> {
    const { clique } = query
    if ((await route(this.directory, caller, cliqueOwner(clique))) === 'here') return undefined
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    const isSettled = !collections || (await isGrantedIn(this.db, clique, collections))
    return isSettled ? { clique } : { clique, collections }
  }

  #asMember<T>(
    caller: Caller,
    query: CliqueQuery,
    read: (tx: Reader, row: Clique) => Promise<T>,
  ): Promise<T> {
    const { clique } = query
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    return this.db.snapshot(async (tx) => {
      const row = await requireRole(tx, clique, caller.did, RANK.reader)
      if (await concernsApp(tx, caller, row, collections)) return read(tx, row)
      throw noSuchClique(clique, caller.did)
    })
  }
}

async function readRoster(
  tx: Reader,
  caller: Caller,
  row: Clique,
  after: string,
  limit: number,
): Promise<Roster> {
  const { clique, owner } = row
  const rows = await tx.all(selectMembers, { clique, after, limit: limit + 1 })
  const { items, cursor } = toPage(rows, limit, ({ did }) => [did])
  const nested =
    caller.did === owner
      ? (await tx.all(selectNestings, { owner })).filter((edge) => edge.clique === clique)
      : []
  return {
    members: items.map(({ did }) => did),
    cursor,
    roles: items.map(({ did, role, direct_role }) => ({
      did,
      role: roleAt(role),
      inherited: direct_role === null || undefined,
    })),
    ...detailsOf(row),
    nested:
      nested.length > 0
        ? nested.map((edge) => ({ clique: edge.inner_clique, role: roleAt(edge.role) }))
        : undefined,
    revision: String(row.revision),
  }
}
