import { sql } from 'kysely'
import { isCliqueOf } from '../access/shares.js'
import type { Directory } from '../accounts/directory.js'
import type { Caller } from '../auth/caller.js'
import type { Database, Reader } from '../db/database.js'
import { via } from '../db/indexes.js'
import { type Slots, int, itemsOf, lookUp, matches, statement, text } from '../db/statement.js'
import { denied } from '../errors.js'
import type { RemoteCliques } from '../federation/remote-cliques.js'
import { type Page, parseKeyCursor, toPage } from '../identifiers.js'
import { cliqueOwner } from '../wire/ids.js'
import { type Clique, cliqueNotFound, selectClique } from './clique-rows.js'

const selectAmong = statement((p: Slots<{ clique: string; dids: string[] }>, db, dialect) =>
  db
    .selectFrom('member')
    .select('did')
    .where(matches(p, 'clique'))
    .where('did', 'in', itemsOf(p.dids, dialect)),
)
export const selectMembers = statement(
  (p: Slots<{ clique: string; after: string; limit: number }>, db) =>
    db
      .selectFrom('member')
      .select('did')
      .where(matches(p, 'clique'))
      .where('did', '>', p.after)
      .orderBy('did')
      .limit(int(p.limit)),
)
const selectJoined = statement(
  (
    p: Slots<{ did: string; onlyOwner: string; after: string; limit: number }>,
    _,
    dialect,
  ) => sql<Clique>`
    select c.* from member m ${lookUp('clique c', sql`c.clique = m.clique`, dialect)}
    where m.did = ${p.did} and m.clique > ${p.after} and ${via('member_by_did', 'm', dialect)}
      and c.deleted = 0
      and (${text(p.onlyOwner)} = '' or ${isCliqueOf(sql`m.clique`, p.onlyOwner)})
    order by m.clique limit ${int(p.limit)}`,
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
    clique: string,
    limit: number,
    cursor?: string,
  ): Promise<Page<string>> {
    const [after = ''] = parseKeyCursor(cursor, 1)
    if (await this.#isRemote(caller, clique)) {
      return this.remote.members(caller.did, clique, limit, cursor)
    }
    const rows = await this.#asMember(caller, clique, (tx) =>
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
    clique: string,
    did: string,
    others: string[] = [],
  ): Promise<string[]> {
    if (await this.#isRemote(caller, clique)) {
      return this.remote.findMembers(caller.did, clique, did, others)
    }
    const dids = [did, ...others]
    const rows = await this.#asMember(caller, clique, (tx) => tx.all(selectAmong, { clique, dids }))
    return rows.map((row) => row.did)
  }

  async list(caller: Caller, limit: number, cursor?: string): Promise<Page<Clique>> {
    const onlyOwner = caller.isDeactivated ? caller.did : (caller.onlyOwner ?? '')
    const visible: Clique[] = []
    let [after] = parseKeyCursor(cursor, 1)
    while (after !== undefined && visible.length <= limit) {
      const rows = await this.db.all(selectJoined, {
        did: caller.did,
        onlyOwner,
        after,
        limit: limit + 1,
      })
      for (const row of rows) {
        const isOwn = row.owner === caller.did && !caller.isRemote
        if (isOwn || (await this.directory.isActiveHere(row.owner))) visible.push(row)
      }
      after = rows[limit]?.clique
    }
    return toPage(visible, limit, (row) => [row.clique])
  }

  async #isRemote(caller: Caller, clique: string): Promise<boolean> {
    return (await this.directory.route(caller, cliqueOwner(clique))) === 'elsewhere'
  }

  #asMember<T>(caller: Caller, clique: string, read: (tx: Reader) => Promise<T>): Promise<T> {
    return this.db.snapshot(async (tx) => {
      const row = await tx.first(selectClique, { clique })
      const membership = await tx.first(selectAmong, { clique, dids: [caller.did] })
      if (row?.deleted === 0 && membership) return read(tx)
      throw cliqueOwner(clique) === caller.did ? cliqueNotFound() : denied()
    })
  }
}
