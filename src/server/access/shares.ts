// Finds where a reader may have something to read. The rule still judges each record.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { pinned, via } from '../store/sql/indexes.js'
import { type Dialect, type Slots, itemsOf, lookUp } from '../store/sql/statement.js'
import { type Viewpoint, presentWorld } from './rule.js'

/** Whether `clique` is one of `owner`'s, as a range that an index can serve. */
export function isCliqueOf(
  clique: Expression<string>,
  owner: Expression<string>,
): RawBuilder<boolean> {
  return sql`${clique} > 'clique:' || ${owner} || '/' and ${clique} < 'clique:' || ${owner} || '0'`
}

/** `entry e where …`, for the entries that the `share` row called `s` counts. */
export function entriesOfShare(dialect: Dialect): RawBuilder<unknown> {
  return sql`${sql.raw(pinned('entry_by_grantee', 'entry e', dialect))}
    where e.grantee = s.grantee and e.owner = s.owner and e.collection = s.collection
    and ${via('entry_by_grantee', 'e', dialect)}`
}

/** The `share` rows of these owners whose grantee is the reader, or a clique that they are in now. */
export function matchingShares(
  p: Slots<Viewpoint & { owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const { isInClique } = presentWorld(p, dialect)
  const owners = itemsOf(p.owners, dialect)
  const columns = sql`e.owner, e.collection, e.grantee, e.first_seq`
  const shareWith = (grantee: Expression<string>): RawBuilder<unknown> =>
    lookUp(
      'share e',
      sql`e.owner = o.value and e.collection = ${p.collection} and e.grantee = ${grantee}`,
      dialect,
    )
  const isJoined = sql`joined.did = ${p.reader} and ${isCliqueOf(sql`joined.clique`, sql`o.value`)}
    and ${via('member_by_did', 'joined', dialect)}`
  return sql`(
    select ${columns} from ${owners} o ${shareWith(p.reader)}
    union all
    select ${columns}
    from ${owners} o ${lookUp('member joined', isJoined, dialect)} ${shareWith(sql`joined.clique`)}
    where o.value <> ${p.reader} and ${isInClique}
    union all
    select ${columns} from ${foreignShares(p, dialect)} e where ${isInClique}
  )`
}

/** The `share` rows of these owners whose grantee is somebody else's clique. */
export function foreignShares(
  p: Slots<{ reader: string; owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const isForeign = sql`s.is_foreign = 1 and s.collection = ${p.collection} and s.owner = o.value
    and ${via('share_foreign', 's', dialect)}`
  const table = pinned('share_foreign', 'share s', dialect)
  return sql`(
    select s.* from ${itemsOf(p.owners, dialect)} o ${lookUp(table, isForeign, dialect)}
    where o.value <> ${p.reader}
  )`
}

/** `owner` and `collection` of other people's shares that name the reader, or a clique here with them in it. */
export function sharesNaming(
  reader: Expression<string>,
  filter: RawBuilder<boolean>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const byGrantee = sql`${filter} and ${via('share_by_grantee', 's', dialect)}`
  const throughCliques = (range: RawBuilder<boolean>): RawBuilder<unknown> => sql`
    select s.owner, s.collection
    from member m ${lookUp('share s', sql`s.grantee = m.clique and ${byGrantee}`, dialect)}
    where m.did = ${reader} and ${range} and ${via('member_by_did', 'm', dialect)}`
  // An account may own a clique for each record. Those are stepped over, unless others grant to them.
  return sql`(
    select s.owner, s.collection from share s where s.grantee = ${reader} and ${byGrantee}
    union ${throughCliques(sql`m.clique < 'clique:' || ${reader} || '/'`)}
    union ${throughCliques(sql`m.clique > 'clique:' || ${reader} || '0'`)}
    union select s.owner, s.collection from share s
    where s.is_foreign = 1 and ${isCliqueOf(sql`s.grantee`, reader)} and ${filter}
      and ${via('share_foreign_by_clique', 's', dialect)}
  )`
}
