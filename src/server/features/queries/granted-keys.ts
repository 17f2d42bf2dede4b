// A reader who may see only a few of an owner's records is served from their grants, whatever the size of an index.
// This only picks the faster of two walks. The rule judges each record in both.
import { type RawBuilder, sql } from 'kysely'
import type { Principal } from '../../access/rule.js'
import { matchingShares } from '../../access/shares.js'
import type { Reader } from '../../store/sql/database.js'
import type { Dialect } from '../../store/sql/dialect.js'
import { type Slots, statement } from '../../store/sql/statement.js'

export interface Grants {
  owner: string
  collection: string
  grantees: string[]
}

const FEW_GRANTS = 5000

const selectGrants = statement(
  (p: Slots<Principal & { owners: string[]; collection: string }>, _, dialect) => {
    const isOf = (alias: string) =>
      sql.raw(
        `${alias}.owner = m.owner and ${alias}.collection = m.collection and ${alias}.grantee = m.grantee`,
      )
    return sql<{ grantee: string; entry_count: number; is_whole: number | boolean }>`
    select m.grantee, s.entry_count, ${dialect.hasRow(sql`entry x where ${isOf('x')} and x.rkey = ''`)} as is_whole
    from ${matchingShares(p, dialect)} m ${dialect.lookUp('share s', isOf('s'))}`
  },
)

/** Undefined if they are many, or one covers the whole collection. */
export async function fewGrants(
  tx: Reader,
  principal: Principal,
  owner: string,
  collection: string,
): Promise<Grants | undefined> {
  if (owner === principal.reader) return undefined
  const grants = await tx.all(selectGrants, { ...principal, owners: [owner], collection })
  const count = grants.reduce(
    (sum, { entry_count, is_whole }) => sum + (is_whole ? Infinity : entry_count),
    0,
  )
  return count <= FEW_GRANTS
    ? { owner, collection, grantees: grants.map(({ grantee }) => grantee) }
    : undefined
}

/** Joins in which `g.rkey` is each granted record. */
export function grantedKeys(p: Slots<Grants>, dialect: Dialect): RawBuilder<unknown> {
  const isAllow = sql`g.grantee = o.value and g.owner = ${p.owner} and g.collection = ${p.collection} and g.effect = 'allow' and ${dialect.via('entry_by_grantee', 'g')}`
  return sql`${dialect.itemsOf(p.grantees)} o ${dialect.lookUp(dialect.pinned('entry_by_grantee', 'entry g'), isAllow)}`
}
