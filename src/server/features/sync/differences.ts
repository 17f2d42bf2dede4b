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
        ? []
        : [key.reader, ...base.cliques, ...target.cliques, ...alsoRelevant],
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

function judged(p: Slots<Span>, rkey: Expression<string>, dialect: Dialect): RawBuilder<unknown> {
  return sql`${wasReadable(p, rkey, 'base', dialect)} as before, ${wasReadable(p, rkey, 'target', dialect)} as after`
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

export const selectWasReadable = statement(
  (p: Slots<Span & { rkeys: string[] }>, _, dialect) => sql<{ rkey: string }>`
    select k.value as rkey from ${dialect.itemsOf(p.rkeys)} k
    where ${wasReadable(p, sql`k.value`, 'target', dialect)}`,
)
