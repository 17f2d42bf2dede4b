// Who may see a version: a writer of the record now, whom the rule let read it when it was made.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { RANK } from '../../protocol/roles.js'
import type { Dialect } from '../store/sql/dialect.js'
import type { Slots } from '../store/sql/statement.js'
import { mayRead, pastWorld, presentWorld, roleOf, type Viewpoint, type World } from './rule.js'

/** `v` has the version's `owner`, `collection`, `rkey`, `seq` and `at`. What is not known counts against the reader. */
export function maySeeVersion(p: Slots<Viewpoint>, dialect: Dialect): RawBuilder<boolean> {
  const target = {
    owner: sql<string>`v.owner`,
    collection: sql<string>`v.collection`,
    rkey: sql<string>`v.rkey`,
  }
  const member = (did: Expression<string>): RawBuilder<unknown> =>
    sql`member m where m.clique = e.grantee and m.did = ${did}`
  const wasMember = (did: Expression<string>): RawBuilder<boolean> =>
    dialect.hasRow(sql`${member(did)} and m.since <= v.at`)
  const isUnchanged = dialect.hasRow(
    sql`clique c where c.clique = e.grantee and c.deleted = 0 and c.revision < v.at`,
  )
  const then: World = {
    ...pastWorld(
      p.reader,
      { seq: sql`v.seq`, time: sql`v.at / 1000`, cliques: p.hostedCliques },
      dialect,
    ),
    isInClique: sql`case
      when e.grantee = 'anyone' then true
      when e.effect = 'deny' then ${dialect.hasRow(member(p.reader))} or not ${isUnchanged}
      else ${wasMember(p.reader)} and ${wasMember(sql`e.owner`)} end`,
  }
  const isTraced = dialect.hasRow(
    sql`collection c where c.owner = v.owner and c.collection = v.collection and c.traced_seq <= v.seq`,
  )
  return sql`(v.taken_down = 0 and (v.owner = ${p.reader} or (
    ${roleOf(target, presentWorld(p, dialect))} >= ${sql.lit(RANK.writer)} and ${isTraced} and ${mayRead(target, then)})))`
}
