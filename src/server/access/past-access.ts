// Who may see a version: a writer of the record now, who is known to have been able to read that value.
import { type Expression, type RawBuilder, sql } from 'kysely'
import type { Dialect } from '../store/sql/dialect.js'
import { pick, type Slots } from '../store/sql/statement.js'
import { type FoundEntries, pastState } from './past-state.js'
import { LEAST_RANK, STRANGER } from './policy.js'
import {
  decision,
  DENIED,
  mayRead,
  currentState,
  type Target,
  type Principal,
  type AccessState,
} from './rule.js'

/** The `until` of the present version. */
export const STILL_CURRENT = Number.MAX_SAFE_INTEGER

/**
 * `v` has the version's `owner`, `collection`, `rkey`, `seq`, `at`, `until` and `taken_down`.
 * The found entries must be those at its `seq`, and at that of a deletion which ended it.
 */
export function maySeeVersion(
  p: Slots<Principal & FoundEntries>,
  dialect: Dialect,
): RawBuilder<boolean> {
  const target = {
    owner: sql<string>`v.owner`,
    collection: sql<string>`v.collection`,
    rkey: sql<string>`v.rkey`,
  }
  const isAtKey = sql`x.owner = v.owner and x.collection = v.collection and x.rkey = v.rkey`
  const isCurrent = sql`v.until = ${sql.lit(STILL_CURRENT)}`
  // Whoever changes a record can read it. Being able to read the next value is not enough,
  // because the owner can replace a value and share the record in one write.
  const isTheirs = sql`x.updated_by = ${p.reader}`
  const replacedIt = sql`${dialect.hasRow(
    sql`record x where ${isAtKey} and x.updated_at + 0 = v.until and ${isTheirs}`,
  )} or ${dialect.hasRow(sql`version x where ${isAtKey} and x.at = v.until and ${isTheirs}`)}`
  // They saw this value if they could read the record when it was deleted, so they may undo that.
  const couldReadAtDeletion = dialect.hasRow(
    sql`version x where ${isAtKey} and x.at = v.until and x.cid = '' and ${couldRead(p, target, 'x', dialect)}`,
  )
  return sql`(v.taken_down = 0 and (v.owner = ${p.reader} or (${mayUseVersions(p, target, dialect)}
    and (${isCurrent} or ${couldRead(p, target, 'v', dialect)} or ${replacedIt} or ${couldReadAtDeletion}))))`
}

/** Whether they are a writer of the record, or of the clique that it was deleted from. */
export function mayUseVersions(
  p: Slots<Principal>,
  target: Target,
  dialect: Dialect,
): RawBuilder<boolean> {
  const least = sql.lit(LEAST_RANK.useVersions)
  const isAtKey = sql`x.owner = ${target.owner} and x.collection = ${target.collection} and x.rkey = ${target.rkey}`
  const formerClique = sql`(select case when x.cid = '' then x.clique end from version x where ${isAtKey} order by x.at desc limit 1)`
  const wroteInClique = sql`not ${dialect.hasRow(sql`record x where ${isAtKey}`)} and ${dialect.hasRow(
    sql`member m, clique c where m.clique = ${formerClique} and m.did = ${p.reader}
      and m.role >= ${least} and c.clique = m.clique and c.deleted = 0`,
  )}`
  const decided = sql`select coalesce(${decision(target, currentState(p, dialect))}, ${sql.lit(STRANGER)}) as answer ${dialect.fence}`
  return sql`(select answer <> ${sql.lit(DENIED)} and (answer >= ${least} or (${wroteInClique})) from (${decided}) decided)`
}

/** At the change of the version called `alias`. What is not known counts against the reader. */
function couldRead(
  p: Slots<Principal & FoundEntries>,
  target: Target,
  alias: string,
  dialect: Dialect,
): RawBuilder<boolean> {
  const seq = sql.ref<number>(`${alias}.seq`)
  const at = sql.ref<number>(`${alias}.at`)
  const found = { ...target, ...pick(p, 'endedSeqs', 'searchedThrough') }
  const then: AccessState = {
    ...pastState(
      p.reader,
      { seq, time: sql`${at} / 1000`, cliques: p.hostedCliques },
      dialect,
      found,
    ),
    isInClique: wasInClique(p.reader, at, dialect),
  }
  const isTraced = dialect.hasRow(
    sql`collection c where c.owner = v.owner and c.collection = v.collection and c.traced_seq <= ${seq}`,
  )
  return sql`(${isTraced} and ${mayRead(target, then)})`
}

/** For the entry `e`, at a time in microseconds. What is not known counts against the reader. */
export function wasInClique(
  reader: Expression<string>,
  at: Expression<number>,
  dialect: Dialect,
): RawBuilder<boolean> {
  const member = (did: Expression<string>): RawBuilder<unknown> =>
    sql`member m where m.clique = e.grantee and m.did = ${did}`
  const wasMember = (did: Expression<string>): RawBuilder<boolean> =>
    dialect.hasRow(sql`${member(did)} and m.since <= ${at}`)
  const isUnchanged = dialect.hasRow(
    sql`clique c where c.clique = e.grantee and c.deleted = 0 and c.revision < ${at}`,
  )
  return sql`case
    when e.grantee = 'anyone' then true
    when e.effect = 'deny' then ${dialect.hasRow(member(reader))} or not ${isUnchanged}
    else ${wasMember(reader)} and ${wasMember(sql`e.owner`)} end`
}
