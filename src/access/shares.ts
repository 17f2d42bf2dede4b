// Finds where a reader may have something to read. The rule still judges each record.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { type Dialect, type Slots, itemsOf, lookUp } from '../db/statement.js'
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
  const shareWith = (grantee: Expression<string>): RawBuilder<unknown> =>
    lookUp(
      'share e',
      sql`e.owner = o.value and e.collection = ${p.collection} and e.grantee = ${grantee}`,
      dialect,
    )
  const isJoined = sql`joined.did = ${p.reader} and ${isCliqueOf(sql`joined.clique`, sql`o.value`)}`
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
  const isForeign = sql`s.is_foreign = 1 and s.collection = ${p.collection} and s.owner = o.value`
  const table = dialect === 'sqlite' ? 'share s indexed by share_foreign' : 'share s'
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
  const throughCliques = (range: RawBuilder<boolean>): RawBuilder<unknown> => sql`
    select s.owner, s.collection
    from member m ${lookUp('share s', sql`s.grantee = m.clique and ${filter}`, dialect)}
    where m.did = ${reader} and ${range}`
  // An account may own a clique for each record. Those are stepped over, unless others grant to them.
  return sql`(
    select s.owner, s.collection from share s where s.grantee = ${reader} and ${filter}
    union ${throughCliques(sql`m.clique < 'clique:' || ${reader} || '/'`)}
    union ${throughCliques(sql`m.clique > 'clique:' || ${reader} || '0'`)}
    union select s.owner, s.collection from share s
    where s.is_foreign = 1 and ${isCliqueOf(sql`s.grantee`, reader)} and ${filter}
  )`
}
