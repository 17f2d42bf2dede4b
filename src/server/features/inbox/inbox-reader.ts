import { sql } from 'kysely'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import type { PrincipalResolver } from '../../access/principals.js'
import { sharesNaming } from '../../access/shares.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, int, statement } from '../../store/sql/statement.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { listLocal } from '../records/list-local.js'
import { mayReadCollection } from '../records/record-query.js'

export interface Share {
  did: string
  collection: string
  muted: boolean
}

interface ShareQuery {
  collection?: string
  limit: number
  cursor?: string
}

interface Candidate {
  owner: string
  collection: string
  is_announced: number
  is_muted: number
}

const selectCandidates = statement(
  (
    p: Slots<Confinement & { reader: string; owner: string; collection: string; limit: number }>,
    _,
    dialect,
  ) =>
    sql<Candidate>`
      select owner, collection, max(is_announced) as is_announced,
        (select count(*) from mute where mute.owner = ${p.reader} and mute.did = known.owner) as is_muted
      from (
        select owner, collection, 0 as is_announced from ${sharesNaming(p.reader, sql`true`, dialect)} here
        union all select sender, collection, 1 from inbox where recipient = ${p.reader}
      ) known
      where owner <> ${p.reader} and (owner, collection) > (${p.owner}, ${p.collection})
        and ${confinedTo(p, sql`collection`, dialect)}
      group by owner, collection order by owner, collection limit ${int(p.limit)}`,
)

export class InboxReader {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly limiter: AccountLimiter,
  ) {}

  list(caller: Caller, query: ShareQuery): Promise<Page<Share>> {
    return this.limiter.run(caller.did, () => this.#list(caller, query))
  }

  async #list(caller: Caller, query: ShareQuery): Promise<Page<Share>> {
    if (query.collection) caller.scopes.assertRead(query.collection)
    const scope = confinement(query.collection ? [query.collection] : caller.scopes.collections)
    const [owner = '', collection = ''] = parseKeyCursor(query.cursor, 2)
    const shares: Share[] = []
    const pause = pacer()
    let after: Pick<Candidate, 'owner' | 'collection'> | undefined = { owner, collection }
    while (after && shares.length <= query.limit) {
      const rows: Candidate[] = await this.db.all(selectCandidates, {
        ...scope,
        ...after,
        reader: caller.did,
        limit: query.limit + 1,
      })
      for (const row of rows) {
        if (await this.#isSharing(caller.did, row)) {
          shares.push({ did: row.owner, collection: row.collection, muted: row.is_muted > 0 })
        }
        await pause()
      }
      after = rows[query.limit]
    }
    return toPage(shares, query.limit, (share) => [share.did, share.collection])
  }

  /** A remote owner's notice is trusted. For a local owner the rule decides, so that a deny does not show as a share. */
  async #isSharing(
    reader: string,
    { owner, collection, is_announced }: Candidate,
  ): Promise<boolean> {
    const location = await this.directory.locateIfHosted(owner)
    if (location?.at !== 'here') return is_announced > 0 || location !== undefined
    if (location.status !== 'active') return false
    const foreign = await this.principals.foreignGrants(reader, [owner], collection)
    if (is_announced && foreign.length > 0) return true
    const principal = await this.principals.resolve(reader, foreign, 'ignore')
    principal.namedOnly = 1
    // The reader's own cliques count even while they are deactivated, as they are for an export.
    principal.hostedCliques.push(
      ...foreign.map(({ grantee }) => grantee).filter((clique) => cliqueOwner(clique) === reader),
    )
    return this.db.snapshot(
      async (tx) =>
        (await mayReadCollection(tx, principal, owner, collection)) ||
        (await listLocal(tx, principal, [owner], { collection, limit: 1 })).records.length > 0,
    )
  }
}
