// The access rule. Every read of a record, a list, a blob or a change is filtered by `mayRead`.
import { type Expression, type RawBuilder, sql } from 'kysely'
import type { Dialect } from '../store/sql/dialect.js'
import { type Slots, text } from '../store/sql/statement.js'

/** Who is reading and when, with what is known about other people's cliques. */
export interface Viewpoint {
  reader: string
  now: number
  /** Cliques of other active accounts here, whose members are in this store. */
  hostedCliques: string[]
  /** `<owner> <clique>` for each remote clique whose host has just said that both are in it. */
  vouchedCliques: string[]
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
  isInClique: RawBuilder<boolean>
}

export function presentWorld(p: Slots<Viewpoint>, dialect: Dialect): World {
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
      when e.is_foreign = 0 then ${isMember(p.reader)}
      when e.grantee in ${dialect.itemsOf(p.hostedCliques)}
        then ${isMember(p.reader)} and ${isMember(sql`e.owner`)}
      else e.owner || ' ' || e.grantee in ${dialect.itemsOf(p.vouchedCliques)}
    end`,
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
  }
}

/** The deciding entry as `<effect> <grantee> <rkey>`, or null if no entry matches. */
export function verdict(target: Target, world: World): RawBuilder<string | null> {
  return deciding(sql`e.effect || ' ' || e.grantee || ' ' || e.rkey`, target, world)
}

export function mayRead(target: Target, world: World): RawBuilder<boolean> {
  const isOwner = sql`${text(target.owner)} = ${text(world.reader)}`
  return sql`(${isOwner} or coalesce(${deciding(sql`e.effect`, target, world)}, 'deny') = 'allow')`
}

/** `answer` must start with the entry's effect. */
function deciding(
  answer: Expression<string>,
  target: Target,
  world: World,
): RawBuilder<string | null> {
  const { owner, collection } = target
  const onRecord = strongestMatch(answer, target, world)
  const onCollection = strongestMatch(answer, { owner, collection, rkey: sql`''` }, world)
  return sql`coalesce(${onRecord}, ${onCollection})`
}

// 'deny' sorts after 'allow', so max() lets a deny win.
function strongestMatch(
  answer: Expression<string>,
  target: Target,
  world: World,
): RawBuilder<string | null> {
  // Two index lookups, so that entries for other DIDs cost nothing.
  const namesReader = [
    sql`e.grantee = ${world.reader}`,
    sql`e.grantee > 'clique:' and e.grantee < 'clique;' and ${world.isInClique}`,
  ]
  const matches = world.entries.flatMap(({ table, isPresent }) =>
    namesReader.map(
      (names) => sql`
        select ${answer} as answer from ${sql.table(table)} e
        where e.owner = ${target.owner} and e.collection = ${target.collection}
          and e.rkey = ${target.rkey} and ${isPresent} and ${names}
          and (e.expires_at is null or e.expires_at > ${world.time})`,
    ),
  )
  return sql`(select max(answer) from (${sql.join(matches, sql` union all `)}) matching)`
}
