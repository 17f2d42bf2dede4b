import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { EVERYTHING, withinScope } from '../../access/callers/scopes.js'
import { route } from '../../access/routing.js'
import { denied } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import { concernsApp, isGrantedIn } from './clique-confinement.js'
import { cliqueNotFound, selectClique } from './clique-rows.js'
import type { CliqueQuery, RemoteCliques } from './remote-cliques.js'

const selectAmong = statement((p: Slots<{ clique: string; dids: string[] }>, db, dialect) =>
  db
    .selectFrom('member')
    .select('did')
    .where(matches(p, 'clique'))
    .where('did', 'in', dialect.itemsOf(p.dids)),
)
export const selectMembers = statement(
  (p: Slots<{ clique: string; after: string; limit: number }>, db) =>
    db
      .selectFrom('member')
      .selectAll()
      .where(matches(p, 'clique'))
      .where('did', '>', p.after)
      .orderBy('did')
      .limit(int(p.limit)),
)

/** Shows cliques to their members, asking the owner's host if that is another. */
export class CliqueReader {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly remote: RemoteCliques,
  ) {}

  async members(
    caller: Caller,
    query: CliqueQuery,
    limit: number,
    cursor?: string,
  ): Promise<Page<string>> {
    const [after = ''] = parseKeyCursor(cursor, 1)
    const { clique } = query
    const remote = await this.#ifRemote(caller, query)
    if (remote) return this.remote.members(caller.did, remote, limit, cursor)
    const rows = await this.#asMember(caller, query, (tx) =>
      tx.all(selectMembers, { clique, after, limit: limit + 1 }),
    )
    return toPage(
      rows.map(({ did }) => did),
      limit,
      (did) => [did],
    )
  }

  /** Those of `did` and `others` that are members. */
  async findMembers(
    caller: Caller,
    query: CliqueQuery,
    did: string,
    others: string[] = [],
  ): Promise<string[]> {
    const remote = await this.#ifRemote(caller, query)
    if (remote) return this.remote.findMembers(caller.did, remote, did, others)
    const asked = { clique: query.clique, dids: [did, ...others] }
    const rows = await this.#asMember(caller, query, (tx) => tx.all(selectAmong, asked))
    return rows.map((row) => row.did)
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

  #asMember<T>(caller: Caller, query: CliqueQuery, read: (tx: Reader) => Promise<T>): Promise<T> {
    const { clique } = query
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    return this.db.snapshot(async (tx) => {
      const row = await tx.first(selectClique, { clique })
      const membership = await tx.first(selectAmong, { clique, dids: [caller.did] })
      if (row?.deleted === 0 && membership && (await concernsApp(tx, caller, row, collections)))
        return read(tx)
      throw cliqueOwner(clique) === caller.did ? cliqueNotFound() : denied()
    })
  }
}
