// Finds the records that may differ between two watermarks, judged by the rule at each.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { historyByKey, pastState } from '../../access/past-state.js'
import { mayRead } from '../../access/rule.js'
import type { Dialect } from '../../store/sql/dialect.js'
import { type Slots, int, statement } from '../../store/sql/statement.js'
import type { Watermark } from './watermarks.js'

export interface Difference {
  rkey: string
  /** Whether the reader could read the record at the earlier watermark, and at the later. */
  before: number | boolean
  after: number | boolean
  /** The last transaction that it was a part of, unless the replica has had that. */
  transaction_id?: number | null
}

export interface Span {
  reader: string
  owner: string
  collection: string
  baseSeq: number
  baseTime: number
  baseCliques: string[]
  targetSeq: number
  targetTime: number
  targetCliques: string[]
  /** The grantees whose entries can matter to this reader. */
  relevant: string[]
}

export function spanOf(
  key: Pick<Span, 'reader' | 'owner' | 'collection'>,
  base: Watermark,
  target: Watermark,
  alsoRelevant: string[],
  followed: string[] = [],
): Span {
  return {
    ...key,
    baseSeq: base.seq,
    baseTime: base.time,
    baseCliques: base.cliques,
    targetSeq: target.seq,
    targetTime: target.time,
    targetCliques: target.cliques,
    relevant:
      key.reader === key.owner
        ? followed
        : [key.reader, ...base.cliques, ...target.cliques, ...alsoRelevant, ...followed],
  }
}

function wasReadable(
  p: Slots<Span>,
  rkey: Expression<string>,
  when: 'base' | 'target',
  dialect: Dialect,
): RawBuilder<boolean> {
  const watermark = { seq: p[`${when}Seq`], time: p[`${when}Time`], cliques: p[`${when}Cliques`] }
  const ofRecord = sql`x.owner = ${p.owner} and x.collection = ${p.collection} and x.rkey = ${rkey}`
  const current = sql`record x where ${ofRecord} and x.seq <= ${watermark.seq} and x.taken_down = 0`
  const ended = sql`${historyByKey('x', dialect)} where ${ofRecord} and ${dialect.via('history_by_key', 'x')}
    and x.grantee = '' and x.born_seq <= ${watermark.seq} and x.seq > ${watermark.seq}`
  const existed = sql`(${dialect.hasRow(current)} or ${dialect.hasRow(ended)})`
  const target = { owner: p.owner, collection: p.collection, rkey }
  return sql`(${existed} and ${mayRead(target, pastState(p.reader, watermark, dialect))})`
}

/** Also past the target, since the value that is sent is the newest. */
function lastTransaction(
  p: Slots<Pick<Span, 'owner' | 'collection'>>,
  rkey: Expression<string>,
  since: Expression<number>,
  dialect: Dialect,
): RawBuilder<unknown> {
  return sql`(select max(x.transaction_id) from ${historyByKey('x', dialect)}
    where x.owner = ${p.owner} and x.collection = ${p.collection} and x.rkey = ${rkey}
      and x.seq > ${since} and ${dialect.via('history_by_key', 'x')}) as transaction_id`
}

function judged(
  p: Slots<Span>,
  rkey: Expression<string>,
  dialect: Dialect,
  since: Expression<number> = p.baseSeq,
): RawBuilder<unknown> {
  return sql`${wasReadable(p, rkey, 'base', dialect)} as before, ${wasReadable(p, rkey, 'target', dialect)} as after,
    ${lastTransaction(p, rkey, since, dialect)}`
}

/** Each record with relevant changes, at the last of them. Changes for other grantees stay unseen. */
export const selectChanged = statement(
  (p: Slots<Span & { from: number; to: number }>, _, dialect) => {
    const isRelevant = (row: string): RawBuilder<boolean> => {
      const grantee = sql.ref(`${row}.grantee`)
      return sql`(${grantee} = '' or ${grantee} in ${dialect.itemsOf(p.relevant)})`
    }
    const later = sql`${historyByKey('later', dialect)}
      where later.owner = h.owner and later.collection = h.collection and later.rkey = h.rkey
        and later.seq > h.seq and later.seq + 0 <= ${p.targetSeq} and ${isRelevant('later')}
        and ${dialect.via('history_by_key', 'later')}`
    return sql<Difference & { seq: number }>`
    select h.seq, h.rkey, ${judged(p, sql`h.rkey`, dialect)} from history h
    where h.owner = ${p.owner} and h.collection = ${p.collection}
      and h.seq > ${p.from} and h.seq <= ${p.to} and h.rkey <> '' and ${isRelevant('h')}
      and not ${dialect.hasRow(later)}
    order by h.seq`
  },
)

/** Each record with a relevant entry that ran out between the watermarks. That leaves no history. */
export const selectExpired = statement(
  (
    p: Slots<Span & { earlier: number; later: number; afterKey: string; limit: number }>,
    _,
    dialect,
  ) => {
    const ranOut = sql`owner = ${p.owner} and collection = ${p.collection}
      and expires_at > ${p.earlier} and expires_at <= ${p.later}
      and rkey || '' > ${p.afterKey} and grantee || '' in ${dialect.itemsOf(p.relevant)}`
    return sql<Difference>`
      select k.rkey, ${judged(p, sql`k.rkey`, dialect)} from (
        select rkey || '' as rkey from entry where ${ranOut}
        union select rkey || '' from history where ${ranOut} and seq > ${p.targetSeq}
        order by 1 limit ${int(p.limit)}
      ) k order by k.rkey`
  },
)

/** Each record that has an entry for the grantee, or has had one since the target. */
export const selectNaming = statement(
  (p: Slots<Span & { grantee: string; afterKey: string; limit: number }>, _, dialect) => {
    const here = sql`owner = ${p.owner} and collection = ${p.collection}`
    const standing = (effect: string): RawBuilder<unknown> => sql`select rkey from (
      select rkey from ${sql.raw(dialect.pinned('entry_by_grantee', 'entry e'))}
      where grantee = ${p.grantee} and ${here} and effect = ${sql.lit(effect)} and rkey > ${p.afterKey}
        and ${dialect.via('entry_by_grantee', 'e')}
      order by rkey limit ${int(p.limit)}) standing`
    return sql<Difference>`
      select k.rkey, ${judged(p, sql`k.rkey`, dialect, sql`0`)} from (
        ${standing('allow')} union ${standing('deny')}
        union select rkey || '' from history
          where ${here} and seq > ${p.targetSeq} and grantee = ${p.grantee} and rkey || '' > ${p.afterKey}
        order by 1 limit ${int(p.limit)}
      ) k order by k.rkey`
  },
)

/** For each record, those of the grantees that have an allow on it, or have had one since the base. */
export const selectNamed = statement(
  (p: Slots<Span & { rkeys: string[]; grantees: string[] }>, _, dialect) => {
    const isAllow = sql`x.owner = ${p.owner} and x.collection = ${p.collection} and x.rkey = k.value and x.effect = 'allow'`
    const history = dialect.pinned('history_by_key', 'history x')
    const isLater = sql`x.seq > ${p.baseSeq} and ${dialect.via('history_by_key', 'x')}`
    return sql<{ rkey: string; grantee: string; is_standing: number }>`
      select x.rkey, x.grantee, 1 as is_standing
      from ${dialect.itemsOf(p.rkeys)} k cross join ${dialect.itemsOf(p.grantees)} g
        ${dialect.lookUp('entry x', sql`${isAllow} and x.grantee = g.value`)}
      union select x.rkey, x.grantee, 0 from ${dialect.itemsOf(p.rkeys)} k
        ${dialect.lookUp(history, sql`${isAllow} and ${isLater}`)}
      where x.grantee || '' in ${dialect.itemsOf(p.grantees)}`
  },
)

export const selectWasReadable = statement(
  (p: Slots<Span & { rkeys: string[] }>, _, dialect) => sql<{ rkey: string }>`
    select k.value as rkey from ${dialect.itemsOf(p.rkeys)} k
    where ${wasReadable(p, sql`k.value`, 'target', dialect)}`,
)

/** For records that are listed, and so are new to the replica. */
export const selectTransactions = statement(
  (p: Slots<Pick<Span, 'owner' | 'collection'> & { rkeys: string[] }>, _, dialect) =>
    sql<Pick<Difference, 'rkey' | 'transaction_id'>>`
      select k.value as rkey, ${lastTransaction(p, sql`k.value`, sql`0`, dialect)} from ${dialect.itemsOf(p.rkeys)} k`,
)
