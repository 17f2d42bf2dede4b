// Finds where a reader may have something to read. The rule still judges each record.
import { type Expression, type RawBuilder, sql } from 'kysely'
import type { Dialect } from '../store/sql/dialect.js'
import { int, type Slots, text } from '../store/sql/statement.js'
import { currentState, isBlocked, type Principal, type AccessState } from './rule.js'

/** Whether `clique` is one of `owner`'s, as a range that an index can serve. */
export function isCliqueOf(
  clique: Expression<string>,
  owner: Expression<string>,
): RawBuilder<boolean> {
  return sql`${clique} > 'clique:' || ${owner} || '/' and ${clique} < 'clique:' || ${owner} || '0'`
}

/** `entry e where …`, for the entries that the `share` row called `s` counts. */
export function entriesOfShare(dialect: Dialect): RawBuilder<unknown> {
  return sql`${sql.raw(dialect.pinned('entry_by_grantee', 'entry e'))}
    where e.grantee = s.grantee and e.owner = s.owner and e.collection = s.collection
    and ${dialect.via('entry_by_grantee', 'e')}`
}

/** The `share` rows of these owners whose grantee is the reader, anyone, or a clique that they are in now. */
export function matchingShares(
  p: Slots<Principal & { owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const state = currentState(p, dialect)
  return sql`(select * from (${ownMatches(p, dialect.itemsOf(p.owners), state, dialect)}
    union all select ${SHARE} from ${foreignShares(p, dialect)} e where ${state.isInClique}) matched
    where not ${state.isBlockedBy(sql`matched.owner`)})`
}

const SHARE = sql`e.owner, e.collection, e.grantee, e.first_seq`

/** The part of `matchingShares` that involves nobody else's clique. */
function ownMatches(
  p: Slots<Principal & { collection: string }>,
  owners: RawBuilder<unknown>,
  { isInClique }: AccessState,
  dialect: Dialect,
): RawBuilder<unknown> {
  const shareWith = (grantee: Expression<string>): RawBuilder<unknown> =>
    dialect.lookUp(
      'share e',
      sql`e.owner = o.value and e.collection = ${p.collection} and e.grantee = ${grantee}`,
    )
  const isJoined = sql`joined.did = ${p.reader} and ${isCliqueOf(sql`joined.clique`, sql`o.value`)}
    and ${dialect.via('member_by_did', 'joined')}`
  return sql`
    select ${SHARE} from ${owners} o ${shareWith(p.reader)}
    union all
    select ${SHARE} from ${owners} o ${shareWith(sql`'anyone'`)} where ${int(p.namedOnly)} = 0
    union all
    select ${SHARE}
    from ${owners} o ${dialect.lookUp('member joined', isJoined)} ${shareWith(sql`joined.clique`)}
    where o.value <> ${p.reader} and ${isInClique}`
}

/** The `share` rows of these owners whose grantee is somebody else's clique. */
export function foreignShares(
  p: Slots<{ reader: string; owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const isForeign = sql`s.is_foreign = 1 and s.collection = ${p.collection} and s.owner = o.value
    and ${dialect.via('share_foreign', 's')}`
  const table = dialect.pinned('share_foreign', 'share s')
  return sql`(
    select s.* from ${dialect.itemsOf(p.owners)} o ${dialect.lookUp(table, isForeign)}
    where o.value <> ${p.reader}
  )`
}

/** `owner` and `collection` of other people's shares that name the reader, or a clique here with them in it. */
export function sharesNaming(
  reader: Expression<string>,
  filter: RawBuilder<boolean>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const byGrantee = sql`${filter} and ${dialect.via('share_by_grantee', 's')}`
  const throughCliques = (range: RawBuilder<boolean>): RawBuilder<unknown> => sql`
    select s.owner, s.collection
    from member m ${dialect.lookUp('share s', sql`s.grantee = m.clique and ${byGrantee}`)}
    where m.did = ${reader} and ${range} and ${dialect.via('member_by_did', 'm')}`
  // An account may own a clique for each record. Those are stepped over, unless others grant to them.
  return sql`(
    select s.owner, s.collection from share s where s.grantee = ${reader} and ${byGrantee}
    union ${throughCliques(sql`m.clique < 'clique:' || ${reader} || '/'`)}
    union ${throughCliques(sql`m.clique > 'clique:' || ${reader} || '0'`)}
    union select s.owner, s.collection from share s
    where s.is_foreign = 1 and ${isCliqueOf(sql`s.grantee`, reader)} and ${filter}
      and ${dialect.via('share_foreign_by_clique', 's')}
  )`
}

export function hasForeignGrants(
  owner: Expression<string>,
  collection: Expression<string>,
  dialect: Dialect,
): RawBuilder<boolean> {
  return dialect.hasRow(sql`${sql.raw(dialect.pinned('share_foreign', 'share s'))}
    where s.is_foreign = 1 and s.collection = ${collection} and s.owner = ${owner} and ${dialect.via('share_foreign', 's')}`)
}

/** Whether `grantee` is the one grantee in the owner's collection that matches the reader, and no one else's clique might. */
export function isSoleMatch(
  p: Slots<Principal & { owner: string; collection: string; grantee: string }>,
  dialect: Dialect,
): RawBuilder<boolean> {
  const matching = ownMatches(
    p,
    sql`(select ${text(p.owner)} as value)`,
    currentState(p, dialect),
    dialect,
  )
  return sql`(select count(*) = 1 and min(grantee) = ${p.grantee} from (${matching}) matching) and not ${hasForeignGrants(p.owner, p.collection, dialect)}
    and not ${isBlocked(p.owner, p.reader, dialect)}`
}
