// Finds where a reader may have something to read. The rule still judges each record.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { type Dialect, type Slots, itemsOf } from '../db/statement.js'
import { type Viewpoint, presentWorld } from './rule.js'

/** Whether `clique` is one of `owner`'s, as a range that an index can serve. */
export function isCliqueOf(
  clique: Expression<string>,
  owner: Expression<string>,
): RawBuilder<boolean> {
  return sql`${clique} > 'clique:' || ${owner} || '/' and ${clique} < 'clique:' || ${owner} || '0'`
}

/** The `share` rows of these owners whose grantee is the reader, or a clique that they are in now. */
export function matchingShares(
  p: Slots<Viewpoint & { owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const { isInClique } = presentWorld(p, dialect)
  const owners = itemsOf(p.owners, dialect)
  const columns = sql`e.owner, e.collection, e.grantee, e.first_seq`
  const ofOwner = sql`e.owner = o.value and e.collection = ${p.collection}`
  return sql`(
    select ${columns} from ${owners} o cross join share e where ${ofOwner} and e.grantee = ${p.reader}
    union all
    select ${columns} from ${owners} o cross join member joined cross join share e
    where o.value <> ${p.reader} and joined.did = ${p.reader}
      and ${isCliqueOf(sql`joined.clique`, sql`o.value`)}
      and ${ofOwner} and e.grantee = joined.clique and ${isInClique}
    union all
    select ${columns} from ${foreignShares(p, dialect)} e where ${isInClique}
  )`
}

/** The `share` rows of these owners whose grantee is somebody else's clique. */
export function foreignShares(
  p: Slots<{ reader: string; owners: string[]; collection: string }>,
  dialect: Dialect,
): RawBuilder<unknown> {
  const index = dialect === 'sqlite' ? sql`indexed by share_foreign` : sql``
  return sql`(
    select s.* from ${itemsOf(p.owners, dialect)} o cross join share s ${index}
    where s.is_foreign = 1 and s.collection = ${p.collection} and s.owner = o.value
      and s.owner <> ${p.reader}
  )`
}

/** `owner` and `collection` of other people's shares that name the reader, or a clique here with them in it. */
export function sharesNaming(
  reader: Expression<string>,
  filter: RawBuilder<boolean>,
): RawBuilder<unknown> {
  const throughCliques = (range: RawBuilder<boolean>): RawBuilder<unknown> => sql`
    select s.owner, s.collection from member m cross join share s
    where m.did = ${reader} and ${range} and s.grantee = m.clique and ${filter}`
  // An account may own a clique for each record. Those are stepped over, unless others grant to them.
  return sql`(
    select s.owner, s.collection from share s where s.grantee = ${reader} and ${filter}
    union ${throughCliques(sql`m.clique < 'clique:' || ${reader} || '/'`)}
    union ${throughCliques(sql`m.clique > 'clique:' || ${reader} || '0'`)}
    union select s.owner, s.collection from share s
    where s.is_foreign = 1 and ${isCliqueOf(sql`s.grantee`, reader)} and ${filter}
  )`
}
