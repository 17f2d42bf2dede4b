// The access rule. It answers with a role, and every read and write of a record or a blob asks it.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { RANK } from '../../protocol/roles.js'
import type { Dialect } from '../store/sql/dialect.js'
import type { Flag } from '../store/sql/schema.js'
import { type Slots, int, text } from '../store/sql/statement.js'

/** Who is asking and when, with what is known about other people's cliques. */
export interface Principal {
  reader: string
  now: number
  /** Cliques of other active accounts here, whose members are in this store. */
  hostedCliques: string[]
  /** `<owner> <clique>` for each remote clique whose host has just said that both are in it. */
  vouchedCliques: string[]
  /** `<clique> <rank>` for each role above reader that the reader has in one of those. */
  vouchedRoles: string[]
  /** Whether entries for `anyone` are left out. They only allow, so that can only narrow. */
  namedOnly: Flag
}

export interface Target {
  owner: Expression<string>
  collection: Expression<string>
  /** Empty to ask about the collection alone. */
  rkey: Expression<string>
}

/** The entries and memberships that the rule is applied to. Conditions refer to the entry as `e`. */
export interface AccessState {
  reader: Expression<string>
  time: Expression<number>
  entries: { from: RawBuilder<unknown>; isPresent: RawBuilder<boolean> }[]
  /** Whether the reader is in the grantee, which is a clique or `anyone`. */
  isInClique: RawBuilder<boolean>
  /** The role that an allow gives the reader, if it matches them. */
  role: RawBuilder<number>
  /** Whether the owner has blocked the reader. A block has no past: it ends a feed, and closes every version. */
  isBlockedBy(owner: Expression<string>): RawBuilder<boolean>
}

/** Whether the grantee of `e` is a clique or `anyone`, which sorts just before the cliques. */
export const NAMES_GROUP = sql<boolean>`e.grantee >= 'anyone' and e.grantee < 'clique;'`

/** What `decision` gives for a deny or a block. It is above every role, so a deny wins. */
export const DENIED = 9

export function isBlocked(
  owner: Expression<string>,
  did: Expression<string>,
  dialect: Dialect,
): RawBuilder<boolean> {
  return dialect.hasRow(sql`block where block.owner = ${owner} and block.did = ${did}`)
}

/** A principal who knows of nobody else's cliques can leave out those lists. */
export function currentState(
  p: Slots<Pick<Principal, 'reader' | 'now' | 'namedOnly'>> & Partial<Slots<Principal>>,
  dialect: Dialect,
): AccessState {
  const isAmong = (name: RawBuilder<unknown>, list?: Expression<string[]>): RawBuilder<boolean> =>
    list ? sql`${name} in ${dialect.itemsOf(list)}` : sql`false`
  const member = (did: Expression<string>): RawBuilder<unknown> => sql`member m, clique c
    where m.clique = e.grantee and m.did = ${did} and c.clique = m.clique and c.deleted = 0`
  // Whom a clique's owner has blocked is not in it. For the record's owner, `decision` has asked that already.
  const isForeignMember = (did: Expression<string>): RawBuilder<boolean> =>
    dialect.hasRow(sql`${member(did)} and not ${isBlocked(sql`c.owner`, did, dialect)}`)
  return {
    reader: p.reader,
    time: p.now,
    entries: [{ from: sql`entry e`, isPresent: sql`true` }],
    isInClique: sql`case
      when e.grantee = 'anyone' then ${int(p.namedOnly)} = 0
      when e.is_foreign = 0 then ${dialect.hasRow(member(p.reader))}
      when ${isAmong(sql`e.grantee`, p.hostedCliques)}
        then ${isForeignMember(p.reader)} and ${isForeignMember(sql`e.owner`)}
      else ${isAmong(sql`e.owner || ' ' || e.grantee`, p.vouchedCliques)} end`,
    role: sql`case
      when e.role = 0 or e.grantee = ${p.reader} or e.grantee = 'anyone' then e.role
      when e.is_foreign = 0 or ${isAmong(sql`e.grantee`, p.hostedCliques)} then (
        select case when m.role < e.role then m.role else e.role end
        from member m where m.clique = e.grantee and m.did = ${p.reader})
      when ${isAmong(sql`e.grantee || ' ' || e.role`, p.vouchedRoles)} then e.role
      when ${isAmong(sql`e.grantee || ' 1'`, p.vouchedRoles)} then 1
      else 0 end`,
    isBlockedBy: (owner) => isBlocked(owner, p.reader, dialect),
  }
}

/** The best role that the deciding entries give, `DENIED`, or null if no entry matches. */
export function decision(target: Target, state: AccessState): RawBuilder<number | null> {
  return sql`case when ${text(target.owner)} = ${text(state.reader)} then ${sql.lit(RANK.manager)}
    when ${state.isBlockedBy(target.owner)} then ${sql.lit(DENIED)}
    else ${deciding(answerOf(state), target, state)} end`
}

/** The reader's role, or null if they may not even read. */
export function roleOf(target: Target, state: AccessState): RawBuilder<number | null> {
  return sql`nullif(${decision(target, state)}, ${sql.lit(DENIED)})`
}

/** Every role may read, so this spares the look-up of which one it is. */
export function mayRead(target: Target, state: AccessState): RawBuilder<boolean> {
  return sql`(${roleOf(target, { ...state, role: sql`0` })} is not null)`
}

/** The deciding entry as `<answer> <grantee> <rkey>`, or null if no entry matches. */
export function verdict(target: Target, state: AccessState): RawBuilder<string | null> {
  return deciding(
    sql<string>`${answerOf(state)} || ' ' || e.grantee || ' ' || e.rkey`,
    target,
    state,
  )
}

function answerOf(state: AccessState): RawBuilder<number> {
  return sql`case when e.effect = 'deny' then ${sql.lit(DENIED)} else ${state.role} end`
}

function isInForce(state: AccessState): RawBuilder<boolean> {
  return sql`(e.expires_at is null or e.expires_at > ${state.time})`
}

function deciding<T>(
  answer: Expression<T>,
  target: Target,
  state: AccessState,
): RawBuilder<T | null> {
  const { owner, collection } = target
  const onRecord = strongestMatch(answer, target, state)
  const onCollection = strongestMatch(answer, { owner, collection, rkey: sql`''` }, state)
  return sql`coalesce(${onRecord}, ${onCollection})`
}

function strongestMatch<T>(
  answer: Expression<T>,
  target: Target,
  state: AccessState,
): RawBuilder<T | null> {
  // Two index lookups, so that entries for other DIDs cost nothing.
  const namesReader = [
    sql`e.grantee = ${state.reader}`,
    sql`${NAMES_GROUP} and ${state.isInClique}`,
  ]
  const matches = state.entries.flatMap(({ from, isPresent }) =>
    namesReader.map(
      (names) => sql`
        select ${answer} as answer from ${from}
        where e.owner = ${target.owner} and e.collection = ${target.collection}
          and e.rkey = ${target.rkey} and ${isPresent} and ${names} and ${isInForce(state)}`,
    ),
  )
  return sql`(select max(answer) from (${sql.join(matches, sql` union all `)}) matching)`
}
