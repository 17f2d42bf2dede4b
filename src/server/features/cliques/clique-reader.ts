import { hash } from 'node:crypto'
import { cliqueOwner } from '../../../protocol/ids.js'
import { type Role, roleAt } from '../../../protocol/roles.js'
import { blockedAmong } from '../../access/blocks.js'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import { EVERYTHING, withinScope } from '../../access/callers/scopes.js'
import type { Stewardships } from '../../access/callers/stewardships.js'
import { noSuchClique } from '../../access/clique-access.js'
import { route } from '../../access/routing.js'
import { type Waiters, waitFor, whileIdle } from '../../access/waiters.js'
import { parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import { selectHome, selectStewards } from '../../store/homes.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { concernsApp, isGrantedIn } from './clique-confinement.js'
import { type Clique, detailsOf, cliqueFor } from './clique-rows.js'
import { selectAmong, selectBlockedMembers, selectCountingMembers } from './member-rows.js'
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
    private readonly stewardships: Stewardships,
    private readonly remote: RemoteCliques,
    private readonly waiters: Waiters,
    private readonly limiter: AccountLimiter,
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
      return this.waiters.holdRequest(caller, disconnected, (ended) =>
        whileIdle(caller, () => this.remote.awaitMembers(caller.did, remote, asked, ended)),
      )

    const mark = this.db.signals.mark()
    const isHome = (await this.directory.homes.get(cliqueOwner(clique))) !== undefined
    const page = { after, limit: asked.limit, isHome }
    const roster = await this.limiter.run(caller.did, () =>
      this.#asMember(caller, query, (tx, row, reader) => readRoster(tx, reader, row, page)),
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
    const rows = await this.#asMember(caller, query, async (tx, { owner }) => {
      const blocked = await blockedAmong(tx, owner, asked.dids)
      return (await tx.all(selectAmong, asked)).filter((row) => !blocked.includes(row.did))
    })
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

  async #asMember<T>(
    person: Caller,
    query: CliqueQuery,
    read: (tx: Reader, row: Clique, reader: Caller) => Promise<T>,
  ): Promise<T> {
    const { clique } = query
    // Here and not before the handler, so that it is asked again after a wait.
    const caller = await this.stewardships.actAs(person, cliqueOwner(clique))
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    return this.db.snapshot(async (tx) => {
      const { row } = await cliqueFor(tx, clique, caller.did, 'readMembers')
      if (await concernsApp(tx, caller, row, collections)) return read(tx, row, caller)
      throw noSuchClique(clique, caller.did)
    })
  }
}

async function readRoster(
  tx: Reader,
  caller: Caller,
  row: Clique,
  { after, limit, isHome }: { after: string; limit: number; isHome: boolean },
): Promise<Roster> {
  const { clique, owner } = row
  const rows = await tx.all(selectCountingMembers, { owner, clique, after, limit: limit + 2 })
  // A home is in its cliques as any owner is, but it is not a person.
  const people = rows.filter(({ did }) => !isHome || did !== owner)
  const { items, cursor } = toPage(people, limit, ({ did }) => [did])
  const stewards = isHome ? (await tx.all(selectStewards, { owner })).map(({ did }) => did) : []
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
      isSteward: stewards.includes(did) || undefined,
    })),
    ...detailsOf(row),
    nested:
      nested.length > 0
        ? nested.map((edge) => ({ clique: edge.inner_clique, role: roleAt(edge.role) }))
        : undefined,
    isSteward: caller.steward && true,
    revision: await revisionOf(tx, row, isHome),
  }
}

/** A block, or a change of stewards, changes a roster and writes to no clique. A hash does not tell members which it was. */
async function revisionOf(tx: Reader, row: Clique, isHome: boolean): Promise<string> {
  const home = isHome ? await tx.first(selectHome, row) : undefined
  const parts = [row.revision, home?.revision, await tx.all(selectBlockedMembers, row)]
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 22)
}
