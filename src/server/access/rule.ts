// The access rule. It answers with a role, and every read and write of a record or a blob asks it.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { RANK } from '../../protocol/roles.js'
import type { Dialect } from '../store/sql/dialect.js'
import type { Flag } from '../store/sql/schema.js'
import { type Slots, int, text } from '../store/sql/statement.js'

/** Who is reading and when, with what is known about other people's cliques. */
export interface Viewpoint {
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
export interface World {
  reader: Expression<string>
  time: Expression<number>
  entries: { table: 'entry' | 'history'; isPresent: RawBuilder<boolean> }[]
  /** Whether the reader is in the grantee, which is a clique or `anyone`. */
  isInClique: RawBuilder<boolean>
  /** The role that an allow gives the reader, if it matches them. */
  role: RawBuilder<number>
  /** Set if the same statement shows that this is the one grantee in the collection that matches the reader. */
  soleMatch?: Expression<string>
  /** Set if the statement's own row `e` is that grantee's entry on the record, which spares looking it up. */
  isAtSoleEntry?: boolean
}

/** What `decision` gives for a deny. It is above every role, so a deny wins. */
export const DENIED = 9

/** `isPlain` is for a viewpoint that knows of nobody else's cliques. It gives the same rule with less to plan. */
export function presentWorld(p: Slots<Viewpoint>, dialect: Dialect, isPlain = false): World {
  const isAmong = (name: RawBuilder<unknown>, list: Expression<string[]>): RawBuilder<boolean> =>
    isPlain ? sql`false` : sql`${name} in ${dialect.itemsOf(list)}`
  const isMember = (did: Expression<string>): RawBuilder<boolean> =>
    dialect.hasRow(
      sql`member m, clique c
        where m.clique = e.grantee and m.did = ${did} and c.clique = m.clique and c.deleted = 0`,
    )
  return {
    reader: p.reader,
    time: p.now,
    entries: [{ table: 'entry', isPresent: sql`true` }],
    isInClique: sql`case
      when e.grantee = 'anyone' then ${int(p.namedOnly)} = 0
      when e.is_foreign = 0 then ${isMember(p.reader)}
      when ${isAmong(sql`e.grantee`, p.hostedCliques)}
        then ${isMember(p.reader)} and ${isMember(sql`e.owner`)}
      else ${isAmong(sql`e.owner || ' ' || e.grantee`, p.vouchedCliques)} end`,
    role: sql`case
      when e.role = 0 or e.grantee = ${p.reader} or e.grantee = 'anyone' then e.role
      when e.is_foreign = 0 or ${isAmong(sql`e.grantee`, p.hostedCliques)} then (
        select case when m.role < e.role then m.role else e.role end
        from member m where m.clique = e.grantee and m.did = ${p.reader})
      when ${isAmong(sql`e.grantee || ' ' || e.role`, p.vouchedRoles)} then e.role
      when ${isAmong(sql`e.grantee || ' 1'`, p.vouchedRoles)} then 1
      else 0 end`,
  }
}

/** Spares each row a lookup of a grantee that the same snapshot has shown to match the reader. */
export function withMatch(world: World, grantee: Expression<string>): World {
  return { ...world, isInClique: sql`(e.grantee = ${grantee} or ${world.isInClique})` }
}

/** The world at an earlier moment, when the collection's history ended at `seq`. */
export function pastWorld(
  reader: Expression<string>,
  moment: { seq: Expression<number>; time: Expression<number>; cliques: Expression<string[]> },
  dialect: Dialect,
): World {
  const { seq, time, cliques } = moment
  return {
    reader,
    time,
    entries: [
      { table: 'entry', isPresent: sql`e.seq <= ${seq}` },
      {
        table: 'history',
        isPresent: sql`e.born_seq <= ${seq} and e.seq > ${seq} and ${dialect.via('history_by_key', 'e')}`,
      },
    ],
    isInClique: sql`e.grantee || '' in ${dialect.itemsOf(cliques)}`,
    role: sql`0`,
  }
}

/** The best role that the deciding entries give, `DENIED`, or null if no entry matches. */
export function decision(target: Target, world: World): RawBuilder<number | null> {
  return sql`case when ${text(target.owner)} = ${text(world.reader)} then ${sql.lit(RANK.manager)}
    else ${deciding(answerOf(world), target, world)} end`
}

/** The reader's role, or null if they may not even read. */
export function roleOf(target: Target, world: World): RawBuilder<number | null> {
  return sql`nullif(${decision(target, world)}, ${sql.lit(DENIED)})`
}

/** Every role may read, so this spares the look-up of which one it is. */
export function mayRead(target: Target, world: World): RawBuilder<boolean> {
  return sql`(${roleOf(target, { ...world, role: sql`0` })} is not null)`
}

/** The deciding entry as `<answer> <grantee> <rkey>`, or null if no entry matches. */
export function verdict(target: Target, world: World): RawBuilder<string | null> {
  return deciding(
    sql<string>`${answerOf(world)} || ' ' || e.grantee || ' ' || e.rkey`,
    target,
    world,
  )
}

function answerOf(world: World): RawBuilder<number> {
  return sql`case when e.effect = 'deny' then ${sql.lit(DENIED)} else ${world.role} end`
}

function isInForce(world: World): RawBuilder<boolean> {
  return sql`(e.expires_at is null or e.expires_at > ${world.time})`
}

function deciding<T>(answer: Expression<T>, target: Target, world: World): RawBuilder<T | null> {
  const { owner, collection } = target
  const onRecord = world.isAtSoleEntry
    ? sql`case when ${isInForce(world)} then ${answer} end`
    : strongestMatch(answer, target, world)
  const onCollection = strongestMatch(answer, { owner, collection, rkey: sql`''` }, world)
  return sql`coalesce(${onRecord}, ${onCollection})`
}

function strongestMatch<T>(
  answer: Expression<T>,
  target: Target,
  world: World,
): RawBuilder<T | null> {
  // Two index lookups, so that entries for other DIDs cost nothing. `anyone` sorts just before the cliques.
  const namesReader = world.soleMatch
    ? [sql`e.grantee = ${world.soleMatch}`]
    : [
        sql`e.grantee = ${world.reader}`,
        sql`e.grantee >= 'anyone' and e.grantee < 'clique;' and ${world.isInClique}`,
      ]
  const matches = world.entries.flatMap(({ table, isPresent }) =>
    namesReader.map(
      (names) => sql`
        select ${answer} as answer from ${sql.table(table)} e
        where e.owner = ${target.owner} and e.collection = ${target.collection}
          and e.rkey = ${target.rkey} and ${isPresent} and ${names} and ${isInForce(world)}`,
    ),
  )
  return sql`(select max(answer) from (${sql.join(matches, sql` union all `)}) matching)`
}
