import { type Expression, type RawBuilder, sql } from 'kysely'
import { cliqueOwner } from '../../protocol/ids.js'
import type { Directory } from '../peers/directory.js'
import type { Reader } from '../store/sql/database.js'
import type { Dialect } from '../store/sql/dialect.js'
import { type Slots, statement } from '../store/sql/statement.js'
import type { RemoteMemberships } from './remote-memberships.js'
import type { Viewpoint } from './rule.js'
import { foreignShares } from './shares.js'

/** An owner's grant to somebody else's clique. */
export interface ForeignGrant {
  owner: string
  grantee: string
}

const selectForeignShares = statement(
  (p: Slots<{ reader: string; owners: string[]; collection: string }>, _, dialect) =>
    sql<ForeignGrant>`select owner, grantee from ${foreignShares(p, dialect)} e`,
)

/** The owner's grants to other people's cliques, at each `collection` and `rkey` that `keys` selects. */
export function foreignGrantsAt(
  owner: Expression<string>,
  keys: Expression<unknown>,
  dialect: Dialect,
): RawBuilder<ForeignGrant> {
  const isAtKey = sql`e.owner = ${owner} and e.collection = k.collection and e.rkey = k.rkey
    and e.grantee > 'clique:' and e.grantee < 'clique;' and e.is_foreign = 1`
  return sql`select distinct e.owner, e.grantee from (${keys}) k ${dialect.lookUp('entry e', isAtKey)}`
}

/** A viewpoint from which grants to other people's cliques do not count. */
export function plainViewpoint(reader: string): Viewpoint {
  return { reader, now: Date.now(), hostedCliques: [], vouchedCliques: [] }
}

/** Finds out, for one request, which grants to other people's cliques count. */
export class Viewpoints {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly memberships: RemoteMemberships,
  ) {}

  /**
   * Reads without foreign cliques, and again with them if the answer is no. They can only allow,
   * so a first yes stands, and most reads ask no other host.
   */
  async read<T extends { allowed: boolean }>(
    reader: string,
    read: (viewpoint: Viewpoint) => Promise<T>,
    findGrants: () => Promise<ForeignGrant[]>,
  ): Promise<T> {
    const result = await read(plainViewpoint(reader))
    if (result.allowed) return result
    const grants = await findGrants()
    return grants.length === 0 ? result : read(await this.through(reader, grants))
  }

  foreignGrants(reader: string, owners: string[], collection: string): Promise<ForeignGrant[]> {
    return this.db.all(selectForeignShares, { reader, owners, collection })
  }

  async through(reader: string, grants: ForeignGrant[], askRemote = true): Promise<Viewpoint> {
    const viewpoint = plainViewpoint(reader)
    if (grants.length === 0) return viewpoint
    const settle = async ([clique, granted]: [string, ForeignGrant[]]): Promise<void> => {
      const location = await this.directory.locateIfHosted(cliqueOwner(clique))
      if (location?.at === 'here') {
        if (location.status === 'active') viewpoint.hostedCliques.push(clique)
      } else if (askRemote) {
        const owners = [...new Set(granted.map(({ owner }) => owner))]
        const together = await this.memberships.ownersInCliqueWith(reader, clique, owners)
        viewpoint.vouchedCliques.push(...together.map((owner) => `${owner} ${clique}`))
      }
    }
    await Promise.all([...Map.groupBy(grants, ({ grantee }) => grantee)].map(settle))
    return { ...viewpoint, now: Date.now() }
  }
}
